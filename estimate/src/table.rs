//! What this crate needs to know of a table that a query reads.

use std::cmp::Ordering;

use smallvec::SmallVec;

use crate::memo::Memo;

/// A column's number in its table. A `usize` named `column` is a column's place in the model.
pub type ColumnNumber = i16;

/// Orders the stored values of a column, or of two.
pub type Comparator<'a> = Box<dyn FnMut(&[u8], &[u8]) -> Ordering + 'a>;

/// A model's column that holds the class of one of the table's linked keys.
pub struct KeyColumn {
    pub column: usize,
    /// The table's columns that make up the key.
    pub numbers: SmallVec<[ColumnNumber; 2]>,
    /// Two key columns share their classes only if this is the same.
    pub generation: i64,
    /// It is the key that the others refer to.
    pub is_referenced: bool,
}

/// Two columns that are equal in the rows that a link joins, far more often than by chance.
#[derive(Debug, Clone, Copy)]
pub struct Agreement {
    /// The model's column of classes for the key that refers to the other table.
    pub key: usize,
    /// As the trained table and the referenced table number them.
    pub own: ColumnNumber,
    pub referenced: ColumnNumber,
    /// Of the joined rows, those in which the two are equal.
    pub share: f64,
    /// That is all of them, or nearly: the key decides the column.
    pub is_carried: bool,
}

/// A model as it serves one table, for one user.
pub trait Table {
    /// The model's column for one of the table's.
    fn column(&self, number: ColumnNumber) -> Option<usize>;

    /// The table's number for a column of the one that was trained, which may be its parent.
    fn own_number(&self, trained_number: ColumnNumber) -> Option<ColumnNumber>;

    /// Whether the user may learn about a column's values, beyond what the query's own clauses
    /// show.
    fn may_read(&self, column: usize) -> bool;

    /// Whether the column may take part in a join along a link. That compares no values, so it is
    /// also allowed under row security that the owner has opened the model to.
    fn may_join(&self, column: usize) -> bool;

    /// `None` if planning may not compare the column's values.
    fn comparator(&self, column: usize) -> Option<Comparator<'_>>;

    fn keys(&self) -> Vec<KeyColumn>;

    fn agreements(&self) -> &[Agreement];

    /// Whether the user could count the rows of the table that a key column refers to.
    fn may_count_target(&self, column: usize) -> bool;

    /// The distinct combinations of sets of columns. It lasts as long as the segments do, since
    /// joins ask for the same counts in every plan.
    fn distinct_counts(&self) -> &Memo<Vec<usize>, f64>;

    /// A query has asked about a column that the model no longer knows, so a refresh would help.
    fn note_wanted(&self, column: usize);
}
