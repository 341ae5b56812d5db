//! Catalog look-ups on types, collations, operators and functions.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};

use super::{compat, text};

// From nbtree.h, which pgrx does not bind.
const BTORDER_PROC: i16 = 1;

/// A type's default btree operator class.
#[derive(Debug, Clone, Copy)]
pub struct Btree {
    pub family: Oid,
    /// The type that its operators are declared for, such as `text` for `varchar`.
    pub input_type: Oid,
    pub compare: Oid,
}

/// What a btree operator says about its left operand, in the order of the strategy numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Strategy {
    Less,
    AtMost,
    Equal,
    AtLeast,
    Greater,
}

impl Strategy {
    pub fn commuted(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::AtMost => Self::AtLeast,
            Self::Equal => Self::Equal,
            Self::AtLeast => Self::AtMost,
            Self::Greater => Self::Less,
        }
    }
}

impl Btree {
    pub fn of(type_id: Oid) -> Option<Self> {
        Self::of_common(type_id).or_else(|| Self::look_up(type_id))
    }

    /// Spares a new connection a scan of `pg_opclass`, without which its first plan takes a quarter
    /// longer: 1.15 ms against 0.93. PostgreSQL's releases keep these OIDs, some of which have no
    /// name outside `pg_opfamily.dat`.
    fn of_common(type_id: Oid) -> Option<Self> {
        use pg_sys::*;
        const DATETIME_FAMILY: Oid = Oid::from_u32(434);
        const FLOAT_FAMILY: Oid = Oid::from_u32(1970);
        const NUMERIC_FAMILY: Oid = Oid::from_u32(1988);
        const UUID_FAMILY: Oid = Oid::from_u32(2968);
        let input_type = if type_id == VARCHAROID {
            TEXTOID
        } else {
            type_id
        };
        let (family, compare) = match input_type {
            BOOLOID => (BOOL_BTREE_FAM_OID, F_BTBOOLCMP),
            INT2OID => (INTEGER_BTREE_FAM_OID, F_BTINT2CMP),
            INT4OID => (INTEGER_BTREE_FAM_OID, F_BTINT4CMP),
            INT8OID => (INTEGER_BTREE_FAM_OID, F_BTINT8CMP),
            FLOAT4OID => (FLOAT_FAMILY, F_BTFLOAT4CMP),
            FLOAT8OID => (FLOAT_FAMILY, F_BTFLOAT8CMP),
            NUMERICOID => (NUMERIC_FAMILY, F_NUMERIC_CMP),
            TEXTOID => (TEXT_BTREE_FAM_OID, F_BTTEXTCMP),
            BPCHAROID => (BPCHAR_BTREE_FAM_OID, F_BPCHARCMP),
            DATEOID => (DATETIME_FAMILY, F_DATE_CMP),
            TIMESTAMPOID => (DATETIME_FAMILY, F_TIMESTAMP_CMP),
            TIMESTAMPTZOID => (DATETIME_FAMILY, F_TIMESTAMPTZ_CMP),
            UUIDOID => (UUID_FAMILY, F_UUID_CMP),
            _ => return None,
        };
        Some(Self {
            family,
            input_type,
            compare: compare.into(),
        })
    }

    fn look_up(type_id: Oid) -> Option<Self> {
        let flags = pg_sys::TYPECACHE_BTREE_OPFAMILY | pg_sys::TYPECACHE_CMP_PROC;
        // SAFETY: type cache entries are never freed.
        let entry = unsafe { &*pg_sys::lookup_type_cache(type_id, flags as i32) };
        valid(entry.cmp_proc).map(|compare| Self {
            family: entry.btree_opf,
            input_type: entry.btree_opintype,
            compare,
        })
    }

    /// The operator's strategy and operand types, if it belongs to this family.
    pub fn interpret(self, operator: Oid) -> Option<(Strategy, [Oid; 2])> {
        interpret(self.family, operator)
    }

