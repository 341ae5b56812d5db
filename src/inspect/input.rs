//! Checks the relation and the predicate that a user asks about.

use crate::cache::{self, LoadedModel};
use crate::catalog::Catalog;
use crate::error::{self, DENIED, INVALID_ARGUMENT, WRONG_KIND};
use crate::pg::predicate::Predicate;
use crate::pg::query::Rewritten;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::statement::Statement;
use crate::pg::text::abridged;
use crate::pg::{Oid, inheritance, security, subtransaction};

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
    error::check_length("predicate", text);
    Predicate::parse(relation, text)
        .unwrap_or_else(|refusal| error::refuse_expression("predicate", text, refusal))
}

pub fn parse_statement(text: &str) -> Statement {
    error::check_length("query", text);
    Statement::parse(text).unwrap_or_else(|| {
        let message = format!(
            "query \"{}\" is not one statement that has a plan",
            abridged(text)
        );
        error::raise(
            INVALID_ARGUMENT,
            message,
            "Give one SELECT, INSERT, UPDATE, DELETE, MERGE or EXECUTE.",
        )
    })
}

pub fn rewrite<'s>(
    statement: &'s Statement,
    text: &str,
    values: &[Option<String>],
) -> Rewritten<'s> {
    statement.rewrite(values).unwrap_or_else(|| {
        let message = format!("rules leave query \"{}\" with no plan", abridged(text));
        error::raise(
            INVALID_ARGUMENT,
            message,
            "Give the statement that they run instead.",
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
