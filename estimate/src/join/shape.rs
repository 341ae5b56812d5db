//! What a query level says about its joins.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::index_set::IndexSet;
use crate::table::ColumnNumber;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Column {
    /// Its table's place in the range table.
    pub table: usize,
    pub number: ColumnNumber,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    Semi,
    Anti,
}

/// A join that is not an inner one.
#[derive(Clone)]
pub struct SpecialJoin {
    pub kind: JoinKind,
    /// The least that its left side must hold, and all that the query puts on its right.
    pub left: IndexSet,
    pub right: IndexSet,
}

/// Columns that are equal in all joined rows: one of the planner's equivalence classes.
pub struct Equality {
    pub columns: SmallVec<[Column; 4]>,
    /// They all equal a value that is fixed while the query level runs.
    pub has_constant: bool,
}

/// Numbers the sets of columns that a query level equates.
#[derive(Clone, Default)]
pub struct Equalities {
    number_of: FxHashMap<Column, usize>,
    has_constant: Vec<bool>,
}

impl Equalities {
    /// Merges it with those that share a column with it.
    pub fn add(&mut self, equality: &Equality) {
        let merged: SmallVec<[usize; 4]> = equality
            .columns
            .iter()
            .filter_map(|&column| self.of(column))
            .collect();
        let new = self.has_constant.len();
        self.has_constant.push(equality.has_constant);
        if !merged.is_empty() {
            for number in self
                .number_of
                .values_mut()
                .filter(|number| merged.contains(number))
            {
                *number = new;
            }
        }
        self.number_of
            .extend(equality.columns.iter().map(|&column| (column, new)));
    }

    /// For the clause of an outer join, which holds only for the rows that have a match.
    pub fn add_outer(&mut self, pair: [Column; 2]) {
        let has_constant = pair
            .iter()
            .all(|&column| self.of(column).is_some_and(|number| self.is_fixed(number)));
        self.add(&Equality {
            columns: SmallVec::from_slice(&pair),
            has_constant,
        });
    }

    pub(super) fn of(&self, column: Column) -> Option<usize> {
        self.number_of.get(&column).copied()
    }

    /// Whether its columns equal a constant, so that each table is filtered and no join is needed.
    pub(super) fn is_fixed(&self, number: usize) -> bool {
        self.has_constant[number]
    }
}
