//! What a nested loop's inner scan finds for each row of the outer side. One such run is a *probe*.

use smallvec::SmallVec;

use super::graph::JoinGraph;
use super::shape::Column;
use super::size::{Equated, EquatedList};
use crate::by_class::ByClass;
use crate::index_set::IndexSet;

/// For the keys that the outer side really has, which need not be average ones.
pub struct Probe {
    /// The positions of the clauses that equate the link's key.
    pub clauses: SmallVec<[usize; 2]>,
    /// Those of the clauses on columns that agree along the link.
    pub agreed: SmallVec<[usize; 2]>,
    /// The key's selectivity among all the table's rows. `None` under row security, where a
    /// cost that followed from it would count the hidden rows.
    pub fetched: Option<f64>,
    /// That of both kinds of clause, among the rows that pass the table's filter.
    pub returned: f64,
}

impl JoinGraph {
    /// For a scan of `table` that takes values from `outer`. Each of `clauses` is the outer column
    /// and the scanned one, if it only equates those. `None` if they are along no link.
    pub fn probe(
        &self,
        outer: &IndexSet,
        table: usize,
        clauses: &[Option<[Column; 2]>],
    ) -> Option<Probe> {
        let describe = |(position, clause): (usize, &Option<[Column; 2]>)| {
            let columns = (*clause)?;
            Some(Equated {
                position,
                columns,
                equality: self.equalities.of(columns[0])?,
            })
        };
        let mut open: EquatedList = clauses.iter().enumerate().filter_map(describe).collect();
        let crossing = self
            .crossings(&mut open, [outer, &IndexSet::of(table)])
            .into_iter()
            .next()?;
        let junction = crossing.junction;
        let key = junction
            .keys
            .clone()
            .find(|&key| self.table_of[key] == table)?;

        let probing = self.rows_at(outer, junction)?;
        let mut table_rows = self.keys[key].table_rows().clone();
        table_rows.multiply(&self.totals(junction).fixed_share);
        let selectivity = |rows: &ByClass, is_narrowed: bool| {
            let keys = self.totals_among(junction, is_narrowed);
            keys.pairs(&probing.rows, rows) / probing.total / rows.total()
        };
        let (scan, column) = (self.keys[key].scan(), self.keys[key].column);
        let is_narrowed = probing.is_narrowed && junction.agreements.narrows(table);
        let fetched = selectivity(&table_rows, false);
        let returned = crossing.agreed_share * selectivity(&self.filtered_rows(key), is_narrowed);
        let positions =
            |clauses: &[Equated]| clauses.iter().map(|clause| clause.position).collect();
        (fetched.is_finite() && returned.is_finite()).then_some(Probe {
            clauses: positions(&crossing.clauses),
            agreed: positions(&crossing.agreed),
            fetched: scan.is_usable(column).then_some(fetched),
            returned,
        })
    }
}
