//! Which columns a model gets, and in which order.

use super::discovery::{Discovery, Found};
use super::key_classes::{Classes, Classified};
use crate::catalog::Arguments;
use crate::columns::{Container, Derivation, Derived, ModelColumn, ModelledAttribute};
use crate::error;
use crate::error::INVALID_ARGUMENT;
use crate::pg::Attno;
use crate::pg::attribute::Attribute;
use crate::pg::relation::Relation;

/// The most columns that derived ones may bring a block to, and the most of those in and beside blocks.
const BLOCK_WIDTH: usize = 56;
const MAX_IN_BLOCKS: usize = 32;
const MAX_ASIDE: usize = 48;
/// A model gets one column that nobody asked for with each so many of its bytes.
const BYTES_PER_COLUMN: usize = 32 << 10;

pub struct Layout {
    pub columns: Vec<ModelColumn>,
    /// How many of the last are side columns.
    pub side_columns: usize,
    /// The columns of key classes, each with what gives its values.
    pub classes: Vec<Classes>,
}

/// How many columns a model of `bytes` has room for beside those that the user asked for.
pub fn spare_columns(bytes: usize) -> usize {
    bytes / BYTES_PER_COLUMN
}

/// The relation's columns that the arguments allow.
pub fn chosen_attributes(relation: &Relation, arguments: &Arguments<Attno>) -> Vec<Attribute> {
    let mut attributes = relation.attributes();
    attributes.retain(|a| {
        arguments
            .columns
            .as_ref()
            .is_none_or(|wanted| wanted.contains(&a.number))
    });
    attributes
}

/// Those of `chosen` that have an order.
pub fn modelled_attributes(chosen: &[Attribute]) -> Vec<ModelledAttribute> {
    let column = |attribute: &Attribute| {
        let left_out = |reason: &String| {
            if Container::of(attribute).is_none() {
                let message = format!("column \"{}\" is left out: {reason}", attribute.name());
                error::notice(message, "PostgreSQL estimates its clauses as before.");
            }
        };
        ModelledAttribute::new(attribute.clone())
            .inspect_err(left_out)
            .ok()
    };
    chosen.iter().filter_map(column).collect()
}

pub struct Parts {
    pub attributes: Vec<ModelledAttribute>,
    pub expressions: Vec<Derived>,
    pub classified: Vec<Classified>,
    pub discovery: Discovery,
    pub has_partitions: bool,
    /// For the columns of `discovery`.
    pub spare_columns: usize,
}

impl Layout {
    /// A design of the user's keeps its blocks as they are, so derived columns then go beside them.
    pub fn new(parts: Parts, arguments: &Arguments<Attno>) -> Self {
        let is_own_design = arguments.block_size.is_some()
            || arguments.cover.is_some()
            || arguments.blocks.is_some();
        let Discovery {
            mut roots,
            mut columns,
            mut unique_containers,
        } = parts.discovery;
        if roots.len() >= parts.spare_columns {
            roots.clear();
            columns.retain(|found| found.derived.derivation == Derivation::Comparison);
        }
        columns.truncate(parts.spare_columns - roots.len());
        let is_named = |number: &Attno| {
            arguments
                .merged
                .iter()
                .flatten()
                .chain(&arguments.pinned)
                .any(|named| named == number)
        };
        unique_containers.retain(|number| {
            !is_own_design && !roots.is_empty() && !is_named(number) && parts.attributes.len() > 1
        });
        unique_containers.truncate(parts.attributes.len().saturating_sub(1));

        let (aside, attributes): (Vec<_>, Vec<_>) = (parts.attributes.into_iter())
            .partition(|own| unique_containers.contains(&own.attribute.number));
        let mut in_blocks: Vec<ModelColumn> =
            attributes.into_iter().map(ModelColumn::Attribute).collect();
        let mut aside: Vec<ModelColumn> = aside.into_iter().map(ModelColumn::Attribute).collect();
        in_blocks.extend(parts.has_partitions.then_some(ModelColumn::Partition));

        let mut readers = Vec::new();
        let mut asked_for = parts.expressions;
        for Classified {
            derived,
            referenced,
            counter,
            is_unique,
        } in parts.classified
        {
            asked_for.push(derived);
            readers.push((referenced, counter, is_unique));
        }
        (if is_own_design {
            &mut aside
        } else {
            &mut in_blocks
        })
        .extend(asked_for.into_iter().map(ModelColumn::Derived));
        let widest = if is_own_design {
            0
        } else {
            BLOCK_WIDTH.min(in_blocks.len() + MAX_IN_BLOCKS)
        };
        let most_aside = aside.len() + roots.len() + MAX_ASIDE;
        for Found { derived, is_aside } in roots.into_iter().chain(columns) {
            if !is_aside && in_blocks.len() < widest {
                in_blocks.push(ModelColumn::Derived(derived));
            } else if aside.len() < most_aside {
                aside.push(ModelColumn::Derived(derived));
            }
        }

        // A table of only `json` may have no path that earns a place, and a block needs a column.
        if in_blocks.is_empty() && !aside.is_empty() {
            in_blocks.push(aside.remove(0));
        }
        let side_columns = aside.len();
        let columns: Vec<ModelColumn> = in_blocks.into_iter().chain(aside).collect();
        let is_class = |&column: &usize| {
            columns[column]
                .derived()
                .is_some_and(|derived| derived.key_class().is_some())
        };
        let classes = ((0..columns.len()).filter(is_class).zip(readers))
            .map(|(column, (referenced, counter, is_unique))| Classes {
                column,
                referenced,
                counter,
                is_unique,
            })
            .collect();
        Self {
            columns,
            side_columns,
            classes,
        }
    }

    pub fn check_not_empty(&self, relation: &Relation) {
        if self.columns.iter().all(ModelColumn::is_partition) {
            let message = format!("\"{}\" has no column to model", relation.name());
            error::raise(
                INVALID_ARGUMENT,
                message,
                "A column's type needs a default btree operator class.",
            );
        }
    }

    /// The column that stands for one of the relation's in the stored arguments. A `json` column has
    /// only derived ones.
    pub fn position_of(&self, number: Attno) -> Option<usize> {
        let is_own = |column: &ModelColumn| match column {
            ModelColumn::Derived(derived) => {
                derived.derivation.is_root_of_container()
                    && Container::of(&derived.inputs[0]) == Some(Container::Json)
            }
            _ => true,
        };
        (self.columns.iter()).position(|column| {
            is_own(column) && matches!(column.inputs(), [only] if only.number == number)
        })
    }
}

/// Raises an error if the design names a column that the model will not hold.
pub fn check_modelled(relation: &Relation, arguments: &Arguments<Attno>, modelled: &[Attno]) {
    let lists = arguments
        .merged
        .iter()
        .chain(arguments.blocks.iter().flatten());
    if let Some(&column) = lists
        .flatten()
        .chain(&arguments.pinned)
        .find(|c| !modelled.contains(c))
    {
        error::raise(
            INVALID_ARGUMENT,
            format!(
                "column \"{}\" is in the design but not in the model",
                Attribute::find(relation.oid(), column).map_or_else(String::new, |a| a.name())
            ),
            "Add it to \"columns\" if its type can be modelled, or take it out of the design.",
        );
    }
}
