//! Checks the relation and the predicate that a user asks about.

use crate::cache::{self, LoadedModel};
use crate::catalog::Catalog;
use crate::error::{self, DENIED, PAST_LIMIT, SYNTAX, UNSUPPORTED, WRONG_KIND};
use crate::pg::predicate::{Predicate, Refusal};
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::text::abridged;
use crate::pg::{Oid, inheritance, security, subtransaction};

const MAX_PREDICATE_BYTES: usize = 1 << 20;

/// Opens a relation whose rows the current user could count.
pub fn open(oid: Oid) -> Relation {
    let relation = Relation::open(oid, Lock::Read).unwrap_or_else(|| error::relation_is_gone(oid));
    if relation.kind() == Kind::Other {
        error::raise(
            WRONG_KIND,
            format!("\"{}\" has no rows to estimate", relation.name()),
            "Name a table or a view.",
        );
    }
    if security::has_row_security(oid, security::current_user()) {
        let message = format!(
            "permission denied to estimate \"{}\" under row security",
            relation.name()
        );
        error::raise(
            DENIED,
            message,
            "An estimate would count rows that the policies hide.",
        );
    }
    relation
}

pub fn parse(relation: &Relation, text: &str) -> Predicate {
    if text.len() > MAX_PREDICATE_BYTES {
        let message = format!("the predicate is {} bytes long", text.len());
        error::raise(
            PAST_LIMIT,
            message,
            format!("The limit is {MAX_PREDICATE_BYTES} bytes."),
        );
    }
    Predicate::parse(relation, text).unwrap_or_else(|refusal| {
        let (code, fault) = match refusal {
            Refusal::NotOneExpression => (SYNTAX, "is not one expression"),
            Refusal::Subquery => (UNSUPPORTED, "contains a subquery"),
        };
        let hint = "Give one boolean expression over the relation's columns, without WHERE.";
        error::raise(
            code,
            format!("predicate \"{}\" {fault}", abridged(text)),
            hint,
        )
    })
}

/// Raises an error unless a model was trained on the relation, a parent or a child of it.
pub fn require_model(relation: &Relation) {
    let (oid, catalog) = (relation.oid(), Catalog::installed(Lock::Read));
    let has_model = |relations: Vec<_>| {
        relations
            .into_iter()
            .any(|r| cache::model(&catalog, r).is_some())
    };
    if !has_model(vec![oid])
        && !has_model(inheritance::with_ancestors(oid))
        && !has_model(inheritance::with_descendants(oid))
    {
        error::has_no_model(relation);
    }
}

/// Whether the current user sees the same rows through a view as its owner did at training.
pub fn sees_trained_rows(view: &Relation, loaded: &LoadedModel) -> bool {
    if security::has_rights_of(view.owner()) {
        return true;
    }
    let is_the_same_for_all = || {
        let everything = parse(view, "true");
        let query = everything.rewrite();
        loaded.record.definition.view_fingerprint == Some(query.fingerprint())
            && !query.depends_on_session()
            && query.is_permitted(false)
    };
    subtransaction::attempt(is_the_same_for_all) == Ok(true)
}
