//! A rewritten query: checked and planned, but never run from here.

use std::any::Any;
use std::ffi::{CStr, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys;
use pgrx::pg_sys::NodeTag;

use super::errors::guard;
use super::execution::Rerun;
use super::memory::Arena;
use super::{compat, list, planner};

/// The values of a query's parameters.
#[derive(Clone, Copy)]
pub(super) struct Values {
    /// Null if it has none.
    pub list: pg_sys::ParamListInfo,
    pub are_known_to_planner: bool,
}

pub struct Rewritten<'a> {
    query: *mut pg_sys::Query,
    text: &'a CStr,
    pub(super) values: Values,
    /// Holds the query, and later its plan.
    memory: Arena,
}

impl<'a> Rewritten<'a> {
    /// Expands views, and applies policies for the current user, in a copy of the query.
    ///
    /// # Safety
    /// `query` is analysed, and no utility statement.
    pub(super) unsafe fn new(query: *mut pg_sys::Query, text: &'a CStr) -> Option<Self> {
        let memory = Arena::new();
        // SAFETY: the caller vouches for the query. Rules may add others to it, or replace a write.
        let query = memory.run(|| unsafe {
            let queries = pg_sys::QueryRewrite(pg_sys::copyObjectImpl(query.cast()).cast());
            list::pointers::<pg_sys::Query>(queries)
                .find(|&query| (*query).canSetTag && (*query).utilityStmt.is_null())
        })?;
        Some(Self {
            query,
            text,
            values: Values {
                list: null_mut(),
                are_known_to_planner: false,
            },
            memory,
        })
    }

    /// To plan it as `EXPLAIN` would, and to run it.
    pub fn rerun(&self) -> Rerun<'_> {
        Rerun {
            query: self.query,
            text: self.text,
            options: pg_sys::CURSOR_OPT_PARALLEL_OK as i32,
            values: self.values.list,
            is_custom: self.values.are_known_to_planner,
            environment: null_mut(),
            wanted_rows: 0,
        }
    }

    /// Whether its rows may differ from one user or moment to the next.
    pub fn depends_on_session(&self) -> bool {
        // SAFETY: it is a query, which the walker descends into.
        unsafe {
            (*self.query).hasRowSecurity || pg_sys::contain_mutable_functions(self.query.cast())
        }
    }

    /// Whether the current user could run it. With `raise`, false is the executor's own error.
    /// This runs none of a view's functions, as planning would.
    pub fn is_permitted(&self, mut raise: bool) -> bool {
        // SAFETY: it is a query, and the context is what the walker takes.
        unsafe { !is_denied(self.query.cast(), (&raw mut raise).cast()) }
    }

    /// Changes whenever a view's definition, or that of a view below it, does.
    pub fn fingerprint(&self) -> u64 {
        // SAFETY: the first entry is the relation's, and nodeToString takes any node or null.
        let definition = unsafe {
            let entry = list::pointers::<pg_sys::RangeTblEntry>((*self.query).rtable).next();
            CStr::from_ptr(pg_sys::nodeToString(
                entry.map_or(null_mut(), |e| (*e).subquery).cast(),
            ))
        };
        xxhash_rust::xxh3::xxh3_64(definition.to_bytes())
    }

    /// The rows that the planner expects, without parallelism so that they are the total.
    /// The hooks find `attachment` through [`Root::attachment`].
    pub fn planned_rows(self, attachment: Option<&dyn Any>) -> f64 {
        self.plan(0, attachment)
    }

    /// The same, planned exactly as `EXPLAIN` plans it. For a write, the rows that it would write.
    pub fn explained_rows(self, attachment: &dyn Any) -> f64 {
        self.plan(pg_sys::CURSOR_OPT_PARALLEL_OK as i32, Some(attachment))
    }

    fn plan(self, options: i32, attachment: Option<&dyn Any>) -> f64 {
        let Values {
            list,
            are_known_to_planner,
        } = self.values;
        let values = if are_known_to_planner {
            list
        } else {
            null_mut()
        };
        // SAFETY: the query is rewritten, and `self` gives it up to the planner, which returns a
        // plan tree. The attachment outlives that call.
        self.memory.run(|| unsafe {
            let plan = planner::plan(self.query, self.text.as_ptr(), options, values, attachment);
            // Inlining a function brings in tables that the query does not name.
            compat::check_plan_permissions(plan);
            let top = (*plan).planTree;
            let is_write = (*top).type_ == NodeTag::T_ModifyTable;
            (*if is_write { (*top).lefttree } else { top }).plan_rows
        })
    }
}

unsafe extern "C-unwind" fn is_denied(node: *mut pg_sys::Node, raise: *mut c_void) -> bool {
    // SAFETY: the walker passes null or a node, and the context is a bool.
    unsafe {
        guard(|| match node.as_ref().map(|node| node.type_) {
            None => false,
            Some(NodeTag::T_Query) => {
                !compat::check_permissions(node.cast(), *raise.cast())
                    || pg_sys::query_tree_walker(node.cast(), Some(is_denied), raise, 0)
            }
            Some(_) => pg_sys::expression_tree_walker(node, Some(is_denied), raise),
        })
    }
}
