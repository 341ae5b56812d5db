//! Datums as the plain bytes that a model stores, and calls of PostgreSQL's functions on them.

use std::cell::UnsafeCell;
use std::ffi::{CStr, CString};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use super::memory::Arena;

const VARLENA_HEADER: usize = pg_sys::VARHDRSZ;

/// How a type's values are held in a datum.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Storage {
    ByValue(usize),
    Fixed(usize),
    Varlena,
    CString,
}

impl Storage {
    pub fn of(type_id: Oid) -> Self {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: a catalog look-up, which raises an error for an unknown type.
        unsafe { pg_sys::get_typlenbyval(type_id, &mut length, &mut by_value) };
        Self::new(length.into(), by_value)
    }

    pub(super) fn new(length: i32, by_value: bool) -> Self {
        match length {
            -1 => Self::Varlena,
            ..0 => Self::CString,
            _ if by_value => Self::ByValue(length as usize),
            _ => Self::Fixed(length as usize),
        }
    }

    /// Bytes that differ between any two kinds of storage.
    pub fn signature(self) -> [u8; 4] {
        let code = match self {
            Self::ByValue(length) => -(length as i32),
            Self::Fixed(length) => length as i32,
            Self::Varlena => 0,
            Self::CString => i32::MIN,
        };
        code.to_le_bytes()
    }

    /// Whether `bytes` have a length that a value of this kind can have.
    pub fn admits(self, bytes: &[u8]) -> bool {
        match self {
            Self::ByValue(length) | Self::Fixed(length) => bytes.len() == length,
            Self::Varlena => true,
            Self::CString => bytes.last() == Some(&0),
        }
    }

    /// The value's bytes, without a varlena header. It is detoasted into the current context.
    ///
    /// # Safety
    /// `datum` is held this way, and it and the current memory context outlive the result.
    #[inline(always)]
    pub(super) unsafe fn bytes(self, datum: &Datum) -> &[u8] {
        // SAFETY: the caller vouches for the datum; by-value ones are little-endian.
        unsafe {
            let (start, length) = match self {
                Self::ByValue(length) => (std::ptr::from_ref(datum).cast(), length),
                Self::Fixed(length) => (datum.cast_mut_ptr::<u8>().cast_const(), length),
                Self::CString => return CStr::from_ptr(datum.cast_mut_ptr()).to_bytes_with_nul(),
                Self::Varlena => {
                    let mut value = datum.cast_mut_ptr::<pg_sys::varlena>();
                    if is_toasted(value) {
                        value = pg_sys::pg_detoast_datum_packed(value);
                    }
                    (
                        pgrx::vardata_any(value).cast(),
                        pgrx::varsize_any_exhdr(value),
                    )
                }
            };
            std::slice::from_raw_parts(start, length)
        }
    }

    /// The inverse of [`Storage::bytes`]. The datum may point into `buffer`, which aligns it.
    #[inline]
    pub(super) fn datum(self, bytes: &[u8], buffer: &mut Vec<u64>) -> Datum {
        assert!(self.admits(bytes), "a stored value has the wrong length");
        let header = match self {
            Self::ByValue(_) => return Datum::from(integer(bytes)),
            Self::Varlena => VARLENA_HEADER,
            Self::Fixed(_) | Self::CString => 0,
        };
        buffer.resize((header + bytes.len()).div_ceil(8), 0);
        let start = buffer.as_mut_ptr().cast::<u8>();
        // SAFETY: the buffer has room for the header and the bytes.
        unsafe {
            std::ptr::copy_nonoverlapping(bytes.as_ptr(), start.add(header), bytes.len());
            if header > 0 {
                pgrx::set_varsize_4b(start.cast(), (header + bytes.len()) as i32);
            }
        }
        Datum::from(start)
    }
}

