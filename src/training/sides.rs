//! The tables that a key's classes are learned from.

use std::convert::Infallible;

use super::reader::{self, Portion, Reader, Wanted};
use crate::catalog::{Note, Remark};
use crate::error;
use crate::links::{Domain, Link, Links};
use crate::pg::attribute::Attribute;
use crate::pg::memory::Scratch;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::scan::Tuple;
use crate::pg::{Oid, compat, inheritance, interrupts, relation, subtransaction};

/// The most tables that a survey reads beside the referenced one. Each adds a dimension in which
/// keys differ, and 256 classes can follow only a few. The other tables use the same classes.
const MAX_REFERRING: usize = 32;
/// Classes are made anew once a table has grown or shrunk by this factor, and by these rows.
const OUTGROWN: f64 = 2.0;
const OUTGROWN_ROWS: f64 = 200.0;

/// A table that shares the key, with the key's columns in it. It holds no lock, since a key's
/// tables may have more partitions between them than the cluster has locks.
pub struct Side {
    pub table: Oid,
    pub columns: Vec<Attribute>,
    /// As the planner sees them.
    pub rows: f64,
    /// The tables that hold those rows.
    members: Vec<Oid>,
    pub has_foreign_member: bool,
}

impl Side {
    /// `None` if that would mean waiting for a lock.
    pub fn measure(table: Oid, columns: Vec<Attribute>, user: Oid) -> Option<Self> {
        let mut side = Self {
            table,
            columns,
            rows: 0.0,
            members: Vec::new(),
            has_foreign_member: false,
        };
        let descendants = inheritance::with_descendants(table).into_iter();
        for oid in descendants.take(reader::MAX_MEMBERS) {
            interrupts::check();
            let member = Relation::peek(oid, Lock::Read)?;
            let is_foreign = member.kind() == Kind::Foreign;
            // A foreign table is read with its owner's user mapping, which SELECT gives no right
            // to.
            if !reader::has_rows(&member) || (is_foreign && !compat::may_analyze(oid, user)) {
                continue;
            }
            let size = member.size();
            if size.pages > 0 {
                side.rows += size.rows;
            }
            side.members.push(oid);
            side.has_foreign_member |= is_foreign;
        }
        Some(side)
    }

    /// `visit` gets each row, and how many are expected. Returns whether it got all that there are.
    pub fn scan(
        &self,
        attributes: &[Attribute],
        wanted: Wanted,
        mut visit: impl FnMut(&Tuple, u64),
    ) -> bool {
        let mut scan = || {
            let reader = Reader::new(
                Portion::all_of(self.members.iter().copied()),
                attributes,
                wanted,
            );
            let expected = reader.expected_rows();
            let Ok(()) = reader.scan(|_, _, tuple| {
                visit(tuple, expected);
                Ok::<_, Infallible>(())
            });
            reader.has_read_all()
        };
        if !self.has_foreign_member {
            return scan();
        }
        // Another table's server may be down, and that must not fail this training.
        subtransaction::attempt(scan).unwrap_or_else(|cause| {
            error::notice(
                format!(
                    "could not read the keys of {}: {cause}",
                    relation::visible_name(self.table)
                ),
                "Joins to it may be estimated less well.",
            );
            false
        })
    }
}

/// A table as a survey found it.
struct Surveyed {
    table: Oid,
    rows: f64,
}

/// The referenced table first. A table with several links to the key is there once for each.
fn surveyed_by(note: &Note) -> Vec<Surveyed> {
    let Remark::KeyClasses(survey) = &note.remark else {
        return Vec::new();
    };
    let tables = note.members.iter().zip(&survey.rows);
    tables
        .map(|(&table, &rows)| Surveyed { table, rows })
        .collect()
}

/// The referenced table, and then the `trained` table and the largest others among `links`. One
/// that is locked, or that `user` may not have read, is left out.
pub fn choose(
    domain: &Domain,
    links: &Links,
    trained: Oid,
    user: Oid,
    is_first_survey: bool,
) -> Vec<Side> {
    let mut links: Vec<&Link> = links.iter().filter(|link| link.domain == *domain).collect();
    if links.len() > MAX_REFERRING {
        // Opening every table takes far longer than reading its statistics. It is worth that once
        // those have led to classes that must be made again.
        let rows_of = |link: &Link| {
            if is_first_survey {
                return counted_rows(link.relation);
            }
            Side::measure(link.relation, Vec::new(), user).map_or(0.0, |side| side.rows)
        };
        let scratch = Scratch::new();
        links.sort_by_cached_key(|link| {
            let rows = scratch.run(|| rows_of(link));
            (link.relation != trained, std::cmp::Reverse(rows as u64))
        });
    }
    let mut permitted = (links.into_iter())
        .filter(|link| link.is_permitted(user) && link.flaw().is_none())
        .peekable();
    if permitted.peek().is_none() {
        return Vec::new();
    }
    let Some(referenced) = domain
        .attributes()
        .and_then(|key| Side::measure(domain.table, key, user))
    else {
        return Vec::new();
    };
    let measure = |link: &Link| Side::measure(link.relation, link.attributes()?, user);
    let referring = permitted.filter_map(measure).take(MAX_REFERRING);
    std::iter::once(referenced).chain(referring).collect()
}

/// As ANALYZE or VACUUM last counted them, with those of its partitions or children.
fn counted_rows(table: Oid) -> f64 {
    let members = inheritance::with_descendants(table).into_iter();
    (members.filter(|&member| !relation::is_partitioned(member)))
        .map(relation::counted_rows)
        .sum()
}

fn has_outgrown(rows: f64, other_rows: f64) -> bool {
    rows >= OUTGROWN * other_rows + OUTGROWN_ROWS
}

/// Whether the survey in `note` saw each of `sides` at about its present size, or would have no
/// more room for it now than it had.
pub fn are_surveyed_by(note: &Note, sides: &[Side]) -> bool {
    let mut surveyed = surveyed_by(note);
    surveyed.retain(|earlier| relation::name(earlier.table).is_some());
    let referring = surveyed.get(1..).unwrap_or_default();
    let has_room_for = |side: &Side| {
        referring.len() < MAX_REFERRING
            || referring
                .iter()
                .any(|earlier| has_outgrown(side.rows, earlier.rows))
    };
    sides.iter().all(|side| {
        let mut found = surveyed
            .iter()
            .filter(|earlier| earlier.table == side.table);
        let keys = sides.iter().filter(|other| other.table == side.table);
        if found.clone().count() < keys.count() {
            return !has_room_for(side);
        }
        found.all(|earlier| {
            !has_outgrown(side.rows, earlier.rows) && !has_outgrown(earlier.rows, side.rows)
        })
    })
}
