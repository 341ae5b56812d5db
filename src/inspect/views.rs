//! The rows of `code_models`, `code_columns`, `code_blocks`, `code_links` and `code_activity`.

use code_model::{Dictionary, Kind};
use rustc_hash::FxHashMap;

use super::input;
use super::service::{self, LinkJudge, Service, State};
use super::shards::{Report, ReportedLink, Shards};
use super::summary::Summary;
use crate::cache::{self, LoadedModel};
use crate::catalog::{ActivityLog, Catalog, Notes, Record};
use crate::citus;
use crate::columns::{ColumnType, Derived, Input};
use crate::drift::{self, Status};
use crate::links::{Link, Links};
use crate::pg::attribute::{self, Attribute};
use crate::pg::relation::{self, Lock, Relation};
use crate::pg::value::{Value, row};
use crate::pg::{Attno, Oid, interrupts, security};

/// What the current user may learn of a relation.
struct Viewer {
    relation: Oid,
    user: Oid,
}

impl Viewer {
    fn may_select(&self, column: Attno) -> bool {
        security::may_select_column(self.relation, column, self.user)
    }

    /// A column that is gone, or the partition column, takes a grant on the whole table.
    fn may_see(&self, loaded: &LoadedModel, column: usize) -> bool {
        let inputs = loaded.record.columns[column].inputs();
        let is_granted = |input: &Input| input.number.is_some_and(|number| self.may_select(number));
        security::may_select(self.relation, self.user)
            || (!inputs.is_empty() && inputs.iter().all(is_granted))
    }

    /// A derived column's name can hold a value. A key's class is no expression, and tells of other
    /// tables.
    fn may_name(&self, loaded: &LoadedModel, column: usize, derived: &Derived) -> bool {
        derived.key_class().is_none()
            && self.may_see(loaded, column)
            && !security::has_row_security(self.relation, self.user)
    }
}

/// Collects `rows` for each model of which the current user may see anything.
fn each_model(
    rows: impl Fn(&Catalog, &Viewer, Option<&LoadedModel>) -> Vec<Vec<Value>>,
) -> Vec<Vec<Value>> {
    of_models(None, rows)
}

/// The same, for `only` one relation if that is given.
fn of_models<T>(
    only: Option<Oid>,
    rows: impl Fn(&Catalog, &Viewer, Option<&LoadedModel>) -> Vec<T>,
) -> Vec<T> {
    let (catalog, user) = (Catalog::installed(Lock::Read), security::current_user());
    let of_relation = |relation: Oid| {
        interrupts::check();
        let viewer = Viewer { relation, user };
        let may_select_any = security::may_select(relation, user)
            || catalog
                .record(relation)?
                .attribute_numbers()
                .any(|number| viewer.may_select(number));
        if !may_select_any
            || relation::name(relation).is_none()
            || security::has_row_security(relation, user)
        {
            return None;
        }
        let loaded = cache::model(&catalog, relation)?.ok();
        if let Some(loaded) = loaded
            .as_ref()
            .filter(|s| s.record.definition.view_fingerprint.is_some())
            && !input::sees_trained_rows(&Relation::peek(relation, Lock::Read)?, loaded)
        {
            return None;
        }
        Some(rows(&catalog, &viewer, loaded.as_deref()))
    };
    only.map_or_else(|| catalog.relations(), |relation| vec![relation])
        .into_iter()
        .filter_map(of_relation)
        .flatten()
        .collect()
}

pub fn models() -> Vec<Vec<Value>> {
    let mut rows = each_model(|catalog, viewer, loaded| {
        Vec::from_iter(
            visible_summary(catalog, viewer, loaded).map(|own| own.into_row(viewer.relation)),
        )
    });
    let user = security::current_user();
    for relation in sharded_relations() {
        if may_know_all(relation, user) {
            rows.extend(Shards::of(relation).map(|shards| shards.summary().into_row(relation)));
        }
    }
    rows
}

fn may_know_all(relation: Oid, user: Oid) -> bool {
    relation::name(relation).is_some()
        && security::may_select(relation, user)
        && !security::has_row_security(relation, user)
}

fn sharded_relations() -> Vec<Oid> {
    let notes = citus::is_installed().then(|| Notes::open(Lock::Read));
    notes
        .flatten()
        .map_or_else(Vec::new, |notes| notes.sharded_relations())
}

