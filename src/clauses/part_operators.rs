//! Recognises the operators that look into a `tsvector` or a range.

use code_estimate::Reason;
use pgrx::pg_sys as oids;

use super::comparison::{Comparison, Comparisons};
use super::containment::Outcome;
use super::operand::Columns;
use super::parts::Parts;
use super::ranges::{self, Relation};
use super::text_search;
use crate::columns::SpanReader;
use crate::pg::expr::Expr;
use crate::pg::planner::Root;
use crate::pg::types;

/// What is asked of the side that reads the table.
enum Question {
    Matches,
    ContainsElement,
    IsRelated(Relation),
}

impl Question {
    fn of(comparison: Comparison) -> Option<Self> {
        let function = types::operator_function(comparison.operation.operator).to_u32();
        Some(match (function, comparison.commuted) {
            (oids::F_TS_MATCH_VQ, false) | (oids::F_TS_MATCH_QV, true) => Self::Matches,
            (oids::F_RANGE_CONTAINS_ELEM, false) | (oids::F_ELEM_CONTAINED_BY_RANGE, true) => {
                Self::ContainsElement
            }
            (oids::F_RANGE_CONTAINS, false) | (oids::F_RANGE_CONTAINED_BY, true) => {
                Self::IsRelated(Relation::Contains)
            }
            (oids::F_RANGE_CONTAINS, true) | (oids::F_RANGE_CONTAINED_BY, false) => {
                Self::IsRelated(Relation::LiesWithin)
            }
            (oids::F_RANGE_OVERLAPS, _) => Self::IsRelated(Relation::Overlaps),
            _ => return None,
        })
    }
}

/// If the operator is one of those: its rows, and whether the model stores all the values of `side`.
pub fn compare(
    root: Root,
    columns: Columns,
    comparisons: &Comparisons,
    side: Expr,
    comparison: Comparison,
) -> Option<(Result<Outcome, Reason>, bool)> {
    if !columns.binding.loaded.has_parts {
        return None;
    }
    let question = Question::of(comparison)?;
    let parts = Parts::of(columns, side)?;
    let spans = || SpanReader::of(types::base_type(side.type_id())).ok_or(Reason::Unsupported);
    let found = comparisons
        .constants(root, comparison)
        .and_then(|constants| {
            let Some(constant) = constants.values.first() else {
                return Ok(Outcome::always_null());
            };
            match question {
                Question::Matches => text_search::matching(&parts, &constant.bytes),
                Question::ContainsElement => {
                    let span = spans()?.of_element(&constant.bytes);
                    ranges::related(&parts, Relation::Contains, span)
                }
                Question::IsRelated(relation) => {
                    ranges::related(&parts, relation, spans()?.of_range(&constant.bytes))
                }
            }
        });
    Some((found, parts.is_verbatim()))
}
