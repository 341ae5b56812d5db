//! Safe wrappers around the parts of PostgreSQL that the extension touches. All `unsafe` code of
//! the extension is below this module.
//!
//! Two facts hold throughout, and the `SAFETY` comments rely on them. This code runs on the
//! backend's own thread, inside a transaction. And pgrx turns an error raised by a `pg_sys`
//! function into a panic, so destructors run before the transaction aborts (see [`errors`]).
#![allow(unsafe_code)]

pub mod allocator;
pub mod attribute;
pub mod call;
pub mod compat;
pub mod datum;
mod erased;
pub mod errors;
pub mod execution;
pub mod expr;
pub mod formula;
mod hedge;
pub mod hooks;
mod infallible;
pub mod inheritance;
pub mod interrupts;
pub mod jsonb;
mod list;
pub mod local;
pub mod locks;
pub mod mapping;
pub mod memory;
mod neighbours;
pub mod numeric;
pub mod owned_expr;
pub mod pages;
pub mod plan_cache;
pub mod planner;
pub mod predicate;
pub mod primary_key;
pub mod progress;
pub mod query;
pub mod range;
pub mod range_set;
pub mod relation;
pub mod routine;
pub mod row_comparison;
pub mod scan;
pub mod security;
pub mod session;
pub mod shared_memory;
pub mod snapshot;
pub mod spi;
pub mod statement;
pub mod statistics;
pub mod storage;
pub mod subtransaction;
pub mod switch;
pub mod sys_scan;
pub mod text;
pub mod text_search;
pub mod time_limit;
mod timers;
mod tokens;
pub mod transaction;
mod tree;
pub mod types;
pub mod value;
pub mod visibility_map;
mod work;
pub mod worker;

pub use pgrx::pg_sys::Oid;

/// A column's number in its relation.
pub type Attno = pgrx::pg_sys::AttrNumber;
