//! Reads a sample of today's rows, and asks the model whether it predicts them.

use std::cell::Cell;
use std::convert::Infallible;

use code_model::{Fidelity, Observed, ObservedRow};

use crate::cache::LoadedModel;
use crate::columns::{Comparator, Derivation, Extractor, ModelColumn};
use crate::pg::attribute::Attribute;
use crate::pg::memory::Scratch;
use crate::pg::relation::Relation;
use crate::pg::scan::{self, Tuple, Visibility};

/// About how many rows are read of a table, and the fewest of one page.
const ROWS: usize = 1024;
const MIN_ROWS_PER_PAGE: usize = 4;
/// A wide table's rows are fewer, so that no more values than this are looked up.
const MAX_VALUES: usize = 40_000;

/// `pages` are those to read, each with the number that it stands for. `None` if they have no rows.
pub fn fidelity(
    loaded: &LoadedModel,
    member: usize,
    table: &Relation,
    pages: &[(u32, f64)],
) -> Option<Fidelity> {
    pages.first()?;
    let rows = Scratch::new().run(|| observe(loaded, table, pages))?;
    (!rows.is_empty()).then(|| Fidelity::judge(loaded.model(), &loaded.rows_of([member]), &rows))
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

fn observe(
    loaded: &LoadedModel,
    table: &Relation,
    pages: &[(u32, f64)],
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
    let is_drawn = |page, place, places: usize| {
        share.set((wanted as f64 / places as f64).min(1.0));
        scan::lot(page, place) < share.get()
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
            let dictionary = &loaded.model().columns()[column];
            let code = match extractor.value(tuple, column) {
                None => (dictionary.null_rows() > 0).then_some(0),
                Some(value) => dictionary
                    .locate(|stored| comparator.compare(stored, value))
                    .code(),
            };
            code.map_or(Observed::Unseen, |code| Observed::Code(code as u16))
        };
        let stands_for = pages[pages.partition_point(|&(page, _)| page < tuple.page)].1;
        rows.push(ObservedRow {
            page: tuple.page,
            weight: stands_for / share.get(),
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
