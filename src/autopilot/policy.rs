//! Which models are due for a background refresh.

use std::time::Duration;

use crate::catalog::{Catalog, Record};
use crate::pg::relation::{Lock, Relation};
use crate::pg::{Oid, session, transaction};
use crate::training::refresh::Mode;
use crate::{cache, drift, settings};

const MAX_BACKOFF: Duration = Duration::from_secs(24 * 60 * 60);

/// The refresh that the relation needs now, if any.
pub fn due(relation: Oid) -> Option<Mode> {
    let catalog = Catalog::peek().ok()??;
    // First, so that a model is reported even if it is too damaged to be trained again.
    let opened = cache::model(&catalog, relation)?;
    let record = catalog.record(relation)?;
    let retry_at = record
        .definition
        .failed_at
        .saturating_add(backoff(&record).as_micros() as i64);
    if transaction::now() < retry_at || !Relation::peek(relation, Lock::Read)?.is_readable() {
        return None;
    }
    let Ok(loaded) = opened else {
        return Some(Mode::Full);
    };
    let status = drift::of_model(&loaded)?;
    let threshold = f64::from(settings::REFRESH_THRESHOLD.get())
        + settings::REFRESH_SCALE_FACTOR.get() * status.rows;
    // Only a new snapshot tells a restored model's rows from those of a later reload.
    let is_due = status.is_stale
        || status.needs_training
        || (record.definition.is_restored() && !status.is_opaque)
        || status.unlearned * status.rows > threshold;
    is_due.then(|| Mode::for_retraining(&status))
}

/// How long to wait after the last failure.
pub fn backoff(record: &Record) -> Duration {
    let factor = 2_u32.saturating_pow(record.definition.failures);
    session::autovacuum_naptime()
        .saturating_mul(factor)
        .min(MAX_BACKOFF)
}
