//! A user's whole query: checked, rewritten and planned, but never run from here.

use std::any::Any;
use std::ffi::{CStr, CString, c_void};
use std::ptr::{null, null_mut};

use pgrx::pg_sys;
use pgrx::pg_sys::NodeTag;

use super::errors::guard;
use super::memory::Arena;
use super::{compat, errors, list, planner, text};

/// What a statement would do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Command {
    Select,
    /// It writes or locks rows.
    Write,
}

/// One statement, analysed.
pub struct Statement {
    query: *mut pg_sys::Query,
    text: CString,
    /// Holds the query.
    _memory: Arena,
}

impl Statement {
    /// `None` unless the text is one statement that can be planned, and creates no table.
    pub fn parse(text: &str) -> Option<Self> {
        use NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
        let (text, memory) = (text::to_server(text), Arena::new());
        // SAFETY: the text is a C string, and the analyser gets the parser's own statement.
        let analyze = || unsafe {
            let statements =
                pg_sys::raw_parser(text.as_ptr(), pg_sys::RawParseMode::RAW_PARSE_DEFAULT);
            let mut statements = list::pointers::<pg_sys::RawStmt>(statements);
            let raw = statements.next().filter(|_| statements.len() == 0)?;
            [
                T_SelectStmt,
                T_InsertStmt,
                T_UpdateStmt,
                T_DeleteStmt,
                T_MergeStmt,
            ]
            .contains(&(*(*raw).stmt).type_)
            .then_some(())?;
            let query =
                pg_sys::parse_analyze_fixedparams(raw, text.as_ptr(), null(), 0, null_mut());
            (*query).utilityStmt.is_null().then_some(query)
        };
        let query = errors::catch(|| memory.run(analyze))
            .unwrap_or_else(|error| error.positioned_in(&text).raise())?;
        Some(Self {
            query,
            text,
            _memory: memory,
        })
    }

    pub fn command(&self) -> Command {
        // SAFETY: the query is analysed.
        let query = unsafe { &*self.query };
        match query.commandType == pg_sys::CmdType::CMD_SELECT
            && !query.hasModifyingCTE
            && !query.hasForUpdate
        {
            true => Command::Select,
            false => Command::Write,
        }
    }

    /// `None` unless it is a SELECT, which may lock rows but writes none.
    pub fn rewrite(&self) -> Option<Rewritten<'_>> {
        // SAFETY: the query is analysed.
        unsafe {
            ((*self.query).commandType == pg_sys::CmdType::CMD_SELECT
                && !(*self.query).hasModifyingCTE)
                .then(|| Rewritten::new(self.query, &self.text))
        }
    }
}

pub struct Rewritten<'a> {
    query: *mut pg_sys::Query,
    text: &'a CStr,
    /// Holds the query, and later its plan.
    memory: Arena,
}

impl<'a> Rewritten<'a> {
    /// Expands views, and applies policies for the current user, in a copy of the query.
    ///
    /// # Safety
    /// `query` is an analysed SELECT.
    pub(super) unsafe fn new(query: *mut pg_sys::Query, text: &'a CStr) -> Self {
        let memory = Arena::new();
        // SAFETY: the caller vouches for the query.
        let mut queries = memory.run(|| unsafe {
            list::pointers(pg_sys::QueryRewrite(
                pg_sys::copyObjectImpl(query.cast()).cast(),
            ))
        });
        Self {
            query: queries.next().expect("a SELECT stays one"),
            text,
            memory,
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

    /// The same, planned exactly as `EXPLAIN` plans it.
    pub fn explained_rows(self, attachment: &dyn Any) -> f64 {
        self.plan(pg_sys::CURSOR_OPT_PARALLEL_OK as i32, Some(attachment))
    }

    fn plan(self, options: i32, attachment: Option<&dyn Any>) -> f64 {
        // SAFETY: the query is rewritten, and `self` gives it up to the planner, which returns a
        // plan tree for a SELECT. The attachment outlives that call.
        self.memory.run(|| unsafe {
            let plan = planner::plan(self.query, self.text.as_ptr(), options, attachment);
            // Inlining a function brings in tables that the query does not name.
            compat::check_plan_permissions(plan);
            (*(*plan).planTree).plan_rows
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
