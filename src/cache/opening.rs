//! From a model's rows in the catalog to its opened segments.
//!
//! The trained one has a shared file to itself, so that an append costs nothing for its size. The
//! appended ones lie end to end in another.

use std::rc::Rc;

use code_model::{FormatError, Model};

use super::segment::{Bytes, Segment};
use crate::catalog::shared_file::{Companion, SEGMENTS_SUFFIX, SharedModel};
use crate::catalog::{Entry, Record};
use crate::columns::ModelColumn;
use crate::pg::memory::Scratch;
use crate::pg::{interrupts, relation, transaction};

/// A model's large arrays start on cache lines, if the model does.
const ALIGNMENT: usize = 64;

/// Gives the bytes of an appended segment, by its id.
pub type ReadSegment<'a> = &'a dyn Fn(i64) -> Option<Vec<u8>>;

/// The trained one comes first. The error says what is wrong with them.
pub(super) fn segments(
    mut entry: Entry,
    record: &Record,
    columns: &[ModelColumn],
    read_appended: ReadSegment,
) -> Result<Vec<Segment>, String> {
    // What may yet be rolled back, or is this backend's alone, is not shared.
    let may_share =
        !transaction::is_current(entry.version.xmin) && !relation::is_temporary(record.relation);
    let mut segments = match of_file(entry.shared.take(), 1) {
        Some(trained) => trained,
        None => {
            let mut checked = Vec::new();
            entry.with_model(|bytes| add_checked(&mut checked, bytes, columns))?;
            let file = may_share.then(|| entry.publish(&checked)).flatten();
            of_checked(file, checked, 1)?
        }
    };
    let appended = &record.definition.segments;
    if appended.is_empty() {
        return Ok(segments);
    }
    let companion = Companion::new(record.relation, entry.version, SEGMENTS_SUFFIX);
    if let Some(shared) = of_file(companion.map(), appended.len()) {
        segments.extend(shared);
        return Ok(segments);
    }
    let mut checked = Vec::new();
    for segment in appended {
        let bytes = read_appended(segment.id).ok_or("one of its segments is missing")?;
        if add_checked(&mut checked, &bytes, columns)? != segments[0].model().tallies() {
            return Err(FormatError::Invalid("number of tallies").to_string());
        }
    }
    let file = may_share.then(|| companion.publish(&checked)).flatten();
    segments.extend(of_checked(file, checked, appended.len())?);
    Ok(segments)
}

fn of_file(file: Option<SharedModel>, count: usize) -> Option<Vec<Segment>> {
    split(Rc::new(Bytes::Shared(file?)), count).ok()
}

/// From the file that the bytes were just written to, or else from this backend's copy.
fn of_checked(
    file: Option<SharedModel>,
    checked: Vec<u8>,
    count: usize,
) -> Result<Vec<Segment>, String> {
    match of_file(file, count) {
        Some(segments) => Ok(segments),
        None => split(Rc::new(Bytes::Private(checked)), count).map_err(|error| error.to_string()),
    }
}

fn split(bytes: Rc<Bytes>, count: usize) -> Result<Vec<Segment>, FormatError> {
    let (mut segments, mut start) = (Vec::new(), 0);
    for _ in 0..count {
        let rest = bytes.get().get(start..).ok_or(FormatError::Truncated)?;
        let end = start + code_model::length_of_first(rest)?;
        segments.push(Segment::reopen(bytes.clone(), start..end)?);
        start = end.next_multiple_of(ALIGNMENT);
    }
    Ok(segments)
}

/// Returns its number of tallies.
fn add_checked(all: &mut Vec<u8>, bytes: &[u8], columns: &[ModelColumn]) -> Result<usize, String> {
    let start = all.len().next_multiple_of(ALIGNMENT);
    (all.try_reserve_exact(ALIGNMENT + bytes.len())).map_err(|_| "out of memory")?;
    all.resize(start, 0);
    all.extend_from_slice(bytes);
    let model = Model::open(&all[start..]).map_err(|error| error.to_string())?;
    check(&model, columns)?;
    Ok(model.tallies())
}

fn check(model: &Model, columns: &[ModelColumn]) -> Result<(), String> {
    let dictionaries = model.columns();
    if dictionaries.len() != columns.len() {
        return Err(FormatError::Invalid("number of columns").to_string());
    }
    for (column, dictionary) in columns.iter().zip(dictionaries) {
        let Some((column_type, attribute)) = column.column_type().zip(column.inputs().first())
        else {
            continue;
        };
        interrupts::check();
        if !dictionary.values().all(|value| column_type.admits(value)) {
            return Err(FormatError::Invalid("value").to_string());
        }
        if !column_type.has_compiled_order {
            continue;
        }
        // A collation can keep its name and change its order, with the system's libraries.
        let is_sorted = Scratch::new().run(|| {
            let mut order = column_type.comparator();
            dictionary
                .values()
                .is_sorted_by(|a, b| order.compare(a, b).is_lt())
        });
        if !is_sorted {
            return Err(format!(
                "column \"{}\" sorts differently now",
                attribute.name()
            ));
        }
    }
    Ok(())
}
