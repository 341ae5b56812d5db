//! Privileges, and running as a relation's owner.

use pgrx::pg_sys::{self, AclResult, Oid};

use super::erased;
use super::{Attno, compat, infallible, inheritance, relation};

pub fn current_user() -> Oid {
    // SAFETY: a user is set once the backend is connected.
    unsafe { infallible::GetUserId() }
}

pub fn is_superuser() -> bool {
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::superuser() }
}

pub fn has_rights_of(role: Oid) -> bool {
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::has_privs_of_role(current_user(), role) }
}

pub fn reads_all_statistics() -> bool {
    has_rights_of(pg_sys::ROLE_PG_READ_ALL_STATS.into())
}

/// The owners of a relation and of its partitions or children. Planning a query on it runs
/// functions that they chose, in indexes, constraints and statistics, as whoever plans.
pub fn owners_below(relation: Oid) -> Vec<Oid> {
    let tables = inheritance::with_descendants(relation).into_iter();
    let mut owners: Vec<Oid> = tables.filter_map(relation::owner).collect();
    owners.sort_unstable_by_key(|owner| owner.to_u32());
    owners.dedup();
    owners
}

/// Whether `owner` has all the rights of `user`, and so gains none by having code run as `user`.
pub fn gains_nothing_as(owner: Oid, user: Oid) -> bool {
    // SAFETY: catalog look-ups. Being a member of a superuser's role does not make one a superuser.
    unsafe {
        pg_sys::has_privs_of_role(owner, user)
            && (pg_sys::superuser_arg(owner) || !pg_sys::superuser_arg(user))
    }
}

/// Whether the current user could ANALYZE the relation.
pub fn may_maintain(relation: Oid) -> bool {
    compat::may_analyze(relation, current_user())
}

/// Whether `user` may select every column. A relation that is gone gives false.
pub fn may_select(relation: Oid, user: Oid) -> bool {
    let mut missing = false;
    // SAFETY: a catalog look-up.
    let result = unsafe {
        pg_sys::pg_class_aclcheck_ext(relation, user, pg_sys::ACL_SELECT as _, &mut missing)
    };
    result == AclResult::ACLCHECK_OK
}

/// Whether `user` could count the rows of each value of `columns`.
pub fn may_count(relation: Oid, columns: &[Attno], user: Oid) -> bool {
    columns
        .iter()
        .all(|&column| may_select_column(relation, column, user))
        && !has_row_security(relation, user)
}

/// Whether `user` has a grant on this very column.
pub fn has_column_grant(relation: Oid, column: Attno, user: Oid) -> bool {
    let (mode, mut missing) = (pg_sys::ACL_SELECT as _, false);
    // SAFETY: a catalog look-up.
    let result =
        unsafe { pg_sys::pg_attribute_aclcheck_ext(relation, column, user, mode, &mut missing) };
    result == AclResult::ACLCHECK_OK
}

pub fn may_select_column(relation: Oid, column: Attno, user: Oid) -> bool {
    may_select(relation, user) || has_column_grant(relation, column, user)
}

/// Whether policies limit the rows that `user` sees.
pub fn has_row_security(relation: Oid, user: Oid) -> bool {
    // SAFETY: a catalog look-up.
    let result = unsafe { pg_sys::check_enable_rls(relation, user, true) };
    result == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
}

/// Runs `work` as ANALYZE runs: as the owner, unable to change the session, and with settings
/// restored afterwards. An abort restores the same after an error.
pub fn as_owner<R>(owner: Oid, work: impl FnOnce() -> R) -> R {
    erased::once(work, |work| restricted(owner, 0, work))
}

/// Like [`as_owner`], and as ANALYZE sees a table: without policies that are forced on its owner.
pub fn as_owner_of_all_rows<R>(owner: Oid, work: impl FnOnce() -> R) -> R {
    erased::once(work, |work| {
        restricted(owner, pg_sys::SECURITY_NOFORCE_RLS, work)
    })
}

fn restricted(owner: Oid, extra_flags: u32, work: &mut dyn FnMut()) {
    let (mut user, mut flags) = (Oid::INVALID, 0);
    // SAFETY: this is analyze.c's sequence.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut user, &mut flags);
        pg_sys::SetUserIdAndSecContext(
            owner,
            flags | (pg_sys::SECURITY_RESTRICTED_OPERATION | extra_flags) as i32,
        );
        super::session::with_settings(&[(c"search_path", c"pg_catalog, pg_temp")], work);
        pg_sys::SetUserIdAndSecContext(user, flags);
    }
}
