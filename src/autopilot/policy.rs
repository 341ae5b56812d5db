//! Which models are due for a background refresh.

use std::time::Duration;

use crate::cache::LoadedModel;
use crate::catalog::{Catalog, Record};
use crate::drift::{Drift, Prospect, Status};
use crate::links::Links;
use crate::pg::relation::{Lock, Relation};
use crate::pg::{Oid, session, spi, transaction};
use crate::training::refresh::Mode;
use crate::{cache, drift, links, settings};

const MAX_BACKOFF: Duration = Duration::from_secs(24 * 60 * 60);

/// A table that has grown by this share has more to teach, even if it has not drifted.
const MUCH_GROWN: f64 = 0.5;

/// An append is cheap, so it is made after this part of the change that a training waits for.
const APPEND_EARLIER_BY: f64 = 20.0;

/// The refresh that the relation needs now, if any, and why.
pub fn due(relation: Oid, links: &Links) -> Option<(Mode, String)> {
    let catalog = Catalog::peek().ok()??;
    // First, so that a model is reported even if it is too damaged to be trained again.
    let opened = cache::model(&catalog, relation)?;
    let record = catalog.record(relation)?;
    let retry_at =
        (record.definition.failed_at).saturating_add(backoff(&record).as_micros() as i64);
    let table = Relation::peek(relation, Lock::Read)?;
    if transaction::now() < retry_at || !table.is_readable() {
        return None;
    }
    let Ok(loaded) = opened else {
        return Some((Mode::Full, "the model is invalid".to_owned()));
    };
    let status = drift::of_model(&loaded)?;
    let lacks_link = links::is_unlearned(&catalog, links, &record, table.owner());
    if !lacks_link
        && Mode::suits_append(&table, &loaded, &status)
        && let Some(reason) = why_to_append(&loaded, &status)
    {
        return Some((Mode::Append, reason.to_owned()));
    }
    let reason = if status.is_stale && !loaded.has_lost_column() {
        "the model is stale".to_owned()
    } else if status.needs_training {
        "a column or a partition has changed".to_owned()
    } else if record.definition.is_restored() && !status.is_opaque {
        // Only a new snapshot tells a restored model's rows from those of a later reload.
        "the model was restored".to_owned()
    } else if lacks_link {
        "a link is not learned yet".to_owned()
    } else {
        why_it_would_help(&loaded, &status.drift)?
    };
    Some((Mode::for_retraining(&status), reason))
}

/// `None` if there is too little to append, or if a training would be due all the same.
fn why_to_append(loaded: &LoadedModel, status: &Status) -> Option<&'static str> {
    let Prospect {
        rows, remaining, ..
    } = &status.append;
    if why_it_would_help(loaded, remaining).is_some() {
        return None;
    }
    let threshold = f64::from(settings::REFRESH_THRESHOLD.get());
    let share = settings::REFRESH_SCALE_FACTOR.get() / APPEND_EARLIER_BY;
    if status.append.changes_members {
        return Some("partitions have come, gone or changed");
    }
    let is_much = *rows > threshold + share * remaining.rows
        || (status.append.is_beyond_plans && *rows > threshold);
    // Where most writes are updates, the new rows soon look unlike what an append would learn.
    (is_much && *rows > remaining.changed * remaining.rows).then_some("rows were added")
}

fn why_it_would_help(loaded: &LoadedModel, drift: &Drift) -> Option<String> {
    let threshold = f64::from(settings::REFRESH_THRESHOLD.get()) / drift.rows.max(1.0)
        + settings::REFRESH_SCALE_FACTOR.get();
    if drift.unlearned <= threshold {
        return None;
    }
    // A sample shows only the part of a drift that is beyond its noise.
    let notable = threshold / 2.0;
    if drift.unlearned - drift.changed > notable || drift.grown > MUCH_GROWN {
        return Some("many rows are new to the model".to_owned());
    }
    if drift.joint > notable {
        return Some("the columns go together in another way".to_owned());
    }
    // A number that is updated in place and that nobody filters on would only drift again.
    let indexed = indexed_columns(&loaded.record);
    let matters = |&column: &usize| {
        let own = &loaded.columns[column];
        drift.of_column(column) > notable
            && (drift::is_wanted(loaded, column)
                || own.attribute().is_some_and(|modelled| {
                    drift.grown > notable
                        || own.kind() == code_model::Kind::Categorical
                        || indexed.contains(&modelled.attribute.number.into())
                }))
    };
    let column = (0..loaded.columns.len()).find(matters)?;
    Some(format!(
        "column {} has drifted",
        loaded.column_name(column)?
    ))
}

fn indexed_columns(record: &Record) -> Vec<i64> {
    let sql = format!(
        "SELECT unnest(indkey)::int FROM pg_index WHERE indrelid = {}",
        record.relation.to_u32()
    );
    spi::select_in_catalog(&sql)
        .iter()
        .filter_map(|row| row[0].int())
        .collect()
}

/// How long to wait after the last failure.
pub fn backoff(record: &Record) -> Duration {
    let factor = 2_u32.saturating_pow(record.definition.failures);
    session::autovacuum_naptime()
        .saturating_mul(factor)
        .min(MAX_BACKOFF)
}
