//! Reads a sample of today's rows, and asks the model whether it predicts them.

use std::cell::Cell;
use std::convert::Infallible;

use code_model::{Fidelity, Model, Observed, ObservedRow};

use super::holders::Holders;
use super::page_sample::PageSample;
use crate::cache::LoadedModel;
use crate::columns::{Comparator, Derivation, Extractor, ModelColumn};
use crate::pg::attribute::Attribute;
use crate::pg::memory::Scratch;
use crate::pg::relation::{Lock, Relation};
use crate::pg::scan::{self, Place, Tuple, Visibility};

/// About how many rows are read of a table, and the fewest of one page.
const ROWS: usize = 1024;
const MIN_ROWS_PER_PAGE: usize = 4;
/// A wide table's rows are fewer, so that no more values than this are looked up.
const MAX_VALUES: usize = 40_000;

/// Compares the member's largest segment with the rows that no other one holds. `None` if there are
/// none to read, or that would mean waiting for a lock.
pub fn fidelity(
    loaded: &LoadedModel,
    member: usize,
    table: &Relation,
    holders: &Holders,
) -> Option<Fidelity> {
    let end = table.pages();
    let pages = PageSample::new(&loaded.record, member, table, end).for_rows(end);
    pages.first()?;
    let _toast = table.open_toast(|oid| Relation::peek(oid, Lock::Read))?;
    let main = loaded.main_segment(member);
    let (segment, others) = (&loaded.segments[main], Cell::new(0.0));
    let is_compared = |place: Place, weight: f64| {
        let holder = holders.of(place.page, place.insertion);
        let is_of_other =
            holder.is_some_and(|holder| holder.segment != main && holder.segment != 0);
        others.update(|rows| rows + weight * f64::from(is_of_other));
        !is_of_other
    };
    let rows =
        Scratch::new().run(|| observe(loaded, segment.model(), table, &pages, is_compared))?;
    rows.first()?;
    let region = segment.rows_of(loaded.partition_column(), &[member]);
    let mut fidelity = Fidelity::judge(segment.model(), &region, &rows);
    let compared: f64 = rows.iter().map(|row| row.weight).sum();
    for share in fidelity
        .columns
        .iter_mut()
        .flatten()
        .chain(&mut fidelity.joint)
    {
        *share *= compared / (compared + others.get());
    }
    Some(fidelity)
}

/// Whether the column's value can be had, and found in its dictionary, with no user's code.
fn is_observable(column: &ModelColumn) -> bool {
    match column {
        ModelColumn::Attribute(modelled) => !modelled.column_type.may_fail_to_compare,
        ModelColumn::Derived(derived) => match &derived.derivation {
            Derivation::Expression(_) | Derivation::KeyClass(_) => false,
            // Any query may have to wait for this, so long vectors of words are not fetched.
            Derivation::Part { expression, part } => expression.is_none() && part.is_of_range(),
            _ => true,
        },
        ModelColumn::Lost | ModelColumn::Partition => false,
    }
}

/// `pages` are those to read, each with the number that it stands for. `is_compared` gets each drawn
/// row, with the number that this stands for.
fn observe(
    loaded: &LoadedModel,
    model: &Model,
    table: &Relation,
    pages: &[(u32, f64)],
    is_compared: impl Fn(Place, f64) -> bool,
) -> Option<Vec<ObservedRow>> {
    let mut extractor = Extractor::new(&loaded.columns);
    let own = extractor
        .attributes()
        .iter()
        .map(|attribute| attribute.counterpart(table.oid()));
    let attributes: Vec<Attribute> = own.collect::<Option<_>>()?;
    let mut comparators: Vec<_> = (loaded.columns.iter())
        .map(|column| is_observable(column).then(|| column.comparator()))
        .collect();
    let wanted =
        (ROWS.min(MAX_VALUES / loaded.columns.len()) / pages.len().max(1)).max(MIN_ROWS_PER_PAGE);
    let share = Cell::new(1.0);
    let weight = |page: u32| pages[pages.partition_point(|&(own, _)| own < page)].1 / share.get();
    let is_drawn = |place: Place| {
        share.set((wanted as f64 / place.places as f64).min(1.0));
        scan::lot(place.page, place.index) < share.get() && is_compared(place, weight(place.page))
    };
    let mut rows = Vec::new();
    let visit = |tuple: &Tuple| {
        extractor.load(tuple);
        let observe = |(column, comparator): (usize, &mut Option<Comparator>)| {
            let Some(comparator) = comparator
                .as_mut()
                .filter(|_| extractor.toasted_length(tuple, column) == 0)
            else {
                return Observed::Unknown;
            };
            let dictionary = &model.columns()[column];
            let code = match extractor.value(tuple, column) {
                None => (dictionary.null_rows() > 0).then_some(0),
                Some(value) => dictionary
                    .locate(|stored| comparator.compare(stored, value))
                    .code(),
            };
            code.map_or(Observed::Unseen, |code| Observed::Code(code as u16))
        };

        rows.push(ObservedRow {
            page: tuple.page,
            weight: weight(tuple.page),
            columns: comparators.iter_mut().enumerate().map(observe).collect(),
        });
        Ok::<_, Infallible>(())
    };
    let Ok(()) = scan::pages(
        table,
        &attributes,
        Visibility::Latest,
        pages.iter().map(|&(page, _)| page),
        is_drawn,
        visit,
    );
    Some(rows)
}
