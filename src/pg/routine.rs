//! What the catalog says about a function.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};
use smallvec::SmallVec;

use super::types::{self, Btree};

// From pg_language_d.h, which pgrx does not bind.
const INTERNAL_LANGUAGE: u32 = 12;
const C_LANGUAGE: u32 = 13;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Volatility {
    Immutable,
    Stable,
    Volatile,
}

pub struct Routine {
    pub name: Vec<u8>,
    /// It is written in C, so only a superuser can have installed it.
    pub is_compiled: bool,
    /// It is strict, returns one value, and runs with its caller's rights.
    pub is_ordinary: bool,
    pub volatility: Volatility,
    pub cost: f32,
    /// Of its arguments, and then of its result.
    pub types: SmallVec<[Oid; 4]>,
}

impl Routine {
    pub fn find(function: Oid) -> Option<Self> {
        let read = |row: &pg_sys::FormData_pg_proc| {
            // SAFETY: the vector is the row's first field of variable length, and is never NULL.
            let arguments = unsafe { row.proargtypes.values.as_slice(row.pronargs as usize) };
            Self {
                name: types::name_bytes(&row.proname),
                is_compiled: [INTERNAL_LANGUAGE, C_LANGUAGE].contains(&row.prolang.to_u32()),
                is_ordinary: row.proisstrict && !row.prosecdef && !row.proretset,
                volatility: match row.provolatile as u8 {
                    pg_sys::PROVOLATILE_IMMUTABLE => Volatility::Immutable,
                    pg_sys::PROVOLATILE_STABLE => Volatility::Stable,
                    _ => Volatility::Volatile,
                },
                cost: row.procost,
                types: arguments.iter().copied().chain([row.prorettype]).collect(),
            }
        };
        // SAFETY: this is the cache's key, and its rows are pg_proc's.
        unsafe { types::cached(SysCacheIdentifier::PROCOID, [function.into()], read) }
    }
}

/// Whether the function is written in C, and so is neither SQL nor procedural.
pub fn is_compiled(function: Oid) -> bool {
    Routine::find(function).is_some_and(|routine| routine.is_compiled)
}

/// Whether hashing a value of the type, and of the types inside it, calls only C functions.
pub fn has_compiled_hash(type_id: Oid) -> bool {
    let type_id = types::base_type(type_id);
    types::hashing(type_id).is_none_or(|(_, function)| is_compiled(function))
        && types::shape(type_id)
            .parts()
            .into_iter()
            .all(has_compiled_hash)
}

/// Whether comparing two values of the type, and of the types inside it, calls only C functions.
pub fn has_compiled_order(type_id: Oid) -> bool {
    if types::is_built_in(type_id)
        && Btree::of(type_id).is_none_or(|own| types::is_built_in(own.compare))
    {
        return true;
    }
    let type_id = types::base_type(type_id);
    let comparisons = [
        Btree::of(type_id).map(|own| own.compare),
        types::range_comparison(type_id),
    ];
    comparisons.into_iter().flatten().all(is_compiled)
        && types::shape(type_id)
            .parts()
            .into_iter()
            .all(has_compiled_order)
}
