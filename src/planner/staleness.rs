//! Estimates for a table that has changed since training: what the model cannot know is core's.

use code_model::Region;

use super::Reason;
use super::table::{Division, Modelled, Table};
use crate::freshness::{ANALYZED_ROWS, Freshness};
use crate::pg::planner::{Clause, Rel};

/// How far core's newer selectivity for a column must be from the model's to overrule it.
const DRIFT_RATIO: f64 = 1.5;
/// The same as a difference, where nothing else says that the table has changed.
const UNVERIFIED_DRIFT: f64 = 0.01;

/// The joint selectivity of the clauses that stay modelled.
pub fn selectivity(table: &Table, rel: Rel, freshness: Freshness, division: &mut Division) -> f64 {
    if freshness.unlearned > 0.0 {
        division.give_up(|modelled| modelled.translation.has_unseen.then_some(Reason::Unseen));
    }
    let mut shared_growth = 0.0;
    if freshness.has_newer_statistics {
        shared_growth = give_up_drifted(table, rel, freshness, division);
    }
    let learned = table.selectivity(division.region());
    if freshness.unlearned == 0.0 || division.modelled.is_empty() {
        return learned;
    }
    let core = core_selectivity(rel, division.modelled.iter());
    let blend = (1.0 - freshness.changed) * learned + freshness.changed * core;
    // A combination that was empty may hold any of the new rows, but no more.
    let gained = if learned == 0.0 {
        core.max(shared_growth)
    } else {
        shared_growth
    };
    if gained > 0.0 {
        return blend
            .max(learned + gained.min(freshness.unlearned))
            .min(1.0);
    }
    blend
}

/// Leaves a column to core if its newer statistics contradict the model. Returns by how much
/// every remaining column's selectivity has grown: new rows that pass them all would do that.
fn give_up_drifted(table: &Table, rel: Rel, freshness: Freshness, division: &mut Division) -> f64 {
    let only_column = |modelled: &Modelled| match modelled.translation.columns[..] {
        [column] if modelled.translation.is_plain => Some(column),
        _ => None,
    };
    let mut columns: Vec<usize> = division.modelled.iter().filter_map(only_column).collect();
    columns.sort_unstable();
    columns.dedup();

    let mut shared_growth: Option<f64> = None;
    for column in columns {
        let on_column = || {
            division
                .modelled
                .iter()
                .filter(|m| only_column(m) == Some(column))
        };
        let mut region = Region::everything();
        let is_simple = on_column().all(|modelled| region.and(&modelled.translation.region));
        let (learned, core) = (
            table.selectivity(region),
            core_selectivity(rel, on_column()),
        );
        let (low, high) = (learned.min(core), learned.max(core));
        let noise = 3.0 * (high * (1.0 - low) / ANALYZED_ROWS).sqrt();
        let is_explained = match freshness.unlearned {
            0.0 => high - low > UNVERIFIED_DRIFT,
            unlearned => high - low < 4.0 * unlearned || high - low > UNVERIFIED_DRIFT,
        };
        if is_simple && is_explained && high > DRIFT_RATIO * low + noise {
            division.give_up(|modelled| {
                (only_column(modelled) == Some(column)).then_some(Reason::Drifted)
            });
        } else {
            let growth = (core - learned - noise).max(0.0);
            shared_growth = Some(shared_growth.map_or(growth, |least| least.min(growth)));
        }
    }
    let is_all_plain = division
        .modelled
        .iter()
        .all(|modelled| only_column(modelled).is_some());
    shared_growth.filter(|_| is_all_plain).unwrap_or(0.0)
}

/// From core's statistics, and not from caches that may hold our own factors.
fn core_selectivity<'a>(rel: Rel, clauses: impl Iterator<Item = &'a Modelled>) -> f64 {
    rel.selectivity(clauses.map(|modelled| Clause::bare(modelled.clause.expr)))
}
