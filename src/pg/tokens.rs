//! SQL text as core's scanner splits it.

use std::ffi::CStr;
use std::ops::Range;

use pgrx::pg_sys;

/// The bytes of each token. It raises a syntax error for an unterminated string, for example.
pub fn of(text: &CStr) -> Vec<Range<usize>> {
    let mut tokens = Vec::new();
    // SAFETY: this is pg_stat_statements' sequence. The scanner works on a copy of the text, in
    // which it ends the current token with a NUL.
    unsafe {
        let mut state = pg_sys::core_yy_extra_type::default();
        let state = &raw mut state;
        let scanner = pg_sys::scanner_init(
            text.as_ptr(),
            state,
            &raw const pg_sys::ScanKeywords,
            (&raw const pg_sys::ScanKeywordTokens).cast(),
        );
        (*state).escape_string_warning = false;
        let (mut value, mut start) = (pg_sys::core_YYSTYPE::default(), 0);
        while pg_sys::core_yylex(&mut value, &mut start, scanner) != 0 {
            let start = start as usize;
            tokens.push(start..start + CStr::from_ptr((*state).scanbuf.add(start)).count_bytes());
        }
        pg_sys::scanner_finish(scanner);
    }
    tokens
}
