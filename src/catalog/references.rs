//! The types `relation_ref` and `column_ref`. Like `regclass`, they hold numbers and print names,
//! so they follow both renaming and restoring. Unlike it, they read an unknown name as "gone",
//! so that a dump without some table still restores the other tables' models. Their binary form
//! is the name too, since the numbers mean nothing to a subscriber.

use crate::pg::attribute::{self, Attribute};
use crate::pg::call::Reply;
use crate::pg::value::Value;
use crate::pg::{Attno, Oid, relation, text, types};

const GONE: &str = "-";

pub(super) fn column(relation: Oid, number: Option<Attno>) -> i64 {
    number.map_or(0, |number| {
        i64::from(relation.to_u32()) << 16 | i64::from(number)
    })
}

pub(super) fn column_number(relation: Oid, reference: i64) -> Option<Attno> {
    (reference >> 16 == i64::from(relation.to_u32())).then_some(reference as Attno)
}

pub(super) fn columns(relation: Oid, numbers: &[Attno]) -> impl Iterator<Item = i64> {
    numbers
        .iter()
        .map(move |&number| column(relation, Some(number)))
}

/// The table and the numbers of some columns. `None` if there are none, or one is gone.
pub(super) fn of_one_table(references: &[i64]) -> Option<(Oid, Vec<Attno>)> {
    let relation = types::valid(Oid::from((*references.first()? >> 16) as u32))?;
    let numbers = references
        .iter()
        .map(|&reference| column_number(relation, reference));
    Some((relation, numbers.collect::<Option<_>>()?))
}

fn names(arguments: &[Value]) -> Vec<String> {
    arguments[0]
        .text()
        .and_then(text::split_qualified_name)
        .unwrap_or_default()
}

pub fn relation_in(arguments: &[Value]) -> Reply {
    let found = match &names(arguments)[..] {
        [schema, name] => relation::find(schema, name),
        _ => None,
    };
    Reply::Value(found.unwrap_or(Oid::INVALID).into())
}

pub fn relation_out(arguments: &[Value]) -> Reply {
    let name = arguments[0].oid().and_then(relation::qualified_name);
    Reply::Value(name.as_deref().unwrap_or(GONE).into())
}

pub fn column_in(arguments: &[Value]) -> Reply {
    let found = match &names(arguments)[..] {
        [schema, table, name] => relation::find(schema, table)
            .map(|relation| column(relation, attribute::number_of(relation, name))),
        _ => None,
    };
    Reply::Value(found.unwrap_or(0).into())
}

pub fn column_out(arguments: &[Value]) -> Reply {
    let name = arguments[0].int().and_then(|reference| {
        let relation = Oid::from((reference >> 16) as u32);
        let column = text::quote_identifier(&Attribute::find(relation, reference as Attno)?.name());
        Some(format!("{}.{column}", relation::qualified_name(relation)?))
    });
    Reply::Value(name.as_deref().unwrap_or(GONE).into())
}