/// # Safety
/// `value` is a varlena.
#[inline]
pub(super) unsafe fn is_toasted(value: *const pg_sys::varlena) -> bool {
    // SAFETY: these read its header.
    unsafe { pgrx::varatt_is_1b_e(value) || pgrx::varatt_is_4b_c(value) }
}

/// A by-value datum's bytes as a signed integer.
#[inline]
pub fn integer(bytes: &[u8]) -> i64 {
    match *bytes {
        [a] => (a as i8).into(),
        [a, b] => i16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
        _ => bytes
            .first_chunk()
            .map_or(0, |eight| i64::from_le_bytes(*eight)),
    }
}

/// An array's element type and elements.
///
/// # Safety
/// `array` is an array.
pub(super) unsafe fn elements(array: Datum) -> (Oid, Vec<Option<Datum>>) {
    let (mut length, mut by_value, mut align) = (0, false, 0);
    let (mut datums, mut nulls, mut count) = (null_mut(), null_mut(), 0);
    // SAFETY: the caller vouches for the array, and deconstruct_array fills `count` places.
    unsafe {
        let array = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let type_id = (*array).elemtype;
        pg_sys::get_typlenbyvalalign(type_id, &mut length, &mut by_value, &mut align);
        let length = length.into();
        pg_sys::deconstruct_array(
            array,
            type_id,
            length,
            by_value,
            align,
            &mut datums,
            &mut nulls,
            &mut count,
        );
        let element = |index| (!*nulls.add(index)).then(|| *datums.add(index));
        (type_id, (0..count as usize).map(element).collect())
    }
}

/// # Safety
/// `datum` is of type `type_id`.
pub(super) unsafe fn output(datum: Datum, type_id: Oid) -> String {
    let function = super::types::output_function(type_id);
    // SAFETY: the function is the type's own, and returns a C string.
    unsafe { super::text::from_server(pg_sys::OidOutputFunctionCall(function, datum)) }
}

/// The text form of a value that was taken from a column of type `type_id`.
pub fn to_text(bytes: &[u8], type_id: Oid) -> String {
    let mut buffer = Vec::new();
    // SAFETY: the bytes came from a datum of this type.
    unsafe { output(Storage::of(type_id).datum(bytes, &mut buffer), type_id) }
}

/// The bytes of the value that `text` spells. It raises the type's error if there is none.
pub fn from_text(text: &[u8], type_id: Oid) -> Vec<u8> {
    let datum = input(&CString::new(text).unwrap_or_default(), type_id);
    // SAFETY: it is a value of that type.
    unsafe { Storage::of(type_id).bytes(&datum) }.to_vec()
}

/// The same as a datum, in the current memory context.
pub(super) fn input(text: &CStr, type_id: Oid) -> Datum {
    let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: an input function takes a C string, which is a copy since the result may be that.
    unsafe {
        pg_sys::getTypeInputInfo(type_id, &mut function, &mut parameter);
        pg_sys::OidInputFunctionCall(function, pg_sys::pstrdup(text.as_ptr()), parameter, -1)
    }
}

/// Visits the elements of an array, given without its header, until `visit` returns false.
/// Returns how many it has.
pub fn each_element(bytes: &[u8], mut visit: impl FnMut(Option<&[u8]>) -> bool) -> usize {
    let mut buffer = Vec::new();
    // SAFETY: the callers pass only bytes of an array, and the elements point into `buffer`.
    unsafe {
        let (type_id, elements) = elements(Storage::Varlena.datum(bytes, &mut buffer));
        let storage = Storage::of(type_id);
        let _ = (elements.iter())
            .all(|element| visit(element.as_ref().map(|datum| storage.bytes(datum))));
        elements.len()
    }
}

/// A type's 64-bit hash function.
pub struct Hasher {
    function: Function,
    storage: Storage,
    buffer: Vec<u64>,
}

impl Hasher {
    pub fn new(type_id: Oid, collation: Oid) -> Option<Self> {
        let (_, function) = super::types::hashing(type_id)?;
        Some(Self {
            function: Function::new(function, collation),
            storage: Storage::of(type_id),
            buffer: Vec::new(),
        })
    }

