//! A join as a relation, which groups, walks and the level above can ask about.

use std::rc::Rc;

use super::graph::JoinGraph;
use super::shape::Column;
use crate::estimate::Estimate;
use crate::filter::Filter;
use crate::index_set::IndexSet;
use crate::segment::BinWeights;

/// Some of a query level's relations, joined.
pub struct Join {
    graph: Rc<JoinGraph>,
    pub(crate) relations: IndexSet,
    pub(crate) rows: Estimate,
}

impl Join {
    pub fn new(graph: Rc<JoinGraph>, relations: IndexSet, rows: Estimate) -> Self {
        Self {
            graph,
            relations,
            rows,
        }
    }

    pub(crate) fn filter_on(&self, table: usize) -> Option<&Rc<Filter>> {
        let member = self
            .graph
            .member(table)
            .filter(|_| self.relations.contains(table))?;
        Some(&member.filter)
    }

    pub(crate) fn filter_with(&self, column: Column) -> Option<&Rc<Filter>> {
        (self.graph.filter_with(column)).filter(|_| self.relations.contains(column.table))
    }

    pub(crate) fn nesting(&self) -> usize {
        self.graph.nesting()
    }

    pub(crate) fn graph_with(&self, table: usize, filters: &[Rc<Filter>]) -> Rc<JoinGraph> {
        Rc::new(self.graph.with(table, filters))
    }

    /// Its rows by the links alone, as seen from one of a table's keys.
    pub(crate) fn total_around(&self, table: usize) -> Option<f64> {
        let &key = self.graph.member(table)?.keys.first()?;
        self.graph.joined_total(key, &self.relations)
    }

    pub(crate) fn partners(&self, table: usize) -> Vec<BinWeights> {
        self.graph.partners(table, &self.relations)
    }

    pub(crate) fn survival(&self, table: usize) -> Option<BinWeights> {
        self.graph.survival(table, &self.relations)
    }
}
