//! Checks `code_train`'s arguments, before any row is read.

use code_model::{MAX_BINS, MAX_MODEL_BYTES, MAX_RANK, Method, covering};

use super::expressions;
use super::train::Request;
use crate::catalog::Arguments;
use crate::error::{
    self, DUPLICATE_COLUMN, INVALID_ARGUMENT, NULL_ARGUMENT, PAST_LIMIT, UNDEFINED_COLUMN,
};
use crate::pg::attribute::{self, Attribute};
use crate::pg::relation::Relation;
use crate::pg::value::Value;
use crate::pg::{Attno, relation, text};

const MIN_MODEL_BYTES: i64 = 8 << 10;
const MAX_COLUMNS: i64 = 1600;

/// `values` are the arguments after the relation, in their declared order.
pub fn parse(relation: &Relation, values: &[Value]) -> Request {
    let [
        columns,
        max_size,
        block_size,
        cover,
        merged,
        pinned,
        blocks,
        rank,
        bins,
        method,
        sample_rows,
        later @ ..,
    ] = values
    else {
        panic!("code_train is declared with other arguments");
    };
    // Until the extension is updated, the function lacks these.
    let [expressions, read_rows] = [0, 1].map(|index| later.get(index).unwrap_or(&Value::Null));
    let names = Names { relation };
    let arguments = Arguments {
        columns: columns
            .array()
            .map(|columns| names.list("columns", columns.iter().map(Value::text))),
        max_bytes: max_bytes(max_size),
        block_size: bounded("block_size", block_size, MAX_COLUMNS),
        cover: bounded("cover", cover, MAX_COLUMNS),
        merged: names.lists("merged", merged).unwrap_or_default(),
        pinned: (pinned.array().filter(|pinned| !pinned.is_empty()))
            .map_or_else(Vec::new, |pinned| {
                names.list("pinned", pinned.iter().map(Value::text))
            }),
        blocks: names.lists("blocks", blocks),
        rank: bounded("rank", rank, MAX_RANK as i64),
        bins: bounded("bins", bins, MAX_BINS as i64),
        method: match method.text().unwrap_or("split") {
            "split" => Method::Split,
            "als" => Method::Als,
            other => error::raise(
                INVALID_ARGUMENT,
                format!("unknown method \"{other}\""),
                "Use 'split' or 'als'.",
            ),
        },
        sample_rows: bounded("sample_rows", sample_rows, i64::MAX).map(|rows| rows as u64),
        read_rows: bounded("read_rows", read_rows, i64::MAX).map(|rows| rows as u64),
    };
    check_design(&arguments, &names);
    Request {
        arguments,
        expressions: Some(expressions::given(
            relation,
            expressions.array().unwrap_or_default(),
        )),
    }
}

/// What `code_train` does with no argument but `max_size`.
pub fn plain(max_bytes: Option<usize>) -> Request {
    let default = self::max_bytes(&Value::Null);
    let arguments = Arguments {
        max_bytes: max_bytes.map_or(default, |bytes| bytes.min(default)),
        ..Arguments::default()
    };
    Request {
        arguments,
        expressions: Some(Vec::new()),
    }
}

/// The numbers of the columns that an argument names.
pub fn column_list(relation: &Relation, argument: &str, names: &[Value]) -> Vec<Attno> {
    Names { relation }.list(argument, names.iter().map(Value::text))
}

fn max_bytes(size: &Value) -> usize {
    let size = size.text().unwrap_or("16MB");
    let bytes = text::size_bytes(size);
    if !(MIN_MODEL_BYTES..=MAX_MODEL_BYTES as i64).contains(&bytes) {
        error::raise(
            INVALID_ARGUMENT,
            format!("max_size \"{size}\" is out of range"),
            format!(
                "Use a size from {}kB to {}MB.",
                MIN_MODEL_BYTES >> 10,
                MAX_MODEL_BYTES >> 20
            ),
        );
    }
    bytes as usize
}

fn bounded(name: &str, value: &Value, max: i64) -> Option<usize> {
    let value = value.int()?;
    if !(1..=max).contains(&value) {
        let range = if max == i64::MAX {
            "1 or more".to_owned()
        } else {
            format!("1 to {max}")
        };
        error::raise(
            INVALID_ARGUMENT,
            format!("{name} {value} is out of range"),
            format!("Use {range}, or NULL to have it chosen."),
        );
    }
    Some(value as usize)
}

