//! What a parameterized scan finds for each row of the outer side.

use super::graph::{JoinGraph, Junction};
use super::size::Equated;
use crate::pg::planner::{AnyRel, Clause, Rel, RelSet};

pub struct Probe {
    /// The clauses that this is about.
    pub clauses: Vec<Clause>,
    /// Their selectivity among all the table's rows, and among those that pass the scan's own clauses.
    pub fetched: f64,
    pub returned: f64,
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
        Some(Probe {
            clauses,
            ..self.probe_at(junction, port, outer)?
        })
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
        })
    }
}
