//! Which tables `code.auto_train` gives a model, and which links it declares.

use crate::advisor::likely_links::Keys;
use crate::advisor::usage::Usage;
use crate::advisor::{candidates, misestimates};
use crate::catalog::{Notes, Remark};
use crate::columns::Container;
use crate::links::{Link, Links};
use crate::pg::relation::Relation;
use crate::pg::{Oid, relation, session, spi};
use crate::settings;

const MIN_ROWS: f64 = 10_000.0;
/// With less room than this under the cap, no model is worth training.
const MIN_BYTES: usize = 64 << 10;

const STORED_BYTES: &str = "
    WITH automatic AS (SELECT relation::oid, octet_length(model) AS bytes FROM code_catalog.models
                       WHERE definition ->> 'is_automatic' = 'true')
    SELECT (SELECT coalesce(sum(bytes), 0) FROM automatic)
         + (SELECT coalesce(sum(octet_length(model)), 0) FROM code_catalog.notes
            WHERE EXISTS (SELECT FROM unnest(members) AS m JOIN automatic a ON a.relation = m::oid)
               OR (definition ->> 'note' = 'segment' AND relation::oid IN (SELECT relation FROM automatic)))";

/// Of the models that the worker chose to train, with their segments and key classes.
pub fn stored_bytes() -> usize {
    let rows = session::with_fixed_formats(|| spi::execute(STORED_BYTES));
    rows[0][0].int().unwrap_or(0) as usize
}

/// The most that one more model may take. A part of the room is left for its key classes.
pub fn room() -> Option<usize> {
    Some(settings::auto_train_bytes().saturating_sub(stored_bytes()) / 2)
        .filter(|&bytes| bytes >= MIN_BYTES)
}

/// Whether the user or the table's kind rules a new model out.
pub fn is_left_alone(table: Oid, notes: &Notes) -> bool {
    relation::is_temporary(table)
        || notes
            .list(Some(table))
            .iter()
            .any(|note| matches!(note.remark, Remark::Dropped | Remark::Manual))
}

/// The large tables, most used first, with or without a model.
pub fn large_tables() -> Vec<Oid> {
    let mut tables = candidates::all();
    tables.retain(|table| !table.has_parent && candidates::rows_of(table.relation) >= MIN_ROWS);
    tables.sort_by(|a, b| b.scans.total_cmp(&a.scans));
    tables.iter().map(|table| table.relation).collect()
}

/// The links that the table's columns suggest, less those that the user has removed.
pub fn links_to_declare(table: &Relation, keys: &Keys, links: &Links, notes: &Notes) -> Vec<Link> {
    let known: Vec<Link> = notes
        .list(Some(table.oid()))
        .iter()
        .filter_map(Link::of_note)
        .collect();
    let mut likely = keys.likely_links(table, links);
    likely.retain(|link| !known.iter().any(|known| known.is_same(link)));
    likely
}

/// Why a model would improve plans on the table, if it would.
pub fn gain(table: &Relation, links: &Links) -> Option<String> {
    if let Some(link) = links
        .touching(table.oid())
        .find(|link| link.flaw().is_none() && link.is_permitted(table.owner()))
    {
        let other = if link.relation == table.oid() {
            link.domain.table
        } else {
            link.relation
        };
        return Some(format!("it is joined to {}", relation::visible_name(other)));
    }
    if table
        .attributes()
        .iter()
        .any(|attribute| Container::of(attribute).is_some())
    {
        return Some("it has documents or arrays".to_owned());
    }
    let misjudged = misestimates::examine(table.oid(), 0.0, &Usage::default())
        .map(|advice| advice.first_pair());
    misjudged.or_else(|| {
        (table.indexes().len() > 1).then(|| "its plans choose between indexes".to_owned())
    })
}
