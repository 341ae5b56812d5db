//! Visits every node of a query, in its subqueries too.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Node, NodeTag, Query};

use super::errors::guard;

/// It gets a node, and the query levels around that, the innermost last.
type Visitor<'a> = &'a mut dyn FnMut(*mut Node, &[*mut Query]);

struct Walk<'a> {
    visit: Visitor<'a>,
    levels: Vec<*mut Query>,
}

/// # Safety
/// `query` is analysed, and does not change meanwhile.
pub unsafe fn for_each_node(query: *mut Query, visit: Visitor) {
    let mut walk = Walk {
        visit,
        levels: Vec::new(),
    };
    // SAFETY: the caller vouches for the query, and the context is what `step` takes.
    unsafe { enter(query, &raw mut walk) };
}

/// # Safety
/// As for [`for_each_node`].
unsafe fn enter(query: *mut Query, walk: *mut Walk) {
    // SAFETY: no reference to the walk is held while core calls back.
    unsafe {
        (*walk).levels.push(query);
        pg_sys::query_tree_walker(query, Some(step), walk.cast(), 0);
        (*walk).levels.pop();
    }
}

unsafe extern "C-unwind" fn step(node: *mut Node, walk: *mut c_void) -> bool {
    let own = walk.cast::<Walk>();
    // SAFETY: core passes null or a node, and our context. This frame has nothing to drop.
    unsafe {
        guard(|| match node.as_ref().map(|node| node.type_) {
            None => {}
            Some(NodeTag::T_Query) => enter(node.cast(), own),
            Some(_) => {
                ((*own).visit)(node, &(*own).levels);
                pg_sys::expression_tree_walker(node, Some(step), walk);
            }
        });
    }
    false
}