    /// The operator of a strategy, written so that no search path can change its meaning.
    pub fn operator_sql(self, strategy: Strategy) -> String {
        let (input, number) = (self.input_type, strategy as i16 + 1);
        // SAFETY: catalog look-ups, the second by its cache's key, of pg_operator's rows.
        let operator = unsafe {
            let operator = pg_sys::get_opfamily_member(self.family, input, input, number);
            cached(
                SysCacheIdentifier::OPEROID,
                [operator.into()],
                |row: &pg_sys::FormData_pg_operator| {
                    let schema = text::from_server(pg_sys::get_namespace_name(row.oprnamespace));
                    (schema, text::from_server(row.oprname.data.as_ptr()))
                },
            )
        };
        let (schema, name) = operator.expect("a btree operator class has every strategy");
        format!("OPERATOR({}.{name})", text::quote_identifier(&schema))
    }

    pub fn comparison(self, left: Oid, right: Oid) -> Option<Oid> {
        // SAFETY: a catalog look-up.
        valid(unsafe { pg_sys::get_opfamily_proc(self.family, left, right, BTORDER_PROC) })
    }
}

/// The operator's strategy and operand types, if it belongs to a btree operator family.
pub(super) fn interpret(family: Oid, operator: Oid) -> Option<(Strategy, [Oid; 2])> {
    let keys = [
        operator.into(),
        Datum::from(pg_sys::AMOP_SEARCH),
        family.into(),
    ];
    // SAFETY: these are the cache's keys, and its rows are pg_amop's.
    let (number, types) = unsafe {
        cached(
            SysCacheIdentifier::AMOPOPID,
            keys,
            |row: &pg_sys::FormData_pg_amop| {
                (row.amopstrategy, [row.amoplefttype, row.amoprighttype])
            },
        )
    }?;
    use Strategy::*;
    let strategy = [Less, AtMost, Equal, AtLeast, Greater].get(number as usize - 1)?;
    Some((*strategy, types))
}

/// The type's default hash operator family, and its 64-bit hash function.
pub fn hashing(type_id: Oid) -> Option<(Oid, Oid)> {
    let flags = pg_sys::TYPECACHE_HASH_OPFAMILY | pg_sys::TYPECACHE_HASH_EXTENDED_PROC;
    // SAFETY: an entry of the type cache is never freed.
    let entry = unsafe { &*pg_sys::lookup_type_cache(type_id, flags as i32) };
    valid(entry.hash_extended_proc).map(|function| (entry.hash_opf, function))
}

/// For a range type, the function that orders its bounds.
pub fn range_comparison(type_id: Oid) -> Option<Oid> {
    let flags = pg_sys::TYPECACHE_RANGE_INFO as i32;
    // SAFETY: an entry of the type cache is never freed. Another type's has no such function.
    valid(unsafe {
        (*pg_sys::lookup_type_cache(type_id, flags))
            .rng_cmp_proc_finfo
            .fn_oid
    })
}

pub fn is_interval(type_id: Oid) -> bool {
    type_id == pg_sys::INTERVALOID
}

pub fn is_enum(type_id: Oid) -> bool {
    // SAFETY: it takes any OID.
    unsafe { pg_sys::type_is_enum(type_id) }
}

/// The type of an array's elements, below any domains.
pub fn element_type(type_id: Oid) -> Option<Oid> {
    // SAFETY: it takes any OID.
    valid(unsafe { pg_sys::get_element_type(type_id) }).map(base_type)
}

pub fn valid(oid: Oid) -> Option<Oid> {
    (oid != Oid::INVALID).then_some(oid)
}

pub fn is_built_in(oid: Oid) -> bool {
    oid.to_u32() < pg_sys::FirstNormalObjectId
}

/// Reads one row of a system cache.
///
/// # Safety
/// `keys` are the cache's, and `T` is the struct of its catalog's rows.
pub(super) unsafe fn cached<T, R, const N: usize>(
    cache: SysCacheIdentifier::Type,
    keys: [Datum; N],
    read: impl FnOnce(&T) -> R,
) -> Option<R> {
    // SAFETY: the caller vouches for the keys and the struct.
    unsafe { cached_tuple(cache, keys, |tuple| read(&*pg_sys::GETSTRUCT(tuple).cast())) }
}

