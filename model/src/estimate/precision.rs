//! How far an estimate can be trusted.

/// The more trustworthy is the lesser, so a result has the greatest among its parts'.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Precision {
    /// The rows were counted: by an exact block, by a column's own distribution, or from kept cells.
    /// A constant inside an interval takes a share of its rows.
    Counted,
    /// The columns that were asked about share a decomposition. Most often one holds them all;
    /// otherwise several were fused.
    Fitted,
    /// A part was taken to be independent of the rest, since the model does not relate them.
    Independent,
    /// No model knows a part, so the database's own estimate stands in for it.
    Guessed,
}
