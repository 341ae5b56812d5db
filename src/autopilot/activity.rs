//! The worker's rows in `code_activity`, and what it concludes from them.

use rustc_hash::FxHashSet;

use super::courtesy::GAVE_WAY;
use crate::catalog::{Activity, ActivityLog, BY_HAND};
use crate::pg::relation::Lock;
use crate::pg::{Oid, session, spi, text};

/// The worker's older rows are removed, except for each table's last. Trainings by hand do not
/// count, or many of them would make it forget its failures.
const KEPT_ROWS: usize = 1000;

pub fn record(activity: &Activity) {
    let Some(log) = ActivityLog::open(Lock::Write) else {
        return;
    };
    log.add(activity);
    session::with_fixed_formats(|| {
        spi::execute(&format!(
            "DELETE FROM code_catalog.activity WHERE ctid IN (
                 SELECT ctid FROM (
                     SELECT ctid, relation::oid, rank() OVER (ORDER BY started_at DESC) AS age,
                            rank() OVER (PARTITION BY relation::oid ORDER BY started_at DESC) AS own_age
                     FROM code_catalog.activity WHERE NOT starts_with(reason, {by_hand})) AS a
                 WHERE (age > {KEPT_ROWS} AND own_age > 1) OR relation NOT IN (SELECT oid FROM pg_class))",
            by_hand = text::quote_literal(BY_HAND)
        ));
    });
}

/// The tables that were passed over or failed, and that have not been analyzed since. A failure is
/// forgotten after twice as long each time. A training by hand is never either: if it fails, its row
/// is rolled back.
pub fn resting() -> FxHashSet<Oid> {
    let naptime = session::autovacuum_naptime().as_secs_f64();
    let rows = spi::select_in_catalog(&format!(
        "SELECT relation::oid FROM code_catalog.activity GROUP BY 1
         HAVING max(started_at) FILTER (WHERE mode = 'skip') > coalesce(greatest(
                    pg_stat_get_last_analyze_time(relation::oid), pg_stat_get_last_autoanalyze_time(relation::oid)), '-infinity')
             OR max(started_at) FILTER (WHERE mode = 'train' AND error <> {gave_way}) > now() - make_interval(secs =>
                    least(86400, {naptime} * 2 ^ least(20, count(*) FILTER (WHERE mode = 'train' AND error <> {gave_way}))))",
        gave_way = text::quote_literal(GAVE_WAY)
    ));
    rows.iter().filter_map(|row| row[0].oid()).collect()
}
