//! Text between Rust's UTF-8 and the database's encoding. ASCII is not converted, since not every
//! encoding has a conversion.

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys;

const UTF8: i32 = pg_sys::pg_enc::PG_UTF8 as i32;

/// # Safety
/// `text` is a C string in the database's encoding.
pub(super) unsafe fn from_server(text: *const c_char) -> String {
    // SAFETY: the caller vouches for the string, and the conversion returns another.
    unsafe {
        let mut text = CStr::from_ptr(text);
        if !text.to_bytes().is_ascii() {
            text = CStr::from_ptr(pg_sys::pg_server_to_any(
                text.as_ptr(),
                text.count_bytes() as i32,
                UTF8,
            ));
        }
        text.to_string_lossy().into_owned()
    }
}

/// # Safety
/// `text` is null or a C string in the database's encoding.
pub(super) unsafe fn from_nullable(text: *const c_char) -> Option<String> {
    // SAFETY: it is not null here.
    (!text.is_null()).then(|| unsafe { from_server(text) })
}

pub(super) fn to_server(text: &str) -> CString {
    let text = CString::new(text).expect("PostgreSQL's text has no NUL");
    if text.as_bytes().is_ascii() {
        return text;
    }
    // SAFETY: the length is the string's, and the conversion returns a C string.
    unsafe {
        let converted = pg_sys::pg_any_to_server(text.as_ptr(), text.count_bytes() as i32, UTF8);
        CStr::from_ptr(converted).to_owned()
    }
}

pub fn quote_identifier(name: &str) -> String {
    let name = to_server(name);
    // SAFETY: it takes and returns a C string, which may be `name` itself.
    unsafe { from_server(pg_sys::quote_identifier(name.as_ptr())) }
}

pub fn quote_literal(value: &str) -> String {
    // SAFETY: it takes and returns a C string.
    unsafe { from_server(pg_sys::quote_literal_cstr(to_server(value).as_ptr())) }
}

/// Splits `a."b c".d`, or gives `None` if it is not a list of identifiers.
pub fn split_qualified_name(text: &str) -> Option<Vec<String>> {
    split(text, b'.', pg_sys::SplitIdentifierString)
}

/// Splits a setting such as `session_preload_libraries`, or gives `None` if it is malformed.
pub fn split_paths(text: &str) -> Option<Vec<String>> {
    split(text, b',', pg_sys::SplitDirectoriesString)
}

type Splitter = unsafe fn(*mut c_char, c_char, *mut *mut pg_sys::List) -> bool;

fn split(text: &str, separator: u8, splitter: Splitter) -> Option<Vec<String>> {
    let mut buffer = to_server(text).into_bytes_with_nul();
    let mut parts = std::ptr::null_mut();
    // SAFETY: the splitter cuts up `buffer` in place, and lists C strings that last as long.
    unsafe {
        splitter(buffer.as_mut_ptr().cast(), separator as c_char, &mut parts).then(|| {
            super::list::pointers::<c_char>(parts)
                .map(|part| from_server(part))
                .collect()
        })
    }
}

/// Bytes in a size such as `16MB`, as `pg_size_bytes` reads it.
pub fn size_bytes(size: &str) -> i64 {
    // SAFETY: pg_size_bytes takes text and returns a bigint.
    unsafe {
        let size = pg_sys::cstring_to_text(to_server(size).as_ptr());
        pgrx::direct_function_call(pg_sys::pg_size_bytes, &[Some(size.into())]).unwrap_or(0)
    }
}
