//! Predicates as sums of conjunctions.

use smallvec::{SmallVec, smallvec};

use crate::columns::{ValueRange, ValueSet};
use crate::model::Model;

/// The most conjunctions that one estimate evaluates.
pub const MAX_BOXES: usize = 32;

/// Chances are numbered like columns, from here on.
pub(super) const FIRST_CHANCE: usize = 1 << 32;

/// At most one non-empty set for each column.
type Conjunction = SmallVec<[(usize, ValueSet); 1]>;
type Boxes = SmallVec<[Conjunction; 1]>;

/// A set of rows, as boxes that do not overlap. Its size is the sum of theirs.
#[derive(Debug, Clone, PartialEq)]
pub struct Region(Boxes);

impl Region {
    pub fn everything() -> Self {
        Self(smallvec![Conjunction::new()])
    }

    pub fn nothing() -> Self {
        Self(Boxes::new())
    }

    pub fn column(column: usize, values: ValueSet) -> Self {
        match values.is_empty() {
            true => Self::nothing(),
            false => Self(smallvec![smallvec![(column, values)]]),
        }
    }

    /// A share of the rows that is independent of every column. Chances with the same `id` and
    /// `share` are the same rows, and those with different ids are independent.
    pub fn chance(id: u32, share: f64) -> Self {
        match share {
            1.0.. => Self::everything(),
            _ if share > 0.0 => Self::column(
                FIRST_CHANCE + id as usize,
                ValueRange::inside(1, share).less().into(),
            ),
            _ => Self::nothing(),
        }
    }

    pub fn is_nothing(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it is at most one conjunction.
    pub fn is_box(&self) -> bool {
        self.0.len() <= 1
    }

    /// The values of `column` that some row of the region may have. `None` stands for all.
    pub fn values_of(&self, column: usize) -> Option<ValueSet> {
        self.0
            .iter()
            .try_fold(ValueSet::default(), |all, conjunction| {
                Some(all.union(&conjunction.iter().find(|(own, _)| *own == column)?.1))
            })
    }

    /// Whether it takes each bin whole or not at all. Only then does a block know where its rows
    /// lie: a value that shares a bin is taken to behave as that bin does.
    pub fn is_of_whole_bins(&self, model: &Model) -> bool {
        self.0.iter().flatten().all(|(column, values)| {
            (model.columns.get(*column)).is_some_and(|column| values.is_of_whole_bins(column))
        })
    }

    pub(crate) fn boxes(&self) -> impl ExactSizeIterator<Item = &[(usize, ValueSet)]> {
        self.0.iter().map(Conjunction::as_slice)
    }

    /// The column and its values, if the region restricts exactly one.
    pub fn as_column(&self) -> Option<(usize, &ValueSet)> {
        match self.0.as_slice() {
            [only] if only.len() == 1 && only[0].0 < FIRST_CHANCE => Some((only[0].0, &only[0].1)),
            _ => None,
        }
    }

    /// Intersects with `other`, unless that takes more than [`MAX_BOXES`].
    #[must_use]
    pub fn and(&mut self, other: &Self) -> bool {
        if let [only] = other.0.as_slice() {
            self.0.retain_mut(|own| intersect(own, only));
            return true;
        }
        let pairs = (self.0.iter()).flat_map(|own| other.0.iter().map(move |theirs| (own, theirs)));
        let common = pairs.filter_map(|(own, theirs)| {
            let mut common = own.clone();
            intersect(&mut common, theirs).then_some(common)
        });
        let boxes = common.take(MAX_BOXES + 1).collect();
        self.replace(boxes)
    }

    /// Unites with `other`, unless that takes more than [`MAX_BOXES`].
    #[must_use]
    pub fn or(&mut self, other: &Self) -> bool {
        if let (Some((column, own)), Some((same, theirs))) = (self.as_column(), other.as_column())
            && column == same
        {
            *self = Self::column(column, own.union(theirs));
            return true;
        }
        let added = other.without(self);
        added.is_some_and(|added| self.replace(self.0.iter().cloned().chain(added).collect()))
    }

    /// Every other row, unless that takes more than [`MAX_BOXES`].
    pub fn complement(&self) -> Option<Self> {
        Self::everything().without(self).map(Self)
    }

    fn without(&self, other: &Self) -> Option<Boxes> {
        other.0.iter().try_fold(self.0.clone(), |left, removed| {
            let left: Boxes = left
                .into_iter()
                .flat_map(|own| subtract(own, removed))
                .collect();
            (left.len() <= MAX_BOXES).then_some(left)
        })
    }

    fn replace(&mut self, boxes: Boxes) -> bool {
        let fits = boxes.len() <= MAX_BOXES;
        if fits {
            self.0 = boxes;
        }
        fits
    }
}

/// Intersects `own` with `other`. Returns false if the result is empty.
fn intersect(own: &mut Conjunction, other: &[(usize, ValueSet)]) -> bool {
    for (column, values) in other {
        match own.iter_mut().find(|(own, _)| own == column) {
            Some((_, own)) => *own = own.intersection(values),
            None => {
                // A second filter usually means more, so allocate once for eight.
                own.reserve(if own.len() == 1 { 7 } else { 1 });
                own.push((*column, values.clone()));
            }
        }
    }
    own.iter().all(|(_, values)| !values.is_empty())
}

/// `a` without `b`: the rows that fail b's first filter, those that pass it and fail the second...
fn subtract(a: Conjunction, b: &Conjunction) -> Boxes {
    let mut pieces = Boxes::new();
    let mut passing = a.clone();
    for filter in b {
        let mut failing = passing.clone();
        if intersect(&mut failing, &[(filter.0, filter.1.complement())]) {
            pieces.push(failing);
        }
        if !intersect(&mut passing, std::slice::from_ref(filter)) {
            return smallvec![a];
        }
    }
    pieces
}
