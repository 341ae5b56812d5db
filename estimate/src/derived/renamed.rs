//! A table's model under the column numbers of a subquery's result.

use std::rc::Rc;

use smallvec::smallvec;

use crate::derivation::Derivation;
use crate::filter::Filter;
use crate::memo::Memo;
use crate::table::{Agreement, ColumnNumber, Comparator, KeyColumn, Table};

#[derive(Clone, Copy)]
pub(super) struct Renaming {
    pub outer: ColumnNumber,
    pub inner: ColumnNumber,
}

/// What the model may be asked about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shown {
    Values,
    /// The result has other tables' rows too, so only the keys' classes apply to it.
    KeysOnly,
}

struct Renamed {
    table: Rc<dyn Table>,
    renamings: Vec<Renaming>,
    shown: Shown,
}

/// A filter like `inner` that stands for a result, at its place in the range table above.
pub(super) fn filter(
    inner: &Filter,
    range_index: usize,
    renamings: Vec<Renaming>,
    shown: Shown,
    derivation: Rc<dyn Derivation>,
) -> Filter {
    let table = Rc::new(Renamed {
        table: inner.scan.table.clone(),
        renamings,
        shown,
    });
    let mut filter = inner.clone();
    filter.scan = Rc::new(inner.scan.renamed(range_index, table));
    filter.derivation = Some(derivation);
    filter
}

impl Table for Renamed {
    fn comparator(&self, column: usize) -> Option<Comparator<'_>> {
        self.table.comparator(column)
    }

    fn column(&self, number: ColumnNumber) -> Option<usize> {
        let renaming = self.renamings.iter().find(|each| each.outer == number)?;
        (self.table.column(renaming.inner)).filter(|_| self.shown == Shown::Values)
    }

    fn own_number(&self, trained_number: ColumnNumber) -> Option<ColumnNumber> {
        let inner = self.table.own_number(trained_number)?;
        let renaming = self.renamings.iter().find(|each| each.inner == inner)?;
        Some(renaming.outer)
    }

    fn may_join(&self, column: usize) -> bool {
        self.table.may_join(column)
    }

    fn agreements(&self) -> &[Agreement] {
        self.table.agreements()
    }

    fn may_read(&self, column: usize) -> bool {
        self.table.may_read(column)
    }

    /// Those of one column.
    fn keys(&self) -> Vec<KeyColumn> {
        let mut keys = Vec::new();
        for key in self.table.keys() {
            for renaming in (self.renamings.iter()).filter(|each| key.numbers[..] == [each.inner]) {
                keys.push(KeyColumn {
                    numbers: smallvec![renaming.outer],
                    ..key
                });
            }
        }
        keys
    }

    fn may_count_target(&self, column: usize) -> bool {
        self.table.may_count_target(column)
    }

    fn distinct_counts(&self) -> &Memo<Vec<usize>, f64> {
        self.table.distinct_counts()
    }

    fn note_wanted(&self, column: usize) {
        self.table.note_wanted(column);
    }
}
