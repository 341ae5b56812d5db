//! Who may change which relation's model.

use crate::catalog::Catalog;
use crate::error::{self, DENIED, WRONG_KIND, WRONG_STATE};
use crate::pg::relation::{self, Kind, Lock, Relation};
use crate::pg::{Oid, security, transaction, types};

/// Raises an error unless `command` may change the relation's model. That takes the rights that ANALYZE
/// takes.
pub fn check_rights(oid: Oid, command: &std::ffi::CStr) {
    transaction::require_writable(command);
    let name = relation::name(oid).unwrap_or_else(|| error::relation_is_gone(oid));
    if !security::may_maintain(oid) {
        let message = format!("permission denied to change the model of \"{name}\"");
        error::raise(
            DENIED,
            message,
            "This takes what ANALYZE takes, such as owning the relation.",
        );
    }
}

/// Opens a relation for a change to its model, with the lock that ANALYZE takes.
pub fn open(oid: Oid, command: &std::ffi::CStr) -> Relation {
    // Checked before locking as well, so that strangers cannot queue for the lock.
    check_rights(oid, command);
    let relation =
        Relation::open(oid, Lock::Maintain).unwrap_or_else(|| error::relation_is_gone(oid));
    check_rights(oid, command);
    relation
}

/// Raises an error unless the current user may have the relation's rows read for a model.
pub fn check_trainable(relation: &Relation) {
    let name = relation.name();
    let refuse = |code, hint: &str| error::raise(code, format!("cannot train \"{name}\""), hint);
    if relation.kind() == Kind::Other {
        refuse(
            WRONG_KIND,
            "Only tables, foreign tables, views and materialized views have models.",
        );
    }
    if types::is_built_in(relation.oid()) || relation.oid() == Catalog::installed(Lock::Read).oid()
    {
        refuse(WRONG_KIND, "Catalogs cannot have models.");
    }
    if !relation.is_readable() {
        refuse(
            WRONG_STATE,
            "It is another session's temporary table, or a materialized view that is not populated.",
        );
    }
    // Its functions run as its owner, and must gain no rights that the caller lacks.
    if relation.kind() == Kind::View && !security::has_rights_of(relation.owner()) {
        refuse(DENIED, "Only a view's owner can train it.");
    }
}
