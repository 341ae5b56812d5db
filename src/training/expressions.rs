//! The expressions that get a column: the user's, and those that the schema names.

use rustc_hash::FxHashSet;

use crate::catalog::Record;
use crate::columns::{Derivation, Derived, Expression, StoredColumn};
use crate::error;
use crate::error::{DENIED, INVALID_ARGUMENT, NULL_ARGUMENT, PAST_LIMIT};
use crate::pg::attribute::Attribute;
use crate::pg::expr::Expr;
use crate::pg::predicate::{Predicate, Purpose};
use crate::pg::relation::Relation;
use crate::pg::value::Value;
use crate::pg::{predicate, security, session, subtransaction, text, types};

const MAX_EXPRESSIONS: usize = 32;

/// The error says why a model cannot hold it.
fn derive(relation: &Relation, expr: Expr, is_given: bool) -> Result<Derived, &'static str> {
    let input = |column: Expr| {
        Attribute::find(relation.oid(), column.column()?.1)
            .filter(|input| input.number > 0 && !input.is_virtual)
    };
    let inputs: Option<Vec<Attribute>> = expr.columns().into_iter().map(input).collect();
    let inputs = inputs.ok_or("reads a whole row, a system column or a virtual one")?;
    if inputs.is_empty() || expr.column().is_some() {
        return Err("is a constant or a plain column");
    }
    if !expr.is_immutable() {
        return Err("is not immutable");
    }
    let expression = Expression {
        sql: session::with_fixed_formats(|| predicate::deparse(expr, relation.oid())),
        names: inputs.iter().map(Attribute::name).collect(),
        type_id: types::base_type(expr.type_id()).to_u32(),
        collation: expr.collation().to_u32(),
        is_given,
    };
    Derived::new(inputs, Derivation::Expression(expression), None)
        .ok_or("has a type or a collation that is not built in, or has no order")
}

/// Checks `code_train`'s `expressions`.
pub fn given(relation: &Relation, texts: &[Value]) -> Vec<Derived> {
    if texts.len() > MAX_EXPRESSIONS {
        let message = format!("there are {} expressions", texts.len());
        error::raise(
            PAST_LIMIT,
            message,
            format!("A model holds at most {MAX_EXPRESSIONS}."),
        );
    }
    // They run as the owner, and must gain no rights that the caller lacks.
    if !texts.is_empty() && !security::has_rights_of(relation.owner()) {
        let message = format!(
            "must be owner of \"{}\" to model expressions",
            relation.name()
        );
        error::raise(
            DENIED,
            message,
            "They are computed with its owner's rights.",
        );
    }
    let parse = |text: &Value| {
        let Some(text) = text.text() else {
            error::raise(
                NULL_ARGUMENT,
                "expressions contains a null",
                "List expressions only.",
            );
        };
        error::check_length("expression", text);
        let parsed = Predicate::parse_scalar(relation, text, &[], Purpose::Training);
        let expr =
            parsed.unwrap_or_else(|refusal| error::refuse_expression("expression", text, refusal));
        derive(relation, expr.expr(), true).unwrap_or_else(|fault| {
            let hint =
                "Give an immutable expression over the relation's columns, of a built-in type.";
            error::raise(
                INVALID_ARGUMENT,
                format!("expression \"{}\" {fault}", text::abridged(text)),
                hint,
            )
        })
    };
    texts.iter().map(parse).collect()
}

/// Those that the user gave to an earlier training, as far as they are still valid. Parsing may run
/// the owner's functions, so the caller acts as the owner.
pub fn given_earlier(relation: &Relation, record: &Record) -> Vec<Derived> {
    let again = |column: &StoredColumn| {
        let derivation = column
            .derivation()
            .filter(|derivation| matches!(derivation, Derivation::Expression(e) if e.is_given))?;
        let inputs = column
            .inputs()
            .iter()
            .map(|input| Attribute::find(relation.oid(), input.number?));
        let earlier = Derived::new(inputs.collect::<Option<_>>()?, derivation.clone(), None)?;
        let parsed = subtransaction::attempt(|| {
            derive(
                relation,
                earlier.parse(relation, Purpose::Training)?.expr(),
                true,
            )
            .ok()
        });
        parsed
            .inspect_err(|cause| leave_out(&earlier, &cause.to_string()))
            .ok()?
    };
    record.columns.iter().filter_map(again).collect()
}

/// `given`, and then the schema's over the `chosen` columns, each once.
pub fn with_those_of_schema(
    relation: &Relation,
    mut given: Vec<Derived>,
    chosen: &[Attribute],
) -> Vec<Derived> {
    let named = predicate::named_by_schema(relation)
        .into_iter()
        .filter_map(|expr| derive(relation, expr.expr(), false).ok());
    given.extend(named.filter(|derived| {
        derived
            .inputs
            .iter()
            .all(|input| chosen.iter().any(|own| own.number == input.number))
    }));
    let mut known = FxHashSet::default();
    given.retain(|derived| known.insert(derived.derivation.describe(&[])));
    given.truncate(MAX_EXPRESSIONS);
    given
}

pub fn leave_out(derived: &Derived, cause: &str) {
    let sql = text::abridged(&derived.derivation.describe(&[]));
    error::notice(
        format!("expression {sql} is left out: {cause}"),
        "PostgreSQL estimates it as before.",
    );
}