/// For a Citus coordinator. It has only what the views would show the user.
pub fn shard_report(shard: Oid, rows: f64) -> Report {
    let (catalog, user) = (Catalog::installed(Lock::Read), security::current_user());
    let mut judge = LinkJudge::new(&catalog);
    let report = |link: &Link| ReportedLink {
        columns: attribute::names(link.attributes()),
        target: relation::qualified_name(link.domain.table).unwrap_or_default(),
        service: judge.service(link),
    };
    let links = Links::leaving(&[shard]);
    let summaries = |catalog: &Catalog, viewer: &Viewer, loaded: Option<&LoadedModel>| {
        Vec::from_iter(visible_summary(catalog, viewer, loaded))
    };
    let may_count = security::may_maintain(shard) || may_know_all(shard, user);
    Report {
        rows: if may_count { rows } else { 0.0 },
        has_model: may_count && catalog.record(shard).is_some(),
        model: of_models(Some(shard), summaries).pop(),
        links: links
            .iter()
            .filter(|link| link.is_visible_to(user))
            .map(report)
            .collect(),
    }
}

fn visible_summary(
    catalog: &Catalog,
    viewer: &Viewer,
    loaded: Option<&LoadedModel>,
) -> Option<Summary> {
    let may_see_all = |loaded: &LoadedModel| {
        (0..loaded.columns.len())
            .filter(|&c| !loaded.columns[c].is_partition())
            .all(|c| viewer.may_see(loaded, c))
    };
    loaded
        .is_none_or(may_see_all)
        .then(|| summary(catalog, viewer.relation))?
}

pub fn summary(catalog: &Catalog, relation: Oid) -> Option<Summary> {
    let opened = cache::model(catalog, relation)?;
    let loaded = opened.clone().ok();
    let record = loaded
        .as_ref()
        .map(|loaded| loaded.record.clone())
        .or_else(|| catalog.record(relation));
    let (loaded, record) = (loaded.as_deref(), record.as_ref());
    let status = loaded.and_then(drift::of_model);
    let service = match &opened {
        Ok(loaded) => service::of_model(loaded, status.as_ref()),
        Err(fault) => {
            // An error's message can hold a value.
            let may_know = may_know_all(relation, security::current_user());
            Service {
                state: State::Invalid,
                reason: Some(if may_know { fault } else { "it cannot be read" }.to_owned()),
            }
        }
    };
    let (status, definition) = (status.as_ref(), record.map(|record| &record.definition));
    Some(Summary {
        service,
        columns: loaded.map(|loaded| loaded.attributes().count()),
        blocks: loaded.map(|loaded| loaded.model().blocks().len()),
        segments: loaded.map(|loaded| loaded.segments.len()),
        size_bytes: loaded.map(LoadedModel::size_bytes),
        trained_rows: loaded.map(|loaded| loaded.trained_rows() as u64),
        sample_rows: loaded.and_then(|loaded| loaded.model().sample_rows()),
        trained_at: record.map(Record::refreshed_at),
        train_seconds: definition.map(|definition| definition.train_seconds),
        under_row_security: definition.map(|definition| definition.under_row_security),
        changed_fraction: status.map(|status| status.drift.changed),
        drift: status.map(|status| status.drift.joint),
        drifted_columns: loaded
            .zip(status)
            .map(|(loaded, status)| drifted_names(loaded, status)),
    })
}

/// The table's columns that have drifted, and then the derived ones that have without their inputs.
fn drifted_names(loaded: &LoadedModel, status: &Status) -> Vec<String> {
    let (mut names, mut numbers) = (Vec::new(), Vec::new());
    for (column, modelled) in loaded.attributes() {
        if status.drifted_columns.contains(&column) {
            names.push(modelled.attribute.name());
            numbers.push(modelled.attribute.number);
        }
    }
    let viewer = Viewer {
        relation: loaded.record.relation,
        user: security::current_user(),
    };
    for (column, derived) in loaded.derived() {
        let is_implied = (derived.inputs.iter()).any(|input| numbers.contains(&input.number));
        if status.drifted_columns.contains(&column)
            && !is_implied
            && viewer.may_name(loaded, column, derived)
        {
            names.extend(loaded.column_name(column));
        }
    }
    names
}

