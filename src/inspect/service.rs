//! Whether a model or a link serves, and why not: the views' `state` and `reason`.

use std::rc::Rc;

use code_estimate::has_bin_for_each_class;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::cache::{self, LoadedModel};
use crate::catalog::Catalog;
use crate::drift::{self, Staleness, Status};
use crate::links::{self, End, Link};
use crate::pg::{Oid, relation};

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    Ready,
    /// It serves some partitions or children, and not others.
    Partial,
    Unused,
    Stale,
    Invalid,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Service {
    pub state: State,
    pub reason: Option<String>,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::Partial => "partial",
            Self::Unused => "unused",
            Self::Stale => "stale",
            Self::Invalid => "invalid",
        }
    }
}

fn has_lasting_gap(status: &Status) -> bool {
    status.gaps.iter().any(|gap| gap.cause.outlasts_training())
}

/// The first gap, and how many more there are.
fn describe_gaps(status: &Status) -> Option<String> {
    let first = status.gaps.first()?.describe();
    Some(match status.gaps.len() {
        1 => first,
        gaps => format!("{first} (one of {gaps} tables that are left to PostgreSQL)"),
    })
}

/// For a model that could be opened. It has no `status` while one of its tables is locked.
pub fn of_model(loaded: &LoadedModel, status: Option<&Status>) -> Service {
    let state = match status {
        Some(status) if has_lasting_gap(status) && !status.serves_rows => State::Unused,
        Some(status) if status.is_stale => State::Stale,
        Some(status) if has_lasting_gap(status) => State::Partial,
        _ => State::Ready,
    };
    let definition = &loaded.record.definition;
    let is_view = definition.view_fingerprint.is_some();
    let has_merged_classes = (loaded.derived()).any(|(column, derived)| {
        derived.key_class().is_some() && !has_bin_for_each_class(loaded.model(), column)
    });
    // Whatever is gone or new, what is left of it fits the rows that it holds.
    let still_serves =
        status.is_some_and(|status| status.serves_rows) && !is_view && !loaded.has_lost_column();
    let other_reason = if state == State::Stale && still_serves {
        Some("plans still use it, but many rows are new or many partitions are gone")
    } else if state == State::Stale {
        Some("its columns, its partitions or its query are no longer those that were trained")
    } else if loaded.has_lost_column() {
        Some("a column was dropped or changed after training")
    } else if (definition.has_skipped_links && !is_view) || has_merged_classes {
        Some("max_size or code.train_memory left no room for some key classes")
    } else if is_view {
        Some("a view's model serves code_estimate, and no plan")
    } else {
        None
    };
    let reason = status
        .and_then(describe_gaps)
        .or(other_reason.map(str::to_owned));
    Service { state, reason }
}

/// The model at one end of a link.
struct Judged {
    loaded: Rc<LoadedModel>,
    status: Option<Status>,
    /// Why it does not serve the joins of every partition or child.
    gap: Option<String>,
}

/// Judges each table once, however many links it has.
pub struct LinkJudge<'a> {
    catalog: &'a Catalog,
    /// The error says why none of the table's links serves.
    tables: FxHashMap<Oid, Result<Rc<Judged>, String>>,
}

impl<'a> LinkJudge<'a> {
    pub fn new(catalog: &'a Catalog) -> Self {
        Self {
            catalog,
            tables: FxHashMap::default(),
        }
    }

    pub fn service(&mut self, link: &Link) -> Service {
        let (state, reason) = match self.gap_of(link) {
            Ok(None) => (State::Ready, None),
            Ok(Some(gap)) => (State::Partial, Some(gap)),
            Err(reason) => (State::Unused, Some(reason)),
        };
        Service { state, reason }
    }

    /// Why the link does not serve everywhere. The error says why it serves nowhere.
    fn gap_of(&mut self, link: &Link) -> Result<Option<String>, String> {
        if let Some(flaw) = link.flaw() {
            return Err(flaw);
        }
        let (mut generations, mut gap) = (Vec::new(), None);
        for (table, end) in link.ends() {
            let judged = (self.tables.entry(table))
                .or_insert_with(|| judge(self.catalog, table).map(Rc::new));
            let judged = judged.clone()?;
            generations.push(usable_generations(&judged, &end).map_err(|fault| {
                format!("the model of {} {fault}", relation::visible_name(table))
            })?);
            gap = gap.or_else(|| judged.gap.clone());
        }
        if !generations[0]
            .iter()
            .any(|generation| generations[1].contains(generation))
        {
            return Err(
                "the two models have different key classes, so one needs a refresh".to_owned(),
            );
        }
        Ok(gap)
    }
}

fn judge(catalog: &Catalog, table: Oid) -> Result<Judged, String> {
    let name = relation::visible_name(table);
    let loaded = cache::model(catalog, table)
        .ok_or_else(|| format!("{name} has no model"))?
        .map_err(|_| format!("the model of {name} is invalid"))?;
    let status = drift::of_model(&loaded);
    let service = of_model(&loaded, status.as_ref());
    if matches!(service.state, State::Unused | State::Stale)
        && status.as_ref().is_some_and(has_lasting_gap)
    {
        return Err(service.reason.unwrap_or_default());
    }
    // A join of a parent needs one model for all its children, and the nearest model serves each.
    let has_nearer_model = |member: &&Oid| {
        **member != table
            && cache::binding(**member)
                .is_some_and(|binding| binding.loaded.record.relation != table)
    };
    let gap = status.as_ref().and_then(describe_gaps).or_else(|| {
        let member = loaded.record.members.iter().find(has_nearer_model)?;
        Some(format!(
            "{} is served by another model than that of {name}",
            relation::visible_name(*member)
        ))
    });
    Ok(Judged {
        loaded,
        status,
        gap,
    })
}

/// The generations of a key's classes that a join can use. The error ends a sentence on the model.
fn usable_generations(judged: &Judged, end: &End) -> Result<Vec<i64>, String> {
    let Judged { loaded, status, .. } = judged;
    let held = links::generations(&loaded.record, end);
    if held.is_empty() {
        return Err(links::why_without_classes(&loaded.record, end));
    }
    let has_drifted = |column| {
        status
            .as_ref()
            .is_some_and(|status| status.is_stale || status.drift.has_drifted(column))
    };
    let mut usable = Vec::new();
    for (column, derived) in loaded.derived() {
        let is_of_key = derived
            .inputs
            .iter()
            .map(|input| input.number)
            .eq(end.columns.iter().copied());
        let Some(class) = derived
            .key_class()
            .filter(|class| is_of_key && held.contains(&class.generation))
        else {
            continue;
        };
        if has_drifted(column) {
            return Err("is stale, or its key has drifted".to_owned());
        }
        if has_bin_for_each_class(loaded.model(), column) {
            usable.push(class.generation);
        }
    }
    if usable.is_empty() {
        return Err(
            "merges the key's classes, since max_size or code.train_memory is too low".to_owned(),
        );
    }
    Ok(usable)
}
