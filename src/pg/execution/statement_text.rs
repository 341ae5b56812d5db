//! One statement's text, as pg_stat_statements shows it.

use std::ffi::{CStr, CString};
use std::ops::Range;

use pgrx::pg_sys::{self, NodeTag, PlannedStmt, Query};

use crate::pg::{tokens, tree};

/// Its place in a text that may hold several statements. It raises no error.
///
/// # Safety
/// `plan` was made from `text`.
pub unsafe fn bounds(plan: *mut PlannedStmt, text: &CStr) -> Range<usize> {
    let bytes = text.to_bytes();
    // SAFETY: the caller vouches for the plan. A length of 0 stands for all the rest.
    let (start, length) = unsafe { ((*plan).stmt_location, (*plan).stmt_len) };
    let start = (start.max(0) as usize).min(bytes.len());
    let rest = &bytes[start..];
    let own = match usize::try_from(length) {
        Ok(length @ 1..) => rest.get(..length).unwrap_or(rest),
        _ => rest,
    };
    let start = start + own.len() - own.trim_ascii_start().len();
    start..start + own.trim_ascii().len()
}

/// With `$n` in place of each constant.
///
/// # Safety
/// `query` was analysed from `text`, in which `bounds` is its place.
pub unsafe fn without_constants(query: *mut Query, text: &CStr, bounds: Range<usize>) -> Vec<u8> {
    let (mut constants, mut last_parameter) = (Vec::new(), 0);
    // SAFETY: the tag names the struct. What a view or a policy has added has no location.
    unsafe {
        tree::for_each_node(query, &mut |node, _| match (*node).type_ {
            NodeTag::T_Const => constants.push((*node.cast::<pg_sys::Const>()).location),
            NodeTag::T_Param => {
                let parameter = &*node.cast::<pg_sys::Param>();
                if parameter.paramkind == pg_sys::ParamKind::PARAM_EXTERN {
                    last_parameter = last_parameter.max(parameter.paramid);
                }
            }
            _ => {}
        });
    }
    constants.sort_unstable();

    let own = &text.to_bytes()[bounds.clone()];
    let mut tokens = tokens::of(&CString::new(own).expect("it is part of a C string")).into_iter();
    let (mut result, mut copied) = (Vec::new(), 0);
    while let Some(mut token) = tokens.next() {
        let location = (bounds.start + token.start) as i32;
        if constants.binary_search(&location).is_err() {
            continue;
        }
        // A negative number is two tokens.
        if &own[token.clone()] == b"-" {
            token.end = tokens.next().map_or(token.end, |number| number.end);
        }
        last_parameter += 1;
        result.extend(&own[copied..token.start]);
        result.extend(format!("${last_parameter}").bytes());
        copied = token.end;
    }
    result.extend(&own[copied..]);
    result
}
