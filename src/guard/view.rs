//! `code_statements` and `code_statements_reset`.

use code_verdict::Side;

use super::entry::{Conditions, Entry};
use super::{choices, table};
use crate::error::{self, WRONG_STATE};
use crate::pg::value::{Value, rounded, row};
use crate::pg::{security, session, text};

fn require_table() {
    if !table::exists() {
        error::raise(
            WRONG_STATE,
            "code_statements needs the library in shared_preload_libraries",
            "Add code to shared_preload_libraries and restart. \
             Until then no statement is listed or tried, but models and code_choose work.",
        );
    }
}

pub fn reset() {
    require_table();
    table::reset();
}

pub fn rows() -> Vec<Vec<Value>> {
    require_table();
    if session::setting(c"compute_query_id") == "off" {
        error::warn(
            "no statement is watched while compute_query_id is off",
            "Set compute_query_id to auto.",
        );
    }
    let sees_all = security::reads_all_statistics();
    let served = table::entries()
        .into_iter()
        .filter(|entry| !entry.is_unserved);
    served.map(|entry| row_of(&entry, sees_all)).collect()
}

fn row_of(entry: &Entry, sees_all: bool) -> Vec<Value> {
    let is_own = entry.key.user == security::current_user().to_u32();
    let is_visible = is_own || sees_all;
    let (key, case, score) = (entry.key, &entry.case, entry.case.score);
    let mut conditions = entry.conditions;
    if key.database == session::database().to_u32() {
        conditions.choice = choices::of(key.query_id);
    }
    let (side, chooser) = conditions.mode.plan(conditions.choice, case.verdict);
    let shown = |bytes: &[u8]| {
        (is_visible && !bytes.is_empty()).then(|| text::from_encoding(bytes, entry.encoding))
    };
    // An error may quote a row.
    let error = shown(entry.error.bytes()).filter(|_| is_own || security::is_superuser());
    let work = |side: Side| score.totals[side].work.round() as i64;
    let ms = |side: Side| rounded(score.totals[side].ms, 1e3);
    row![
        u64::from(key.database),
        u64::from(key.user),
        is_visible.then_some(key.query_id),
        shown(entry.query.bytes()).unwrap_or("<insufficient privilege>".to_owned()),
        score.calls,
        case.plans_differ,
        side.name(),
        chooser.name(),
        score.trials,
        score.wins,
        score.losses,
        work(Side::Code),
        work(Side::Postgres),
        ms(Side::Code),
        ms(Side::Postgres),
        shown(entry.plans.code.bytes()),
        shown(entry.plans.postgres.bytes()),
        note(entry, conditions, error),
        rounded(entry.total_ms, 1e3),
        rounded(entry.added_ms, 1e3),
        entry.called_at,
    ]
}

/// Why it has no trials, or what went wrong in one.
fn note(entry: &Entry, conditions: Conditions, error: Option<String>) -> Option<String> {
    let case = &entry.case;
    if let Some(reason) = conditions.why_no_trial() {
        return Some(format!("not tried: {reason}"));
    }
    if !entry.error.bytes().is_empty() {
        let cause = error.map(|error| format!(": {error}")).unwrap_or_default();
        return Some(format!("the other plan has failed{cause}"));
    }
    match case.plans_differ {
        _ if case.score.trials > 0 => None,
        Some(false) => Some("not tried: the plans are the same".to_owned()),
        Some(true) => Some("not tried yet: that takes another costly run".to_owned()),
        None => Some("not tried yet: the plans are compared after its next run".to_owned()),
    }
}
