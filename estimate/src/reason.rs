//! Why a clause, a table or a join is left to PostgreSQL.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    // Of a table.
    NoModel,
    NoSharedModel,
    NotATable,
    TableSample,
    ProvenEmpty,
    Stale,
    TooFewRows,
    Unreadable,
    RemoteEstimate,
    RowSecurity,
    NoPrivilege,
    UniqueLookup,
    SmallIndexScan,

    // Of a clause.
    NotOnThisTable,
    NotLeakproof,
    Unsupported,
    NotCalled,
    NotConstant(Comparand),
    NotModelled,
    ValuesIncomplete,
    TooLarge,
    TooSlow,
    Failed,
    ConstantFailed,
    Unseen,
    Drifted,
    Contradicted,
    OppositeBound,

    // Of a join.
    JoinsAreOff,
    GroupsAreOff,
    NoJoinClause,
    EmptySide,
    FixedKey,
    NothingEquated,
    NoJoinEstimate,
    SizedByAnother,
    NotOffered,
}

/// What stands where a model needs a constant. It only explains: planning treats all alike.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Comparand {
    /// A parameter, a subquery's result or a column of an outer query.
    RunTimeValue,
    Volatile,
    /// It is constant, but planning may not compute it.
    Uncomputed,
    /// Another of the table's columns, in a way that the model cannot answer.
    Column,
    /// As in `1 < ANY (column)`.
    Elements,
}

impl Comparand {
    fn describe(self) -> &'static str {
        match self {
            Self::RunTimeValue => "it needs a value that is not known until the query runs",
            Self::Volatile => "it compares with a volatile expression",
            Self::Uncomputed => "it compares with an expression that planning does not compute",
            Self::Column => "unsupported comparison between columns",
            Self::Elements => "unsupported comparison with the elements of an array column",
        }
    }
}

impl Reason {
    pub fn describe(self) -> &'static str {
        match self {
            Self::NoModel => "no valid model holds this table's rows",
            Self::NoSharedModel => "no one model holds all its partitions or children",
            Self::NotATable => "it is a function's or a subquery's column that no model knows",
            Self::TableSample => "TABLESAMPLE is not estimated",
            Self::ProvenEmpty => "PostgreSQL has proved it empty",
            Self::Stale => "the model is stale",
            Self::TooFewRows => "training read too few of this table's rows",
            Self::Unreadable => "the table could not be checked for changes",
            Self::RemoteEstimate => "use_remote_estimate is on",
            Self::RowSecurity => "row security is in force",
            Self::NoPrivilege => "no privilege to select the column from the trained relation",
            Self::UniqueLookup => "unique keys find every row, so no estimate is needed",
            Self::SmallIndexScan => "an index finds a few rows, so no estimate is needed",
            Self::NotOnThisTable => "it does not filter this table's rows by themselves",
            Self::NotLeakproof => "not leakproof, and row security is in force",
            Self::Unsupported => "unsupported expression",
            Self::NotCalled => "it needs a function that planning does not call",
            Self::NotConstant(comparand) => comparand.describe(),
            Self::NotModelled => "the column is not in the model",
            Self::ValuesIncomplete => "unsupported unless the model stores all the column's values",
            Self::TooLarge => "too many alternatives or values",
            Self::TooSlow => "it takes too long on the stored values",
            Self::Failed => "it failed on a stored value",
            Self::ConstantFailed => "computing the value that it compares with raised an error",
            Self::Unseen => "the table has changed, and the model never saw the value",
            Self::Drifted => "the column has drifted from the model",
            Self::Contradicted => "a newer ANALYZE disagrees with the model about these values",
            Self::OppositeBound => "it pairs with a bound that PostgreSQL estimates",
            Self::JoinsAreOff => "code.enable_joins is off",
            Self::GroupsAreOff => "it follows no usable link, and code.enable_groups is off",
            Self::NoJoinClause => "no clause joins its two sides, so their rows are multiplied",
            Self::EmptySide => "PostgreSQL has proved one side empty",
            Self::FixedKey => {
                "both sides are filtered to one value of the key, so their rows are multiplied"
            }
            Self::NothingEquated => "it joins on something other than two equal columns",
            Self::NoJoinEstimate => "the models give no estimate for its equalities",
            Self::SizedByAnother => "another extension has set its size",
            Self::NotOffered => "PostgreSQL did not offer this join to extensions",
        }
    }
}