/// # Safety
/// `keys` are the cache's.
pub(super) unsafe fn cached_tuple<R, const N: usize>(
    cache: SysCacheIdentifier::Type,
    keys: [Datum; N],
    read: impl FnOnce(pg_sys::HeapTuple) -> R,
) -> Option<R> {
    let key = |index: usize| keys.get(index).copied().unwrap_or(Datum::null());
    // SAFETY: the tuple is pinned until it is released.
    unsafe {
        let tuple = pg_sys::SearchSysCache(cache as i32, key(0), key(1), key(2), key(3));
        (!tuple.is_null()).then(|| {
            let result = read(tuple);
            pg_sys::ReleaseSysCache(tuple);
            result
        })
    }
}

pub(super) fn name_bytes(name: &pg_sys::NameData) -> Vec<u8> {
    // SAFETY: a name ends in NUL.
    unsafe { CStr::from_ptr(name.data.as_ptr()) }
        .to_bytes()
        .to_vec()
}

/// What a type is made of.
pub enum Shape {
    /// With its unqualified name.
    Scalar(Vec<u8>),
    /// With its labels in order.
    Enum(Vec<Oid>),
    /// An array or range, with the type inside it.
    Collection(Oid),
    /// With its fields, dropped ones too.
    Row(Vec<Field>),
}

pub struct Field {
    /// `None` once it is dropped. Older values still hold its bytes.
    pub type_id: Option<Oid>,
    pub collation: Oid,
    pub length: i16,
    pub alignment: u8,
}

impl Shape {
    /// Whether its values hold values of other types, and those types' OIDs.
    pub fn is_container(&self) -> bool {
        matches!(self, Self::Collection(_) | Self::Row(_))
    }

    pub fn parts(&self) -> Vec<Oid> {
        match self {
            Self::Collection(part) => vec![*part],
            Self::Row(fields) => fields.iter().filter_map(|field| field.type_id).collect(),
            Self::Scalar(_) | Self::Enum(_) => Vec::new(),
        }
    }
}

pub fn exists(type_id: Oid) -> bool {
    // SAFETY: it takes any OID.
    unsafe { pg_sys::get_typisdefined(type_id) }
}

/// The type below all domains.
pub fn base_type(type_id: Oid) -> Oid {
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::getBaseType(type_id) }
}

pub fn shape(type_id: Oid) -> Shape {
    // SAFETY: catalog look-ups. The row descriptor is pinned while it is read.
    unsafe {
        let read = |row: &pg_sys::FormData_pg_type| (row.typtype as u8, name_bytes(&row.typname));
        let row = cached(SysCacheIdentifier::TYPEOID, [type_id.into()], read);
        match row.expect("a column's type exists") {
            (pg_sys::TYPTYPE_ENUM, _) => Shape::Enum(enum_labels(type_id)),
            (pg_sys::TYPTYPE_RANGE, _) => Shape::Collection(pg_sys::get_range_subtype(type_id)),
            (pg_sys::TYPTYPE_MULTIRANGE, _) => {
                Shape::Collection(pg_sys::get_multirange_range(type_id))
            }
            (pg_sys::TYPTYPE_COMPOSITE, _) => {
                let descriptor = pg_sys::lookup_rowtype_tupdesc_copy(type_id, -1);
                let field = |a: &pg_sys::FormData_pg_attribute| Field {
                    type_id: valid(a.atttypid),
                    collation: a.attcollation,
                    length: a.attlen,
                    alignment: a.attalign as u8,
                };
                let fields = compat::attributes(descriptor).map(field).collect();
                pg_sys::FreeTupleDesc(descriptor);
                Shape::Row(fields)
            }
            (_, name) => match valid(pg_sys::get_element_type(type_id)) {
                Some(element) => Shape::Collection(element),
                None => Shape::Scalar(name),
            },
        }
    }
}

/// Whether it is an array, range or row with a domain somewhere inside.
pub fn holds_a_domain(type_id: Oid) -> bool {
    let parts = shape(base_type(type_id)).parts();
    parts
        .into_iter()
        .any(|part| base_type(part) != part || holds_a_domain(part))
}