    /// `bytes` must come from a value of the type.
    #[inline]
    pub fn hash(&mut self, bytes: &[u8]) -> u64 {
        let value = self.storage.datum(bytes, &mut self.buffer);
        // SAFETY: an extended hash function takes a value of its type and a seed.
        unsafe { self.function.call([value, Datum::from(0_i64)]) }
            .map_or(0, |hash| hash.value() as u64)
    }
}

/// A strict function.
pub struct Function {
    info: UnsafeCell<pg_sys::FmgrInfo>,
    collation: Oid,
    /// Holds what the function keeps between calls.
    _state: Arena,
}

impl Function {
    pub fn new(function: Oid, collation: Oid) -> Self {
        let info = UnsafeCell::new(pg_sys::FmgrInfo::default());
        let state = Arena::new();
        // SAFETY: it fills the struct, or raises an error.
        state.run(|| unsafe { pg_sys::fmgr_info(function, info.get()) });
        Self {
            info,
            collation,
            _state: state,
        }
    }

    /// # Safety
    /// The arguments are of the function's types.
    #[inline]
    unsafe fn call<const N: usize>(&self, arguments: [Datum; N]) -> Option<Datum> {
        #[repr(C)]
        struct Call<const N: usize>(pg_sys::FunctionCallInfoBaseData, [pg_sys::NullableDatum; N]);

        let header = pg_sys::FunctionCallInfoBaseData {
            flinfo: self.info.get(),
            fncollation: self.collation,
            nargs: N as i16,
            ..Default::default()
        };
        let mut call = Call(
            header,
            arguments.map(|value| pg_sys::NullableDatum {
                value,
                isnull: false,
            }),
        );
        let fcinfo = (&raw mut call).cast();
        // SAFETY: `Call` has the layout of a FunctionCallInfo with N arguments, and the guard
        // turns an error into a panic.
        let result = unsafe {
            let function = (*self.info.get()).fn_addr?;
            pg_sys::ffi::pg_guard_ffi_boundary(|| function(fcinfo))
        };
        (!call.0.isnull).then_some(result)
    }
}

/// Computes `function(casts(left), right)` on values given as bytes.
///
/// Whoever builds one pairs the functions with the types that PostgreSQL resolved them for, and
/// passes only bytes that came from values of those types.
pub struct Operation {
    casts: Vec<Function>,
    function: Function,
    storage: [Storage; 2],
    /// The function takes the right value first.
    commuted: bool,
    buffers: [Vec<u64>; 2],
}

impl Operation {
    pub fn new(
        casts: Vec<Function>,
        function: Function,
        storage: [Storage; 2],
        commuted: bool,
    ) -> Self {
        Self {
            casts,
            function,
            storage,
            commuted,
            buffers: Default::default(),
        }
    }

    #[inline]
    fn apply(&mut self, left: &[u8], right: &[u8]) -> Option<Datum> {
        let mut left = self.storage[0].datum(left, &mut self.buffers[0]);
        let right = self.storage[1].datum(right, &mut self.buffers[1]);
        // SAFETY: by the type's contract, each function is given what it takes.
        unsafe {
            for cast in &self.casts {
                left = cast.call([left])?;
            }
            (self.function).call(if self.commuted {
                [right, left]
            } else {
                [left, right]
            })
        }
    }

    /// For a boolean function.
    pub fn test(&mut self, left: &[u8], right: &[u8]) -> Option<bool> {
        self.apply(left, right)
            .map(|result| result.value() as u8 != 0)
    }

    /// For a btree comparison function.
    #[inline]
    pub fn compare(&mut self, left: &[u8], right: &[u8]) -> std::cmp::Ordering {
        let result = self.apply(left, right).expect("a comparison is not null");
        (result.value() as i32).cmp(&0)
    }
}
