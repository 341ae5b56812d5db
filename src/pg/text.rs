//! The database's text as Rust strings.
//!
//! Not every encoding converts to UTF-8, and not all that do convert back. So nothing is converted:
//! outside a UTF-8 database, each byte is held as the character of the same number. The extension's
//! own words are ASCII, which every server encoding shares.

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys;

/// The most bytes of a user's text that a message quotes.
const QUOTED_BYTES: usize = 200;

pub fn encoding() -> i32 {
    // SAFETY: it reads a variable that always has a value.
    unsafe { pg_sys::GetDatabaseEncoding() }
}

fn is_utf8() -> bool {
    encoding() == pg_sys::pg_enc::PG_UTF8 as i32
}

/// For text of another database. If that has another encoding, only ASCII is kept.
pub fn from_encoding(bytes: &[u8], source: i32) -> String {
    if source == encoding() {
        return from_bytes(bytes);
    }
    let ascii = |&byte: &u8| if byte.is_ascii() { byte.into() } else { '?' };
    bytes.iter().map(ascii).collect()
}

pub fn from_bytes(bytes: &[u8]) -> String {
    match bytes.is_ascii() || is_utf8() {
        true => String::from_utf8_lossy(bytes).into_owned(),
        false => bytes.iter().copied().map(char::from).collect(),
    }
}

/// # Safety
/// `text` is a C string in the database's encoding.
pub(super) unsafe fn from_server(text: *const c_char) -> String {
    // SAFETY: the caller vouches for the string.
    from_bytes(unsafe { CStr::from_ptr(text) }.to_bytes())
}

/// # Safety
/// `text` is null or a C string in the database's encoding.
pub(super) unsafe fn from_nullable(text: *const c_char) -> Option<String> {
    // SAFETY: it is not null here.
    (!text.is_null()).then(|| unsafe { from_server(text) })
}

pub(super) fn to_server(text: &str) -> CString {
    let mut bytes: Vec<u8> = match text.is_ascii() || is_utf8() {
        true => text.into(),
        false => text
            .chars()
            .map(|c| u8::try_from(c).unwrap_or(b'?'))
            .collect(),
    };
    bytes.retain(|&byte| byte != 0);
    CString::new(bytes).expect("no NUL is left")
}

/// The inverse of [`from_bytes`].
pub fn to_bytes(text: &str) -> Vec<u8> {
    to_server(text).into_bytes()
}

/// The start of a text that may be long, cut between two of the database's characters.
pub fn abridged(text: &str) -> String {
    from_bytes(clipped(to_server(text).as_bytes(), QUOTED_BYTES))
}

/// The whole characters that fit in so many bytes. It raises no error.
pub fn clipped(text: &[u8], most_bytes: usize) -> &[u8] {
    let [length, most] = [text.len(), most_bytes].map(|bytes| bytes.try_into().unwrap_or(i32::MAX));
    // SAFETY: the length is at most the text's, and so is the result.
    &text[..unsafe { pg_sys::pg_mbcliplen(text.as_ptr().cast(), length, most) } as usize]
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
