//! `UNION`, `INTERSECT` and `EXCEPT`. Their branches have different models, but a key's classes are
//! an axis that all share.

use std::rc::Rc;

use code_model::Precision;

use super::keys;
use super::renamed::{self, Renaming, Shown};
use crate::by_class::ByClass;
use crate::derivation::{Derivation, KeyRows};
use crate::estimate::Estimate;
use crate::join::{Column, Key};
use crate::memo::Memo;
use crate::relation::{Derived, Relation};
use crate::table::ColumnNumber;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SetOperation {
    UnionAll,
    Union,
    Intersect,
    Except,
}

struct Combined {
    operation: SetOperation,
    range_index: usize,
    branches: Vec<Relation>,
    nesting: usize,
    /// `None` while that is being found out.
    rows: Option<f64>,
    key_rows: Memo<(ColumnNumber, i64), Option<Rc<KeyRows>>>,
}

/// The result and each of the `branches` have so many `columns`, and are at `range_index`. It has
/// `rows`, unless it is a set of keys, which the models can count.
pub fn combine(
    operation: SetOperation,
    branches: Vec<Relation>,
    range_index: usize,
    columns: usize,
    rows: f64,
) -> Relation {
    let precision = branches.iter().map(|branch| branch.rows().precision).max();
    let mut combined = Combined {
        operation,
        range_index,
        nesting: branches.iter().map(Relation::nesting).max().unwrap_or(0) + 1,
        branches,
        rows: None,
        key_rows: Memo::default(),
    };
    let is_set_of_keys = operation != SetOperation::UnionAll && columns == 1;
    let counted = is_set_of_keys.then(|| combined.distinct(&[1])).flatten();
    let rows = Estimate {
        value: counted.unwrap_or(rows),
        precision: precision.unwrap_or(Precision::Guessed),
    };
    (combined.rows, combined.key_rows) = (Some(rows.whole()), Memo::default());

    let combined = Rc::new(combined);
    let of_column = |number: ColumnNumber| {
        let inner = combined
            .branches
            .first()?
            .filter_with(combined.column(number))?;
        let renamings = vec![Renaming {
            outer: number,
            inner: number,
        }];
        let filter = renamed::filter(
            inner,
            range_index,
            renamings,
            Shown::KeysOnly,
            combined.clone(),
        );
        Some(Rc::new(filter.with_rows(rows.value)))
    };
    let filters = (1..).take(columns).filter_map(of_column).collect();
    Relation::Derived(Rc::new(Derived { rows, filters }))
}

impl Combined {
    fn column(&self, number: ColumnNumber) -> Column {
        Column {
            table: self.range_index,
            number,
        }
    }

    fn keys_of(&self, branch: usize, number: ColumnNumber) -> impl Iterator<Item = Key> {
        let keys = keys::keys_on(&self.branches[branch], self.column(number));
        keys.filter(Key::may_know_target)
    }

    /// Within a class, the branches are taken to have their keys independently.
    fn combine(&self, number: ColumnNumber, generation: i64) -> Option<KeyRows> {
        let of_branch = |branch: usize| {
            let key = (self.keys_of(branch, number)).find(|key| key.generation == generation)?;
            let rows = key.derived.clone()?;
            Some((keys::share_of_keys(&key, &rows.keys), rows))
        };
        let (mut present, first) = of_branch(0)?;
        let KeyRows { mut rows, mut keys } = (*first).clone();
        for branch in 1..self.branches.len() {
            let (also_present, other) = of_branch(branch)?;
            let in_both = keys.combined(&also_present, |keys, share| keys * share);
            match self.operation {
                SetOperation::UnionAll | SetOperation::Union => {
                    let new = (other.keys).combined(&present, |keys, share| keys * (1.0 - share));
                    keys = keys.combined(&new, |keys, new| keys + new);
                    keys.null = keys.null.min(1.0);
                    rows = rows.combined(&other.rows, |rows, more| rows + more);
                    present = present.combined(&also_present, |a, b| a + b - a * b);
                }
                SetOperation::Intersect => keys = in_both,
                SetOperation::Except => keys = keys.combined(&in_both, |keys, both| keys - both),
            }
        }
        let shape: &ByClass = match self.operation {
            SetOperation::UnionAll => &rows,
            _ => &keys,
        };
        let rows = self
            .rows
            .map_or(Some(shape.clone()), |rows| shape.with_total(rows))?;
        Some(KeyRows {
            keys: keys.combined(&rows, f64::min),
            rows,
        })
    }
}

impl Derivation for Combined {
    fn key_rows(&self, number: ColumnNumber, generation: i64) -> Option<Rc<KeyRows>> {
        let combine = || self.combine(number, generation).map(Rc::new);
        self.key_rows.get((number, generation), combine)
    }

    fn distinct(&self, numbers: &[ColumnNumber]) -> Option<f64> {
        let &[number] = numbers else {
            return None;
        };
        let mut keys = self.keys_of(0, number);
        Some(
            keys.find_map(|key| self.key_rows(number, key.generation))?
                .keys
                .total(),
        )
    }

    fn nesting(&self) -> usize {
        self.nesting
    }

    fn is_grouped(&self) -> bool {
        self.operation != SetOperation::UnionAll
    }

    fn is_extreme(&self, _: ColumnNumber) -> bool {
        false
    }
}
