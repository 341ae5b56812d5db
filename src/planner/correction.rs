//! Hands a model's estimate for one table to the planner.

use std::cell::RefCell;

use super::table::{Division, Table};
use super::{Reason, factors, staleness};
use crate::freshness::Freshness;
use crate::pg::planner::{Clause, IndexCosting, IndexScan, Rel, RunCosting};

pub struct Correction {
    pub table: Table,
    pub freshness: Freshness,
    pub division: Division,
    /// The joint selectivity of the modelled clauses.
    pub selectivity: f64,
    /// The scan's rows, not rounded.
    pub rows: f64,
    rel: Rel,
    costings: Vec<IndexCosting>,
    /// Sets of clauses already estimated. The planner costs each index many times.
    known: RefCell<Vec<(Vec<Clause>, f64)>>,
}

impl Correction {
    pub fn apply(table: Table, rel: Rel, freshness: Freshness) -> Result<Self, Reason> {
        let mut division = table.divide(rel.clauses());
        let selectivity = staleness::selectivity(&table, rel, freshness, &mut division);
        if division.modelled.is_empty() && !table.access.is_whole_table() {
            return Err(Reason::NoPrivilege);
        }
        let mut costings = Vec::new();
        if !division.modelled.is_empty() {
            if rel.has_extended_statistics() {
                let columns = division
                    .modelled
                    .iter()
                    .flat_map(|m| &m.translation.columns);
                rel.drop_statistics_on(&Vec::from_iter(
                    columns.filter_map(|&c| table.binding.number(c)),
                ));
            }
            factors::assign(&table, rel, &division.modelled, selectivity);
            costings = rel.wrap_index_costs(super::cost_index);
            rel.mark_as_modelled();
        }
        // Core's selectivities may read the table's size.
        rel.resize(freshness.rows, rel.rows());
        let rows =
            freshness.rows * selectivity * rel.selectivity(division.left.iter().map(|left| left.0));
        rel.resize(freshness.rows, rows);
        if rel.is_foreign() {
            rel.resize_foreign();
        }
        Ok(Self {
            known: RefCell::default(),
            table,
            freshness,
            division,
            selectivity,
            rows,
            rel,
            costings,
        })
    }

    /// The joint selectivity of the clauses that the model can estimate, and which those are.
    fn estimate(&self, clauses: Vec<Clause>) -> (Division, f64) {
        let mut division = self.table.divide(clauses.iter().copied());
        let is_among = |a: &Division, b: &Division| {
            a.modelled
                .iter()
                .all(|m| b.modelled.iter().any(|n| n.clause == m.clause))
        };
        if is_among(&division, &self.division) && is_among(&self.division, &division) {
            return (division, self.selectivity);
        }
        if let Some((_, known)) = self
            .known
            .borrow()
            .iter()
            .find(|(known, _)| *known == clauses)
        {
            return (division, *known);
        }
        let modelled = division.modelled.len();
        let selectivity =
            staleness::selectivity(&self.table, self.rel, self.freshness, &mut division);
        if division.modelled.len() == modelled {
            self.known.borrow_mut().push((clauses, selectivity));
        }
        (division, selectivity)
    }

    /// Costs an index with the chain rule along its columns, since a btree reads all entries that
    /// match some leading columns.
    pub fn cost_index(&self, scan: IndexScan, run: &mut RunCosting) {
        let costing = self.costings.iter().find(|costing| costing.is_for(scan));
        let costing = *costing.expect("only our own indexes are wrapped");
        let (clauses, predicate) = (scan.clauses(), scan.predicate());
        let of_predicate = (!predicate.is_empty())
            .then(|| self.estimate(predicate.clone()))
            .and_then(|(division, selectivity)| division.left.is_empty().then_some(selectivity));

        let mut leading = if of_predicate.is_some() {
            predicate.clone()
        } else {
            Vec::new()
        };
        let (mut before, mut replaced) = (1.0, Vec::new());
        for column in clauses.chunk_by(|a, b| a.0 == b.0) {
            leading.extend(column.iter().map(|(_, clause)| clause));
            let (mut division, selectivity) = self.estimate(leading.clone());
            division
                .modelled
                .retain(|modelled| column.iter().any(|(_, own)| *own == modelled.clause));
            if !division.modelled.is_empty() {
                let factor = if selectivity < before {
                    selectivity / before
                } else {
                    1.0
                };
                replaced.extend(factors::assign(
                    &self.table,
                    self.rel,
                    &division.modelled,
                    factor,
                ));
                before = selectivity.min(before);
            }
        }

        // Core estimates a partial index's predicate afresh, so it is hidden if a clause carries it.
        let is_carried = of_predicate.is_some() && !replaced.is_empty();
        let ratio = match of_predicate {
            Some(selectivity) if !is_carried => {
                selectivity / self.rel.selectivity(predicate).max(1e-12)
            }
            _ => 1.0,
        };
        run(costing, is_carried, &|selectivity| {
            (selectivity * ratio).min(1.0)
        });
        for (clause, selectivity) in replaced.into_iter().rev() {
            clause.replace_selectivity(selectivity);
        }
    }

    /// The share of rows that pass all of some index scans, if the model knows better than core.
    pub fn intersection(&self, scans: &[IndexScan]) -> Option<f64> {
        let mut clauses = Vec::new();
        for scan in scans {
            clauses.extend(
                scan.clauses()
                    .into_iter()
                    .map(|(_, clause)| clause)
                    .chain(scan.predicate()),
            );
        }
        let (division, selectivity) = self.estimate(clauses);
        let left = division.left.iter().map(|left| left.0);
        (division.modelled.len() > 1).then(|| selectivity * self.rel.selectivity(left))
    }
}
