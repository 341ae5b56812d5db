//! The log behind `code_activity`.

use rustc_hash::FxHashSet;

use super::courtesy::GAVE_WAY;
use crate::catalog::Notes;
use crate::pg::relation::Lock;
use crate::pg::{Oid, relation, session, spi, text};

/// Older rows are removed, except for each table's last.
const KEPT_ROWS: usize = 1000;

pub struct Activity<'a> {
    pub relation: Oid,
    pub seconds: f64,
    pub mode: &'a str,
    pub reason: &'a str,
    pub error: Option<&'a str>,
}

/// The table came with the notes.
fn is_installed() -> bool {
    Notes::open(Lock::Read).is_some()
}

impl Activity<'_> {
    pub fn record(&self) {
        let Some(name) = relation::qualified_name(self.relation).filter(|_| is_installed()) else {
            return;
        };
        let [name, mode, reason] = [&name, self.mode, self.reason].map(text::quote_literal);
        let (error, seconds) = (
            self.error.map_or("NULL".to_owned(), text::quote_literal),
            self.seconds,
        );
        session::with_fixed_formats(|| {
            spi::execute(&format!(
                "INSERT INTO code_catalog.activity
                 VALUES ({name}, clock_timestamp() - make_interval(secs => {seconds}), {seconds:.3}, {mode}, {reason}, {error})"
            ));
            spi::execute(&format!(
                "DELETE FROM code_catalog.activity WHERE ctid IN (
                     SELECT ctid FROM (
                         SELECT ctid, relation::oid, rank() OVER (ORDER BY started_at DESC) AS age,
                                rank() OVER (PARTITION BY relation::oid ORDER BY started_at DESC) AS own_age
                         FROM code_catalog.activity) AS a
                     WHERE (age > {KEPT_ROWS} AND own_age > 1) OR relation NOT IN (SELECT oid FROM pg_class))"
            ));
        });
    }
}

/// The tables that were passed over or failed, and that have not been analyzed since. A failure is
/// forgotten after twice as long each time.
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
