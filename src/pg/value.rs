//! SQL values as Rust values. Conversions check the SQL type, so a wrong declaration is an error
//! and not a crash.

use pgrx::pg_sys::{self, Datum, Oid};

use serde::{Deserialize, Serialize};

use super::datum::Storage;
use super::text;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Value {
    Null,
    Bool(bool),
    /// Integers, object identifiers and timestamps.
    Int(i64),
    Float(f64),
    /// Text, or any other type in its text form.
    Text(String),
    Array(Vec<Value>),
}

/// Builds a row of [`Value`]s.
macro_rules! row {
    ($($value:expr),* $(,)?) => { vec![$($crate::pg::value::Value::from($value)),*] };
}
pub(crate) use row;

macro_rules! conversions {
    ($($rust:ty => |$value:ident| $conversion:expr,)*) => {$(
        impl From<$rust> for Value {
            fn from($value: $rust) -> Self {
                $conversion
            }
        }
    )*};
}

conversions! {
    bool => |value| Self::Bool(value),
    i64 => |value| Self::Int(value),
    u64 => |value| Self::Int(value as i64),
    usize => |value| Self::Int(value as i64),
    Oid => |value| Self::Int(value.to_u32().into()),
    f64 => |value| Self::Float(value),
    String => |value| Self::Text(value),
    &str => |value| Self::Text(value.to_owned()),
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl<T: Into<Value>> From<Vec<T>> for Value {
    fn from(values: Vec<T>) -> Self {
        Self::Array(values.into_iter().map(Into::into).collect())
    }
}

impl Value {
    pub fn bool(&self) -> Option<bool> {
        if let Self::Bool(value) = self {
            Some(*value)
        } else {
            None
        }
    }

    pub fn int(&self) -> Option<i64> {
        if let Self::Int(value) = self {
            Some(*value)
        } else {
            None
        }
    }

    pub fn float(&self) -> Option<f64> {
        if let Self::Float(value) = self {
            Some(*value)
        } else {
            None
        }
    }

    pub fn oid(&self) -> Option<Oid> {
        self.int().map(|value| Oid::from(value as u32))
    }

    pub fn text(&self) -> Option<&str> {
        if let Self::Text(value) = self {
            Some(value)
        } else {
            None
        }
    }

    pub fn array(&self) -> Option<&[Value]> {
        if let Self::Array(values) = self {
            Some(values)
        } else {
            None
        }
    }

    /// # Safety
    /// `datum` is of type `type_id`.
    pub(super) unsafe fn from_datum(datum: Option<Datum>, type_id: Oid) -> Self {
        let Some(datum) = datum else {
            return Self::Null;
        };
        // SAFETY: each branch reads the datum as its type's storage says.
        unsafe {
            match (type_id, Storage::of(type_id)) {
                (pg_sys::BOOLOID, _) => Self::Bool(datum.value() as u8 != 0),
                // Only a type's receive function takes this. Its message is read as text.
                (pg_sys::INTERNALOID, _) => {
                    let message = datum.cast_mut_ptr::<pg_sys::StringInfoData>();
                    let left = (*message).len - (*message).cursor;
                    Self::Text(text::from_server(pg_sys::pq_getmsgtext(
                        message, left, &mut 0,
                    )))
                }
                (pg_sys::INT4OID, _) => Self::Int((datum.value() as i32).into()),
                (pg_sys::FLOAT8OID, _) => Self::Float(f64::from_bits(datum.value() as u64)),
                (_, Storage::ByValue(4)) => Self::Int((datum.value() as u32).into()),
                (_, Storage::ByValue(8)) => Self::Int(datum.value() as i64),
                _ if pg_sys::get_element_type(type_id) != Oid::INVALID => {
                    let (element_type, elements) = super::datum::elements(datum);
                    let value = |element| Self::from_datum(element, element_type);
                    Self::Array(elements.into_iter().map(value).collect())
                }
                _ => Self::Text(super::datum::output(datum, type_id)),
            }
        }
    }

    /// A datum of `type_id` in the current memory context.
    pub(super) fn to_datum(&self, type_id: Oid) -> Option<Datum> {
        Some(match (self, Storage::of(type_id)) {
            (Self::Null, _) => return None,
            (Self::Bool(value), Storage::ByValue(_)) => Datum::from(*value),
            (Self::Int(value), Storage::ByValue(_)) => Datum::from(*value),
            (Self::Float(value), Storage::ByValue(8)) => Datum::from(value.to_bits()),
            (Self::Text(value), _) if type_id == pg_sys::CSTRINGOID => {
                // SAFETY: it copies a C string.
                Datum::from(unsafe { pg_sys::pstrdup(text::to_server(value).as_ptr()) })
            }
            (Self::Text(value), _) if [pg_sys::TEXTOID, pg_sys::JSONOID].contains(&type_id) => {
                // SAFETY: it copies a C string, and json is stored as text.
                Datum::from(unsafe { pg_sys::cstring_to_text(text::to_server(value).as_ptr()) })
            }
            // Only a type's send function returns this. Its text is in the client's encoding.
            (Self::Text(value), _) if type_id == pg_sys::BYTEAOID => {
                let (value, mut message) = (text::to_server(value), Default::default());
                // SAFETY: this is `textsend`'s sequence, and the length is the string's.
                Datum::from(unsafe {
                    pg_sys::pq_begintypsend(&mut message);
                    pg_sys::pq_sendtext(&mut message, value.as_ptr(), value.count_bytes() as i32);
                    pg_sys::pq_endtypsend(&mut message)
                })
            }
            (Self::Array(values), Storage::Varlena) => array(values, type_id),
            _ => panic!("{self:?} is not a value of type {type_id:?}"),
        })
    }
}

fn array(values: &[Value], type_id: Oid) -> Datum {
    // SAFETY: a catalog look-up.
    let element_type = unsafe { pg_sys::get_element_type(type_id) };
    let (mut elements, mut nulls): (Vec<Datum>, Vec<bool>) = (values.iter())
        .map(|value| value.to_datum(element_type))
        .map(|datum| (datum.unwrap_or(Datum::null()), datum.is_none()))
        .unzip();
    let (mut length, mut by_value, mut align) = (0, false, 0);
    // SAFETY: the elements are of the type whose properties are passed.
    unsafe {
        pg_sys::get_typlenbyvalalign(element_type, &mut length, &mut by_value, &mut align);
        pg_sys::construct_md_array(
            elements.as_mut_ptr(),
            nulls.as_mut_ptr(),
            1,
            &mut (values.len() as i32),
            &mut 1,
            element_type,
            length.into(),
            by_value,
            align,
        )
        .into()
    }
}

/// A tuple of `descriptor`, given a datum for each column's type.
///
/// # Safety
/// `descriptor` is valid, and `datum(index, type_id)` is of that type.
pub(super) unsafe fn form_tuple(
    descriptor: pg_sys::TupleDesc,
    datum: impl Fn(usize, Oid) -> Option<Datum>,
) -> pg_sys::HeapTuple {
    // SAFETY: the caller vouches for both.
    unsafe {
        let (mut datums, mut nulls): (Vec<Datum>, Vec<bool>) =
            super::compat::attributes(descriptor)
                .enumerate()
                .map(|(index, attribute)| datum(index, attribute.atttypid))
                .map(|datum| (datum.unwrap_or(Datum::null()), datum.is_none()))
                .unzip();
        pg_sys::heap_form_tuple(descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr())
    }
}

/// Each column's datum and type.
///
/// # Safety
/// `tuple` is of `descriptor`.
pub(super) unsafe fn deform_tuple(
    tuple: pg_sys::HeapTuple,
    descriptor: pg_sys::TupleDesc,
) -> Vec<(Option<Datum>, Oid)> {
    // SAFETY: the caller vouches for both, and the arrays have a place for each column.
    unsafe {
        let columns = (*descriptor).natts as usize;
        let (mut datums, mut nulls) = (vec![Datum::null(); columns], vec![true; columns]);
        pg_sys::heap_deform_tuple(tuple, descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr());
        (super::compat::attributes(descriptor).enumerate())
            .map(|(index, attribute)| {
                ((!nulls[index]).then_some(datums[index]), attribute.atttypid)
            })
            .collect()
    }
}

/// A number for display, rounded to a multiple of `1 / scale`, so that it prints short.
pub fn rounded(value: f64, scale: f64) -> f64 {
    (value * scale).round() / scale
}
