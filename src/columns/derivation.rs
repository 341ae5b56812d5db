//! How a derived column's value follows from a row.
//!
//! These are stored as JSON, so a variant or a field must keep its meaning.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use super::document;
use super::order::Comparator;
use crate::pg::text;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Derivation {
    /// The value at some keys of a document, as `document::encode` gives it. With no keys, it also
    /// stands for the document's tally.
    Path {
        keys: Vec<String>,
        is_numeric: bool,
    },
    /// An array's number of elements. It also stands for the array's tally.
    Length,
    /// Whether an array, or an array in a document, holds an element. `label` says which.
    Holds {
        item: u64,
        label: String,
    },
    /// Whether an array has an element with no column of its own.
    HoldsOther,
    /// A [`Sign`].
    Comparison,
    Expression(Expression),
    KeyClass(KeyClass),
    /// Of the `tsvector` or range that is its input, or else of the model's expression with this SQL.
    Part {
        expression: Option<String>,
        part: Part,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Part {
    /// It also stands for the tally of the vocabulary: see [`super::words`].
    WordCount,
    /// Whether any word has a position. It also stands for the tally of the words' usage.
    HasPositions,
    HasWord {
        item: u64,
        word: String,
    },
    /// These are of a range's [`super::Span`].
    First,
    Last,
    Length,
}

impl Part {
    pub fn is_of_range(&self) -> bool {
        matches!(self, Self::First | Self::Last | Self::Length)
    }

    fn describe(&self, whole: &str) -> String {
        match self {
            Self::WordCount => format!("length({whole})"),
            Self::HasPositions => format!("(positions in {whole})"),
            Self::HasWord { word, .. } => format!("{whole} @@ {}", text::quote_literal(word)),
            Self::First => format!("(start of {whole})"),
            Self::Last => format!("(end of {whole})"),
            Self::Length => format!("(length of {whole})"),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Expression {
    /// For a `search_path` of `pg_catalog`.
    pub sql: String,
    /// The names that its inputs had then.
    pub names: Vec<String>,
    /// Both are built in, so a restore keeps their OIDs.
    pub type_id: u32,
    pub collation: u32,
    /// The user asked for it. Others come from the schema, and go with it.
    pub is_given: bool,
}

/// The inputs are in the order of the referenced columns.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyClass {
    /// When the classes were made. Two columns can be joined only if this is the same.
    pub generation: i64,
    /// The inputs are the referenced key itself.
    pub is_referenced: bool,
    /// Its link was removed.
    pub is_retired: bool,
}

/// How one column compares with another. The derived value is NULL if both are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sign {
    Less,
    Equal,
    Greater,
    FirstIsNull,
    SecondIsNull,
}

impl Sign {
    #[inline]
    pub fn of(a: Option<&[u8]>, b: Option<&[u8]>, comparator: &mut Comparator) -> Option<Self> {
        Some(match (a, b) {
            (None, None) => return None,
            (None, _) => Self::FirstIsNull,
            (_, None) => Self::SecondIsNull,
            (Some(a), Some(b)) => comparator.compare(a, b).into(),
        })
    }
}

impl From<Ordering> for Sign {
    fn from(ordering: Ordering) -> Self {
        match ordering {
            Ordering::Less => Self::Less,
            Ordering::Equal => Self::Equal,
            Ordering::Greater => Self::Greater,
        }
    }
}

impl Derivation {
    pub fn has_tally(&self) -> bool {
        match self {
            Self::Length => true,
            Self::Path { keys, .. } => keys.is_empty(),
            Self::Part { part, .. } => matches!(part, Part::WordCount | Part::HasPositions),
            _ => false,
        }
    }

    /// Whether it stands for the tally of the document or array that is its input.
    pub fn is_root_of_container(&self) -> bool {
        self.has_tally() && !matches!(self, Self::Part { .. })
    }

    /// As SQL where there is some, given the inputs' quoted names.
    pub fn describe(&self, inputs: &[String]) -> String {
        let first = inputs.first().map_or("", String::as_str);
        match self {
            Self::Path { keys, .. } if keys.is_empty() => format!("(type of {first})"),
            Self::Path { keys, .. } => document::describe(first, keys),
            Self::Length => format!("cardinality({first})"),
            Self::Holds { label, .. } => format!("{first} @> {}", text::quote_literal(label)),
            Self::HoldsOther => format!("(other elements of {first})"),
            Self::Comparison => inputs.join(" < "),
            Self::Expression(expression) => expression.sql.clone(),
            Self::KeyClass(_) => format!("(class of {})", inputs.join(", ")),
            Self::Part { expression, part } => {
                part.describe(expression.as_deref().unwrap_or(first))
            }
        }
    }
}
