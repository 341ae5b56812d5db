//! The rows of `code_models`, `code_columns` and `code_blocks`.

use code_model::{Dictionary, Kind};

use super::{estimate, rounded};
use crate::cache::{self, Stored};
use crate::catalog::Catalog;
use crate::column::ColumnType;
use crate::pg::call::Reply;
use crate::pg::relation::{self, Attribute, Lock, Relation};
use crate::pg::value::Value;
use crate::pg::{Attno, Oid, interrupts, security};
use crate::{freshness, row};

/// What the current user may learn of a relation.
struct Viewer {
    relation: Oid,
    user: Oid,
}

impl Viewer {
    fn may_select(&self, column: Attno) -> bool {
        security::may_select_column(self.relation, column, self.user)
    }

    /// A column that is gone, or the member column, takes a grant on the whole table.
    fn may_see(&self, stored: &Stored, column: usize) -> bool {
        match stored.record.columns.get(column) {
            Some(&Some(number)) => self.may_select(number),
            _ => security::may_select(self.relation, self.user),
        }
    }
}

/// Collects `rows` for each model of which the current user may see anything.
fn each_model(rows: impl Fn(&Catalog, &Viewer, Option<&Stored>) -> Vec<Vec<Value>>) -> Reply {
    let (catalog, user) = (Catalog::installed(Lock::Read), security::current_user());
    let of_relation = |relation: Oid| {
        interrupts::check();
        let viewer = Viewer { relation, user };
        let may_select_any = security::may_select(relation, user)
            || catalog
                .record(relation)?
                .columns
                .iter()
                .flatten()
                .any(|&number| viewer.may_select(number));
        if !may_select_any
            || relation::name(relation).is_none()
            || security::has_row_security(relation, user)
        {
            return None;
        }
        let stored = cache::model(&catalog, relation)?.ok();
        if let Some(stored) = stored
            .as_ref()
            .filter(|s| s.record.definition.view_fingerprint.is_some())
            && !estimate::sees_trained_rows(&Relation::peek(relation, Lock::Read)?, stored)
        {
            return None;
        }
        Some(rows(&catalog, &viewer, stored.as_deref()))
    };
    Reply::Rows(
        catalog
            .relations()
            .into_iter()
            .filter_map(of_relation)
            .flatten()
            .collect(),
    )
}

pub fn models(_: &[Value]) -> Reply {
    each_model(|catalog, viewer, stored| {
        let may_see_all =
            |stored: &Stored| (0..stored.columns.len()).all(|c| viewer.may_see(stored, c));
        Vec::from_iter(
            stored
                .is_none_or(may_see_all)
                .then(|| model_row(catalog, viewer.relation))
                .flatten(),
        )
    })
}

pub(super) fn model_row(catalog: &Catalog, relation: Oid) -> Option<Vec<Value>> {
    let stored = cache::model(catalog, relation)?.ok();
    let record = stored
        .as_ref()
        .map(|stored| stored.record.clone())
        .or_else(|| catalog.record(relation));
    let (stored, record) = (stored.as_deref(), record.as_ref());
    let status = stored.and_then(freshness::of_model);
    let state = match (stored, &status) {
        (None, _) => "invalid",
        (_, Some(status)) if status.is_stale => "stale",
        _ => "ready",
    };
    Some(row![
        relation,
        stored.map(|stored| stored.columns.iter().flatten().count()),
        stored.map(|stored| stored.model().blocks().len()),
        stored.map(Stored::size_bytes),
        stored.map(|stored| stored.model().rows()),
        record.map(|record| record.trained_at),
        record.map(|record| rounded(record.definition.train_seconds, 1e3)),
        status.map(|status| (status.changed * 1e4).ceil() / 1e4),
        state,
        stored.and_then(|stored| stored.model().sample_rows()),
        record.map(|record| record.definition.under_row_security),
    ])
}

pub fn columns(_: &[Value]) -> Reply {
    each_model(|_, viewer, stored| {
        let Some(stored) = stored else {
            return Vec::new();
        };
        let mut attributes = relation::attributes(viewer.relation);
        attributes.retain(|attribute| viewer.may_select(attribute.number));
        attributes
            .iter()
            .map(|attribute| column_row(stored, attribute))
            .collect()
    })
}

fn column_row(stored: &Stored, attribute: &Attribute) -> Vec<Value> {
    let record = &stored.record;
    let position = record
        .columns
        .iter()
        .position(|&number| number == Some(attribute.number));
    let dictionary = position
        .filter(|&p| stored.columns[p].is_some())
        .map(|p| &stored.model().columns()[p]);
    let left_out = dictionary.is_none().then(|| {
        let reason = match (position, &record.definition.arguments.columns) {
            (Some(_), _) => "its type, collation or enum labels changed after training",
            (None, Some(_)) => "it is not among the columns given to code_train",
            (None, None) => "it was added after training",
        };
        ColumnType::of(attribute)
            .err()
            .unwrap_or_else(|| reason.to_owned())
    });
    row![
        record.relation,
        attribute.name(),
        dictionary.map(encoding),
        dictionary.map(|d| d.bins() - 1),
        dictionary.map(|d| d.values().len()),
        dictionary.map(Dictionary::distinct),
        dictionary.map(|d| d.null_rows() as f64 / d.rows().max(1) as f64),
        dictionary.map(Dictionary::size_bytes),
        left_out,
    ]
}

fn encoding(dictionary: &Dictionary) -> &'static str {
    match dictionary.kind() {
        _ if dictionary.is_complete() && !dictionary.is_binned() => "categories",
        Kind::Continuous => "intervals",
        Kind::Categorical => "categories with tail",
    }
}

pub fn blocks(_: &[Value]) -> Reply {
    each_model(|_, viewer, stored| {
        let Some(stored) = stored else {
            return Vec::new();
        };
        let is_visible =
            |block: &code_model::Block| block.columns().iter().all(|&c| viewer.may_see(stored, c));
        let row = |(number, block): (usize, &code_model::Block)| {
            let name = |&column: &usize| {
                stored
                    .column_name(column)
                    .unwrap_or_else(|| "(dropped)".to_owned())
            };
            row![
                viewer.relation,
                number,
                Vec::from_iter(block.columns().iter().map(name)),
                block.rank(),
                block.importance(),
                block.is_exact(),
                block.size_bytes(),
                block.fit_error(),
                block.kept_cells(),
            ]
        };
        (1..)
            .zip(stored.model().blocks())
            .filter(|(_, block)| is_visible(block))
            .map(row)
            .collect()
    })
}