pub fn columns() -> Vec<Vec<Value>> {
    each_model(|_, viewer, loaded| {
        let Some(loaded) = loaded else {
            return Vec::new();
        };
        let mut attributes = attribute::all_of(viewer.relation);
        attributes.retain(|attribute| viewer.may_select(attribute.number));
        let is_shown =
            |&(column, derived): &(usize, &Derived)| viewer.may_name(loaded, column, derived);
        let derived_row = |(column, _)| {
            Some(dictionary_row(
                viewer.relation,
                loaded.column_name(column)?,
                Some(&loaded.model().columns()[column]),
                None,
            ))
        };
        let rows = attributes
            .iter()
            .map(|attribute| column_row(loaded, attribute));
        rows.chain(loaded.derived().filter(is_shown).filter_map(derived_row))
            .collect()
    })
}

fn column_row(loaded: &LoadedModel, attribute: &Attribute) -> Vec<Value> {
    let record = &loaded.record;
    let position = record.position_of(attribute.number);
    let dictionary = position
        .filter(|&p| !loaded.columns[p].is_lost())
        .map(|p| &loaded.model().columns()[p]);
    let left_out = dictionary.is_none().then(|| {
        if loaded.derived().any(|(_, derived)| {
            derived.derivation.is_root_of_container()
                && derived.inputs[0].number == attribute.number
        }) {
            return "only its parts are modelled".to_owned();
        }
        let reason = match (position, &record.definition.arguments.columns) {
            (Some(_), _) => "its type, collation or enum labels changed after training",
            (None, Some(_)) => "it is not among the columns given to code_train",
            (None, None) => "it was added after training",
        };
        ColumnType::of(attribute)
            .err()
            .unwrap_or_else(|| reason.to_owned())
    });
    dictionary_row(record.relation, attribute.name(), dictionary, left_out)
}

fn dictionary_row(
    relation: Oid,
    name: String,
    dictionary: Option<&Dictionary>,
    left_out: Option<String>,
) -> Vec<Value> {
    row![
        relation,
        name,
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

pub fn blocks() -> Vec<Vec<Value>> {
    each_model(|_, viewer, loaded| {
        let Some(loaded) = loaded else {
            return Vec::new();
        };
        let is_visible =
            |block: &code_model::Block| block.columns().iter().all(|&c| viewer.may_see(loaded, c));
        let row = |(number, block): (usize, &code_model::Block)| {
            let name = |&column: &usize| {
                loaded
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
            .zip(loaded.model().blocks())
            .filter(|(_, block)| is_visible(block))
            .map(row)
            .collect()
    })
}

pub fn links() -> Vec<Vec<Value>> {
    let (catalog, user) = (Catalog::installed(Lock::Read), security::current_user());
    let of_table = |table| Some((table, Shards::of(table)?));
    let sharded = FxHashMap::from_iter(
        sharded_relations()
            .into_iter()
            .filter(|&table| security::may_select(table, user))
            .filter_map(of_table),
    );
    let mut judge = LinkJudge::new(&catalog);
    let row = |link: &Link| {
        interrupts::check();
        let Service { state, reason } = match sharded.get(&link.relation) {
            Some(shards) => shards.link_service(
                &attribute::names(link.attributes()),
                &citus::placements(link.domain.table),
            ),
            None => judge.service(link),
        };
        row![
            link.relation,
            attribute::names(link.attributes()),
            link.domain.table,
            attribute::names(link.domain.attributes()),
            if link.is_declared {
                "declared"
            } else {
                "foreign key"
            },
            state.name(),
            reason,
        ]
    };
    Links::read()
        .iter()
        .filter(|link| link.is_visible_to(user))
        .map(row)
        .collect()
}

pub fn activity() -> Vec<Vec<Value>> {
    let user = security::current_user();
    // An error's message can hold a value.
    let is_visible = |relation: Oid| {
        security::may_select(relation, user) && !security::has_row_security(relation, user)
    };
    let mut rows = ActivityLog::open(Lock::Read).map_or_else(Vec::new, |log| log.rows());
    rows.retain(|row| row[0].oid().is_some_and(is_visible));
    rows
}
