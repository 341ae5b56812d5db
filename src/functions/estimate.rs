//! `code_estimate` and `code_explain`.

use super::required;
use crate::catalog::Catalog;
use crate::error::{self, DENIED, PAST_LIMIT, SYNTAX, UNSUPPORTED, WRONG_KIND};
use crate::pg::call::Reply;
use crate::pg::predicate::{Predicate, Refusal};
use crate::pg::relation::{self, Kind, Lock, Relation};
use crate::pg::value::Value;
use crate::pg::{security, transaction};
use crate::planner::Reason;
use crate::planner::inspection::{self, Inspection, Line};
use crate::{cache, freshness, preload, row, settings};

const MAX_PREDICATE_BYTES: usize = 1 << 20;

pub fn estimate(arguments: &[Value]) -> Reply {
    let relation = open(&arguments[0]);
    let predicate = parse(&relation, required("predicate", &arguments[1], Value::text));
    let rows = inspect(&relation, &predicate, false).rows;
    require_model(&relation);
    Reply::Value(rows.into())
}

pub fn explain(arguments: &[Value]) -> Reply {
    let relation = open(&arguments[0]);
    let predicate = parse(&relation, required("predicate", &arguments[1], Value::text));
    let Inspection {
        rows, mut lines, ..
    } = inspect(&relation, &predicate, true);
    let mut remark = |rows: Option<f64>, note: String| {
        lines.push(Line {
            rows,
            note,
            ..Line::default()
        })
    };
    if !settings::ENABLE.get() {
        remark(
            None,
            "not used by the planner: code.enable is off".to_owned(),
        );
    }
    if let Some(step) = preload::missing_step() {
        remark(
            None,
            format!("not used by other connections: the library is not preloaded. {step}"),
        );
    }
    remark(Some(rows), "estimate".to_owned());
    let row = |(step, line): (usize, Line)| {
        let given = Some(line.given).filter(|given| !given.is_empty());
        row![
            step,
            line.relation,
            line.clauses,
            line.block,
            given,
            line.factor,
            line.rows,
            line.note
        ]
    };
    Reply::Rows((1..).zip(lines).map(row).collect())
}

/// Opens a relation whose rows the current user could count.
pub(super) fn open(argument: &Value) -> Relation {
    let oid = required("relation", argument, Value::oid);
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

pub(super) fn parse(relation: &Relation, text: &str) -> Predicate {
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
        error::raise(code, format!("predicate \"{text:.200}\" {fault}"), hint)
    })
}

/// Raises an error unless a model was trained on the relation, a parent or a child of it.
pub(super) fn require_model(relation: &Relation) {
    let (oid, catalog) = (relation.oid(), Catalog::installed(Lock::Read));
    let has_model = |relations: Vec<_>| {
        relations
            .into_iter()
            .any(|r| cache::model(&catalog, r).is_some())
    };
    if !has_model(vec![oid])
        && !has_model(relation::with_ancestors(oid))
        && !has_model(relation::with_descendants(oid))
    {
        error::has_no_model(relation);
    }
}

pub(super) fn inspect(relation: &Relation, predicate: &Predicate, wants_lines: bool) -> Inspection {
    if relation.kind() != Kind::View {
        return inspection::of_table(predicate, wants_lines);
    }
    let query = predicate.rewrite();
    query.is_permitted(true);
    let reason = match cache::binding(relation.oid()) {
        Some(binding) if !freshness::is_redefined(&binding.stored, relation) => {
            if !sees_trained_rows(relation, &binding.stored) {
                let name = relation.name();
                let message = format!("permission denied to estimate view \"{name}\"");
                error::raise(
                    DENIED,
                    message,
                    "Its model holds the rows that its owner saw, which may not be yours.",
                );
            }
            return inspection::of_view(predicate, binding, wants_lines);
        }
        Some(_) => Reason::Stale,
        None => Reason::NoModel,
    };
    let rows = query.planned_rows(None);
    Inspection {
        rows,
        lines: vec![inspection::left_to_core(Some(relation.oid()), rows, reason)],
        ..Inspection::default()
    }
}

/// Whether the current user sees the same rows through a view as its owner did at training.
pub(super) fn sees_trained_rows(view: &Relation, stored: &cache::Stored) -> bool {
    if security::has_rights_of(view.owner()) {
        return true;
    }
    let is_the_same_for_all = || {
        let everything = parse(view, "true");
        let query = everything.rewrite();
        stored.record.definition.view_fingerprint == Some(query.fingerprint())
            && !query.depends_on_session()
            && query.is_permitted(false)
    };
    transaction::attempt(is_the_same_for_all) == Ok(true)
}