fn check_design(arguments: &Arguments<Attno>, names: &Names) {
    let Arguments {
        block_size,
        cover,
        merged,
        pinned,
        blocks,
        ..
    } = arguments;
    if let Some(blocks) = blocks {
        let conflicts = [
            ("block_size", block_size.is_some()),
            ("cover", cover.is_some()),
            ("merged", !merged.is_empty()),
        ];
        if let Some((name, _)) = conflicts.iter().find(|(_, is_given)| *is_given) {
            error::raise(
                INVALID_ARGUMENT,
                format!("blocks and {name} cannot be used together"),
                "Give either the blocks, or the arguments from which they are constructed.",
            );
        }
        if !(1..=covering::MAX_BLOCKS).contains(&blocks.len()) {
            error::raise(
                if blocks.is_empty() {
                    INVALID_ARGUMENT
                } else {
                    PAST_LIMIT
                },
                format!("blocks lists {} blocks", blocks.len()),
                format!("List 1 to {} blocks.", covering::MAX_BLOCKS),
            );
        }
    }
    if let (Some(block_size), Some(cover)) = (block_size, cover)
        && cover > block_size
    {
        error::raise(
            INVALID_ARGUMENT,
            format!("cover {cover} is greater than block_size {block_size}"),
            "Every set of \"cover\" columns must fit in one block.",
        );
    }
    if let Some(column) = repeated(merged.iter().flatten().chain(pinned)) {
        error::raise(
            INVALID_ARGUMENT,
            format!(
                "column \"{}\" is merged or pinned more than once",
                names.of(column)
            ),
            "A column can be in one merged group, or be pinned.",
        );
    }
}

fn repeated<'a>(columns: impl IntoIterator<Item = &'a Attno>) -> Option<Attno> {
    let mut seen = rustc_hash::FxHashSet::default();
    columns
        .into_iter()
        .copied()
        .find(|&column| !seen.insert(column))
}

struct Names<'a> {
    relation: &'a Relation,
}

impl Names<'_> {
    fn of(&self, column: Attno) -> String {
        Attribute::find(self.relation.oid(), column).map_or_else(String::new, |a| a.name())
    }

    fn list<'n>(&self, argument: &str, names: impl Iterator<Item = Option<&'n str>>) -> Vec<Attno> {
        let relation = self.relation.oid();
        let find = |name: Option<&str>| {
            let Some(name) = name else {
                error::raise(
                    NULL_ARGUMENT,
                    format!("{argument} contains a null"),
                    "List column names only.",
                );
            };
            attribute::number_of(relation, name).unwrap_or_else(|| {
                let table = relation::name(relation).unwrap_or_default();
                error::raise(
                    UNDEFINED_COLUMN,
                    format!("column \"{name}\" of relation \"{table}\" does not exist"),
                    format!(
                        "In {argument}, write each name as it is stored, with no identifier quotes."
                    ),
                )
            })
        };
        let columns: Vec<Attno> = names.map(find).collect();
        if columns.is_empty() {
            error::raise(
                INVALID_ARGUMENT,
                format!("{argument} has an empty list"),
                "Name at least one column.",
            );
        }
        if let Some(column) = repeated(&columns) {
            let message = format!("column \"{}\" appears twice in {argument}", self.of(column));
            error::raise(DUPLICATE_COLUMN, message, "Name each column once.");
        }
        columns
    }

    fn lists(&self, argument: &str, json: &Value) -> Option<Vec<Vec<Attno>>> {
        let json = json.text()?;
        let Ok(lists) = serde_json::from_str::<Vec<Vec<String>>>(json) else {
            error::raise(
                INVALID_ARGUMENT,
                format!(
                    "{argument} is not an array of arrays of column names: {}",
                    text::abridged(json)
                ),
                "For example: '[[\"a\", \"b\"], [\"c\", \"d\"]]'.",
            );
        };
        let list =
            |names: &Vec<String>| self.list(argument, names.iter().map(|name| Some(name.as_str())));
        Some(lists.iter().map(list).collect())
    }
}
