//! What a parameterized scan finds for each row of the outer side.

use super::graph::{JoinGraph, Junction};
use super::port::Port;
use super::size::Equated;
use crate::pg::Attno;
use crate::pg::planner::{AnyRel, Clause, Rel, RelSet};

/// Keys with fewer rows than this on average count as unique.
const NEARLY_ONE: f64 = 1.05;

pub struct Probe {
    /// The clauses that this is about.
    pub clauses: Vec<Clause>,
    /// Their selectivity among all the table's rows, and among those that pass the scan's own clauses.
    pub fetched: f64,
    pub returned: f64,
    /// No key has more rows than another.
    pub is_unique: bool,
    port: usize,
}

impl JoinGraph {
    /// For a scan of `table` that takes values from `outer` through `clauses`, which are on `scanned`:
    /// the table itself, or one of its partitions.
    pub fn probe(
        &self,
        outer: &RelSet,
        table: Rel,
        scanned: Rel,
        clauses: &[Clause],
    ) -> Option<Probe> {
        let in_graph = |&clause: &Clause| {
            let columns = clause.equated()?;
            let other = columns
                .into_iter()
                .find(|column| column.0 != scanned.range_index())?;
            Some((clause, columns, *self.equality_of.get(&other)?))
        };
        let mut open: Vec<Equated> = clauses.iter().filter_map(in_graph).collect();
        let (junction, clauses) = self
            .crossings(&mut open, [outer, &AnyRel::from(table).rels()])
            .into_iter()
            .next()?;
        let own = self.table_of(table.range_index())?;
        let port = junction
            .ports
            .iter()
            .copied()
            .find(|&port| self.ports[port].0 == own)?;
        let (keys, model) = (
            &self.ports[port].1.counts().own,
            self.ports[port].1.scan.estimator.model(),
        );
        let is_unique =
            (model.table_rows() as f64) < NEARLY_ONE * f64::from(keys.iter().sum::<f32>());
        Some(Probe {
            clauses,
            is_unique,
            ..self.probe_at(junction, port, outer)?
        })
    }

    /// The same from another outer side, less the clauses.
    pub fn probe_again(&self, probe: &Probe, outer: &RelSet) -> Option<Probe> {
        self.probe_at(self.junction_of(probe.port), probe.port, outer)
    }

    fn probe_at(&self, junction: &Junction, port: usize, outer: &RelSet) -> Option<Probe> {
        let probing = self.shape(outer, junction)?;
        let mut all = self.ports[port].1.all_rows().clone();
        all.multiply(&self.keys(junction).fixed_share);
        let [fetched, returned] = [&all, &*self.own_rows(port)].map(|rows| {
            self.pairs_by_key(junction, &probing.rows, rows) / probing.total / rows.total()
        });
        (fetched.is_finite() && returned.is_finite()).then_some(Probe {
            clauses: Vec::new(),
            fetched,
            returned,
            is_unique: false,
            port,
        })
    }

    /// For each key of one column, how many the table's scan finds.
    pub fn keys_of_scan(&self, range_index: usize) -> Vec<(Attno, f64)> {
        let count = |(port, (_, own)): (usize, &(usize, Port))| {
            let [number] = own.numbers[..] else {
                return None;
            };
            (own.scan.rel.range_index() == range_index && !own.is_referenced).then_some(())?;
            Some((
                number,
                self.presence(port, &self.own_rows(port))
                    .dot(&self.keys(self.junction_of(port)).count),
            ))
        };
        self.ports.iter().enumerate().filter_map(count).collect()
    }
}
