//! Functions of PostgreSQL's that raise no error, and that every plan calls.
//!
//! pgrx's wrappers prepare to catch an error, which costs more than these do.

use pgrx::pg_sys::{BMS_Membership, Bitmapset, Oid, RelOptInfo, TimestampTz, TransactionId};

unsafe extern "C" {
    /// It may raise an error only if `is_used`.
    pub(super) fn GetCurrentCommandId(is_used: bool) -> u32;
    pub(super) fn GetCurrentStatementStartTimestamp() -> TimestampTz;
    pub(super) fn GetCurrentTimestamp() -> TimestampTz;
    pub(super) fn GetTopTransactionIdIfAny() -> TransactionId;
    pub(super) fn GetUserId() -> Oid;
    pub(super) fn bms_is_subset(a: *const Bitmapset, b: *const Bitmapset) -> bool;
    pub(super) fn bms_membership(set: *const Bitmapset) -> BMS_Membership::Type;
    pub(super) fn clamp_row_est(rows: f64) -> f64;
    pub(super) fn is_dummy_rel(rel: *mut RelOptInfo) -> bool;
}