fn enum_labels(type_id: Oid) -> Vec<Oid> {
    let (cache, none) = (SysCacheIdentifier::ENUMTYPOIDNAME as i32, Datum::null());
    // SAFETY: the list's members are pg_enum's rows, pinned until it is released.
    let mut labels: Vec<(f32, Oid)> = unsafe {
        let list = pg_sys::SearchSysCacheList(cache, 1, type_id.into(), none, none);
        let label = |&member: &*mut pg_sys::CatCTup| {
            let row =
                &*pg_sys::GETSTRUCT(&raw mut (*member).tuple).cast::<pg_sys::FormData_pg_enum>();
            (row.enumsortorder, row.oid)
        };
        let labels = (*list)
            .members
            .as_slice((*list).n_members as usize)
            .iter()
            .map(label)
            .collect();
        pg_sys::ReleaseCatCacheList(list);
        labels
    };
    labels.sort_by(|a, b| a.0.total_cmp(&b.0));
    labels.into_iter().map(|(_, label)| label).collect()
}

/// The type's name as SQL, qualified if the search path needs that.
pub fn type_name(type_id: Oid) -> String {
    // SAFETY: it returns a C string, or raises an error.
    unsafe { text::from_server(pg_sys::format_type_with_typemod(type_id, -1)) }
}

/// The C function that builds a type's values, and the file that holds it.
pub fn implementation(type_id: Oid) -> [String; 2] {
    let (mut input, mut parameter) = (Oid::INVALID, Oid::INVALID);
    let cache = SysCacheIdentifier::PROCOID;
    // SAFETY: catalog look-ups. Both columns are text, and are copied while the row is pinned.
    unsafe {
        pg_sys::getTypeInputInfo(type_id, &mut input, &mut parameter);
        let read = |row| {
            [pg_sys::Anum_pg_proc_prosrc, pg_sys::Anum_pg_proc_probin].map(|column| {
                let mut is_null = false;
                let value = pg_sys::SysCacheGetAttr(cache as i32, row, column as i16, &mut is_null);
                match is_null {
                    true => String::new(),
                    false => text::from_server(pg_sys::text_to_cstring(value.cast_mut_ptr())),
                }
            })
        };
        cached_tuple(cache, [input.into()], read).unwrap_or_default()
    }
}

pub fn belongs_to_an_extension(type_id: Oid) -> bool {
    // SAFETY: a catalog look-up.
    valid(unsafe { pg_sys::getExtensionOfObject(pg_sys::TypeRelationId, type_id) }).is_some()
}

pub fn output_function(type_id: Oid) -> Oid {
    let (mut function, mut is_varlena) = (Oid::INVALID, false);
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::getTypeOutputInfo(type_id, &mut function, &mut is_varlena) };
    function
}

pub fn collation_name(collation: Oid) -> Option<Vec<u8>> {
    valid(collation)?;
    let name = |row: &pg_sys::FormData_pg_collation| name_bytes(&row.collname);
    // SAFETY: this is the cache's key, and its rows are pg_collation's.
    unsafe { cached(SysCacheIdentifier::COLLOID, [collation.into()], name) }
}

/// Whether only identical strings are equal under the collation.
pub fn is_deterministic(collation: Oid) -> bool {
    // SAFETY: a catalog look-up.
    valid(collation)
        .is_some_and(|collation| unsafe { pg_sys::get_collation_isdeterministic(collation) })
}

pub fn negator(operator: Oid) -> Option<Oid> {
    // SAFETY: a catalog look-up.
    valid(unsafe { pg_sys::get_negator(operator) })
}

pub fn operator_function(operator: Oid) -> Oid {
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::get_opcode(operator) }
}

/// The function that estimates the operator's selectivity, as a number to compare with `F_...`.
pub fn restriction_estimator(operator: Oid) -> u32 {
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::get_oprrest(operator) }.to_u32()
}

pub fn has_fixed_size(type_id: Oid) -> bool {
    // SAFETY: it takes any OID.
    unsafe { pg_sys::get_typlen(type_id) > 0 }
}
