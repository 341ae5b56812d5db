//! Mends the texts of pg_stat_statements, which has `$n` even where the grammar takes only a literal.

use std::ffi::{CStr, CString};

use crate::pg::tokens;

/// Before a parameter, any of these would be a syntax error.
const TYPES: [&str; 16] = [
    "timestamp with time zone",
    "timestamp without time zone",
    "time with time zone",
    "time without time zone",
    "interval",
    "date",
    "time",
    "timetz",
    "timestamp",
    "timestamptz",
    "boolean",
    "numeric",
    "text",
    "uuid",
    "json",
    "jsonb",
];

/// Turns `interval $1` into `$1::interval`, and `extract($1 FROM` into `extract(epoch FROM`.
pub fn mended(text: &CStr) -> CString {
    let bytes = text.to_bytes();
    if !bytes.contains(&b'$') {
        return text.to_owned();
    }
    let tokens = tokens::of(text);
    let (mut result, mut copied) = (Vec::new(), 0);
    for (position, token) in tokens.iter().enumerate() {
        let parameter = &bytes[token.clone()];
        if !matches!(parameter, [b'$', b'0'..=b'9', ..]) {
            continue;
        }
        // The first of the tokens before the parameter that spell these words.
        let preceding = |words: &str| {
            let before = &tokens[position.checked_sub(words.split(' ').count())?..position];
            (before.iter().zip(words.split(' ')))
                .all(|(token, word)| bytes[token.clone()].eq_ignore_ascii_case(word.as_bytes()))
                .then_some(before[0].start)
        };
        if preceding("extract (").is_some() {
            result.extend(&bytes[copied..token.start]);
            result.extend(b"epoch");
            copied = token.end;
        } else if let Some(start) = TYPES.into_iter().find_map(preceding) {
            result.extend(&bytes[copied..start]);
            result.extend([parameter, b"::", &bytes[start..token.start]].concat());
            copied = token.end;
        }
    }
    result.extend(&bytes[copied..]);
    CString::new(result).expect("it is made of parts of C strings")
}
