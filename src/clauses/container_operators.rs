//! Recognises the operators that look into a document or an array.

use std::cmp::Ordering;

use code_estimate::{Precision, Reason};
use code_model::Region;
use pgrx::pg_sys as oids;

use super::comparison::{Comparison, Comparisons};
use super::containment::{Contents, Outcome};
use super::operand::Columns;
use super::ordered::Ordered;
use super::paths::{self, DocumentPath};
use crate::columns::{self, Container};
use crate::pg::expr::{Constant, Expr};
use crate::pg::jsonb::Json;
use crate::pg::planner::Root;
use crate::pg::types::Btree;
use crate::pg::{Oid, datum, types};

/// A path that has no column, in a document whose values are not all stored.
pub fn rare_path<'a>(columns: Columns<'a>, expr: Expr) -> Option<(Contents<'a>, DocumentPath)> {
    let path = DocumentPath::of(expr)
        .filter(|path| path.depth > 0 && path.is_tallied() && columns.leaf(expr).is_none())?;
    Some((
        Contents::of(columns, path.column).filter(|contents| !contents.is_verbatim())?,
        path,
    ))
}

/// A comparison of a rare path, or of a cast of one. Only rows that have the path can pass.
pub fn of_rare_value(
    columns: Columns,
    mut side: Expr,
    comparison: Comparison,
    any: Option<bool>,
) -> Option<Outcome> {
    /// The part of those rows that is taken to pass.
    const PASSING: f64 = 0.5;
    if let [inner] = side.unlabelled().children()[..]
        && paths::is_number_of(side, inner.unlabelled())
    {
        side = inner;
    }
    let (contents, path) = rare_path(columns, side).filter(|_| any != Some(false))?;
    let mut found = contents.of_rare_path(path, None).ok()?;
    let id = side.id().short() ^ comparison.operation.operator.to_u32();
    found.precision = Precision::Independent;
    found
        .holds
        .and(&Region::chance(id, PASSING))
        .then_some(found)
}

/// If the operator looks into a document or an array: its rows, and whether the model stores
/// all of that column's values.
pub fn contained(
    root: Root,
    columns: Columns,
    comparisons: &Comparisons,
    side: Expr,
    comparison: Comparison,
    any: Option<bool>,
) -> Option<(Result<Outcome, Reason>, bool)> {
    columns.binding.loaded.model().tallies().checked_sub(1)?;
    let Comparison {
        operation,
        commuted,
        ..
    } = comparison;
    let function = types::operator_function(operation.operator).to_u32();
    let constants = |is_array| {
        let constants = comparisons.constants(
            root,
            Comparison {
                is_array,
                is_estimated_by_core: false,
                ..comparison
            },
        )?;
        if constants.has_null {
            Err(Reason::Unsupported)
        } else {
            Ok(constants.values)
        }
    };
    if function == oids::F_TEXTEQ
        && any != Some(false)
        && let Some((contents, path)) = rare_path(columns, side)
    {
        return Some((
            constants(comparison.is_array)
                .and_then(|values| contents.of_rare_path(path, Some(&values))),
            false,
        ));
    }
    let path = DocumentPath::of(side).filter(|path| path.is_tallied() && !path.is_text);
    let contents = Contents::of(columns, path.map(|path| path.column).or(side.column())?)?;
    if path.is_none() && !Container::has_plain_elements(side.type_id(), operation.collation) {
        return None;
    }
    let is_verbatim = contents.is_verbatim();
    let found = match (function, commuted, any) {
        (oids::F_JSONB_EQ, _, None) if rare_path(columns, side).is_some() => {
            let values = constants(false).ok()?;
            // For a scalar, containment is equality.
            if matches!(
                Json::binary(&values.first()?.bytes)?,
                Json::Array(_) | Json::Object(_)
            ) {
                return None;
            }
            contents.of_document(path?, oids::F_JSONB_CONTAINS, &values)
        }
        (oids::F_JSONB_CONTAINS, false, None) | (oids::F_JSONB_CONTAINED, true, None) => {
            let path = path?;
            constants(false)
                .and_then(|values| contents.of_document(path, oids::F_JSONB_CONTAINS, &values))
        }
        (
            oids::F_JSONB_EXISTS | oids::F_JSONB_EXISTS_ANY | oids::F_JSONB_EXISTS_ALL,
            false,
            None,
        ) => {
            let path = path?;
            constants(function != oids::F_JSONB_EXISTS)
                .and_then(|keys| contents.of_document(path, function, &keys))
        }
        (oids::F_ARRAYCONTAINS, false, None) | (oids::F_ARRAYCONTAINED, true, None) => {
            constants(true).and_then(|elements| contents.of_elements(&elements, true))
        }
        (oids::F_ARRAYCONTAINS, true, None) | (oids::F_ARRAYCONTAINED, false, None) => {
            constants(true).and_then(|elements| contents.of_subset(&elements))
        }
        (oids::F_ARRAYOVERLAP, _, None) => {
            constants(true).and_then(|elements| contents.of_elements(&elements, false))
        }
        (_, true, Some(any)) => {
            // `x = ANY (array)` looks for an element, and `x <> ALL (array)` for its absence.
            let element_type = types::element_type(types::base_type(side.type_id()))?;
            let ordered = Ordered::new(Btree::of(element_type)?, operation.operator, true)
                .filter(Ordered::is_equality)?;
            (ordered.gives(true, Ordering::Equal) == any).then_some(())?;
            let elements = constants(false).and_then(|values| as_elements(&values, element_type));
            let found = elements.and_then(|elements| contents.of_elements(&elements, true));
            return Some((
                if any {
                    found
                } else {
                    found.and_then(Outcome::negated)
                },
                false,
            ));
        }
        _ => return None,
    };
    Some((found, is_verbatim))
}

/// The constants as an array of `element_type` would hold them.
fn as_elements(constants: &[Constant], element_type: Oid) -> Result<Vec<Constant>, Reason> {
    let is_integer = |type_id| [oids::INT2OID, oids::INT4OID, oids::INT8OID].contains(&type_id);
    let element = |constant: &Constant| match (types::base_type(constant.type_id), element_type) {
        (a, b)
            if a == b
                || [a, b]
                    .iter()
                    .all(|own| [oids::TEXTOID, oids::VARCHAROID].contains(own)) =>
        {
            Ok(constant.clone())
        }
        (a, b) if is_integer(a) && is_integer(b) => {
            let bytes = columns::from_scalar(b, datum::integer(&constant.bytes) as f64)
                .ok_or(Reason::Unsupported)?;
            Ok(Constant {
                type_id: b,
                bytes: bytes.into(),
            })
        }
        _ => Err(Reason::Unsupported),
    };
    constants.iter().map(element).collect()
}
