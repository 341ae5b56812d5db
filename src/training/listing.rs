//! A model of a table's newest rows, made while a query is planned.

use code_model::Options;

use super::key_classes;
use super::progress::{PendingInterrupts, Progress};
use super::reader::{Portion, Selection, UnknownSize, Wanted};
use super::resources::Memory;
use super::source::Source;
use crate::cache::LoadedModel;
use crate::catalog::Notes;
use crate::columns::{Derivation, ModelColumn};
use crate::drift::{Holders, NewRows};
use crate::pg::relation::{Lock, Relation};
use crate::pg::scan::Place;
use crate::pg::{routine, snapshot, transaction};

const MAX_BYTES: usize = 4 << 20;
const MEMORY_BYTES: usize = 64 << 20;

/// The columns that it leaves out, since planning runs none of their owner's code.
pub fn unlisted_columns(loaded: &LoadedModel) -> Vec<usize> {
    let needs_users_code = |column: &ModelColumn| {
        let is_computed = column.derived().is_some_and(|derived| {
            matches!(
                derived.derivation,
                Derivation::Expression(_)
                    | Derivation::Part {
                        expression: Some(_),
                        ..
                    }
            )
        });
        let is_hashed_by_users_code = column.derived().is_some_and(|derived| {
            derived.key_class().is_some()
                && !derived
                    .inputs
                    .iter()
                    .all(|input| routine::has_compiled_hash(input.type_id))
        });
        is_computed
            || is_hashed_by_users_code
            || column
                .column_type()
                .is_some_and(|own| !own.has_compiled_order)
    };
    let all = 0..loaded.columns.len();
    all.filter(|&column| needs_users_code(&loaded.columns[column]))
        .collect()
}

/// Of a member's new rows that are committed, and `with_own_rows` of this transaction's too. It waits for
/// no lock, but may raise an error.
pub fn list_new_rows(
    loaded: &LoadedModel,
    member: usize,
    table: &Relation,
    new_rows: &NewRows,
    with_own_rows: bool,
) -> Option<Vec<u8>> {
    if loaded.has_lost_column() {
        return None;
    }
    let _toast = table.open_toast(|oid| Relation::peek(oid, Lock::Read))?;
    let granted = Memory::for_one_thread(MEMORY_BYTES)?;
    let mut classes = Vec::new();
    if loaded
        .derived()
        .any(|(_, derived)| derived.key_class().is_some())
    {
        (classes, _) = key_classes::of_model(loaded, &Notes::peek().ok()??);
    }
    let skipped = unlisted_columns(loaded);
    classes.retain(|own| !skipped.contains(&own.column));
    let holders = Holders::new(&loaded.record, member, table);
    let is_wanted = move |place: Place| {
        holders.is_new(place.page, place.insertion)
            && (with_own_rows || !transaction::is_current(place.insertion.write.xid))
    };
    let portion = Portion {
        table: table.oid(),
        member,
        only: Some(Selection {
            pages: new_rows.pages.clone(),
            rows: new_rows.count,
            is_wanted: Box::new(is_wanted),
        }),
    };
    let wanted = Wanted {
        rows: new_rows.rows_to_read().ceil() as u64,
        spread: new_rows.pages_for_each_needed(),
        seed: 0,
        unknown_size: UnknownSize::ReadAll,
    };
    let options = Options {
        max_bytes: MAX_BYTES,
        memory_bytes: granted.bytes,
        ..Options::default()
    };
    let progress = Progress::unreported();
    let source = Source::new(
        table,
        vec![portion],
        &loaded.columns,
        &skipped,
        classes,
        wanted,
        &progress,
    );
    let list = || code_model::list_rows(&source, &options, &PendingInterrupts);
    let mut model = snapshot::with_latest(table, list).ok()?;
    model.set_key_counts(source.key_counts());
    (model.tallies() == loaded.model().tallies()).then(|| model.to_bytes())
}
