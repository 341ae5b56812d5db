//! Finds the columns that are equal in the rows that a link joins, as a ticket's tenant and its
//! person's are.
//!
//! It joins a sample of the trained table with one of the referenced table, and compares the hashes
//! of every two columns whose types allow it. The same rows paired at random show how often the two
//! are equal by chance.

use code_estimate::Agreement;
use rustc_hash::FxHashMap;

use super::key_classes::{MAX_SURVEYED_ROWS, MIN_SURVEYED_ROWS};
use super::progress::{Phase, Progress};
use super::reader::{UnknownSize, Wanted};
use super::sides::Side;
use crate::catalog::Record;
use crate::columns::{KeyReader, ModelColumn, ModelledAttribute};
use crate::links::{Domain, Link};
use crate::pg::attribute::Attribute;
use crate::pg::scan::Tuple;
use crate::pg::{Attno, Oid, attribute, compat, interrupts, security};

/// The joined rows that are sought. They give a share to within a few hundredths.
const JOINED_ROWS: f64 = 3000.0;
/// The most rows of the trained table that are held, to find that many in a part of the other.
const MAX_HELD_ROWS: f64 = 30_000.0;
/// The most columns of each table that are compared, and the most agreements kept for one link.
const MAX_COLUMNS: usize = 64;
const MAX_AGREEMENTS: usize = 8;
/// Fewer rows than this prove nothing.
const MIN_EVIDENCE: f64 = 20.0;
/// Two columns agree if they are equal this many times as often as by chance.
const MIN_EXCESS: f64 = 3.0;
/// A column is carried if it differs in at most this share of the rows in which it would by chance.
const MAX_EXCEPTIONS: f64 = 0.05;

pub struct AgreementFinder<'a> {
    pub relation: Oid,
    /// Those of the model that is being trained.
    pub columns: &'a [ModelColumn],
    pub replaced: Option<&'a Record>,
    /// Whose rights decide what is read of other tables.
    pub user: Oid,
    pub memory_bytes: usize,
    pub read_rows: u64,
    pub progress: &'a Progress<'a>,
}

/// One of a link's tables, and the columns of it that are compared.
struct Compared {
    side: Side,
    columns: Vec<Attribute>,
}

/// The hash of each compared column. NULL has none, and nor has a value too long to be a label.
type Hashes = Box<[Option<u32>]>;

struct JoinedRow {
    own: Hashes,
    referenced: Hashes,
}

/// Two columns, by their positions among the compared ones, and the joined rows where they are equal.
struct Tally {
    own: usize,
    referenced: usize,
    equal: f64,
    by_chance: f64,
}

impl AgreementFinder<'_> {
    /// For each key by which the table refers to another.
    pub fn find(&self) -> Vec<Agreement> {
        let (mut found, mut measured) = (Vec::<Agreement>::new(), Vec::<(Link, usize)>::new());
        for (key, column) in self.columns.iter().enumerate() {
            let Some(link) = self.link_of(column) else {
                continue;
            };
            // A key has a column for each generation of its classes.
            let agreements = match measured.iter().find(|(known, _)| known.is_same(&link)) {
                Some((_, first)) => of_key(&found, *first),
                None => self.measure(&link).unwrap_or_else(|| self.earlier(&link)),
            };
            found.extend(agreements.iter().map(|&one| Agreement { key, ..one }));
            measured.push((link, key));
        }
        found
    }

    fn link_of(&self, column: &ModelColumn) -> Option<Link> {
        let derived = column.derived()?;
        derived.key_class().filter(|class| !class.is_referenced)?;
        let (table, columns) = derived.target.clone()?;
        Some(Link {
            relation: self.relation,
            columns: derived.inputs.iter().map(|input| input.number).collect(),
            domain: Domain { table, columns },
            is_declared: false,
        })
    }

    /// What the last model knew survives a training that cannot read the other table.
    fn earlier(&self, link: &Link) -> Vec<Agreement> {
        let Some(record) = self.replaced else {
            return Vec::new();
        };
        let mut keys = record.key_columns(&link.columns, link.domain.table, &link.domain.columns);
        keys.next()
            .map_or_else(Vec::new, |(key, _)| of_key(&record.agreements, key))
    }

    /// `None` if the referenced table may not be read, or not now.
    fn measure(&self, link: &Link) -> Option<Vec<Agreement>> {
        if !link.is_permitted(self.user) {
            return None;
        }
        let target = link.domain.table;
        let may_read = |attribute: &Attribute| {
            compat::may_analyze(target, self.user)
                || security::may_select_column(target, attribute.number, self.user)
        };
        let readable: Vec<ModelledAttribute> = (attribute::all_of(target).into_iter())
            .filter(may_read)
            .filter_map(|attribute| ModelledAttribute::new(attribute).ok())
            .collect();
        let own = Compared {
            side: Side::measure(self.relation, link.attributes()?, self.user)?,
            columns: comparable(self.columns.iter().filter_map(ModelColumn::attribute)),
        };
        let referenced = Compared {
            side: Side::measure(target, link.domain.attributes()?, self.user)?,
            columns: comparable(readable.iter()),
        };
        let mut tallies = empty_tallies(link, &own.columns, &referenced.columns);
        // A foreign server would have to send the rows, and its first ones are no fair sample.
        if tallies.is_empty() || own.side.has_foreign_member || referenced.side.has_foreign_member {
            return Some(Vec::new());
        }

        let rows = self.join(&own, &referenced);
        count_equal(&rows, &mut tallies);
        let rows = rows.len() as f64;
        tallies.retain(|tally| tally.is_carried(rows) || tally.is_beyond_chance());
        tallies.sort_by(|a, b| b.equal.total_cmp(&a.equal));
        let describe = |tally: &Tally| Agreement {
            key: 0,
            own: own.columns[tally.own].number,
            referenced: referenced.columns[tally.referenced].number,
            share: tally.equal / rows,
            is_carried: tally.is_carried(rows),
        };
        Some(tallies.iter().take(MAX_AGREEMENTS).map(describe).collect())
    }

    /// Some of the link's joined rows, in random order.
    fn join(&self, own: &Compared, referenced: &Compared) -> Vec<JoinedRow> {
        let all_keys = referenced.side.rows.max(1.0);
        let read_keys = ((all_keys * JOINED_ROWS / MAX_HELD_ROWS) as u64)
            .clamp(MIN_SURVEYED_ROWS, MAX_SURVEYED_ROWS)
            .min(self.read_rows);
        let row_bytes = size_of::<Option<u32>>() * (own.columns.len() + referenced.columns.len());
        let room = self.memory_bytes / 4 / (row_bytes + 128);
        let sought = JOINED_ROWS * (all_keys / read_keys as f64).max(1.0);
        let own_rows = (sought.min(MAX_HELD_ROWS) as u64).min(room as u64 / 2);

        let key = &referenced.side.columns;
        let (mut waiting, mut held) = (FxHashMap::<u64, Vec<Hashes>>::default(), 0);
        self.scan(own, key, own_rows, 1, |key, hash_row| {
            // The table may have far more rows than the planner expects.
            if held < room {
                waiting.entry(key).or_default().push(hash_row());
                held += 1;
            }
        });
        let mut joined = Vec::new();
        self.scan(referenced, key, read_keys, 2, |key, hash_row| {
            if let Some(partners) = waiting.remove(&key) {
                let referenced = hash_row();
                joined.extend(partners.into_iter().map(|own| JoinedRow {
                    own,
                    referenced: referenced.clone(),
                }));
            }
        });
        fastrand::Rng::with_seed(0).shuffle(&mut joined);
        joined.truncate(JOINED_ROWS as usize);
        joined
    }

    /// `visit` gets the hash of each row's key, and a way to hash its other columns.
    fn scan(
        &self,
        table: &Compared,
        referenced_key: &[Attribute],
        rows: u64,
        seed: u32,
        mut visit: impl FnMut(u64, &mut dyn FnMut() -> Hashes),
    ) {
        let key = &table.side.columns;
        let mut keys = KeyReader::new(key.iter().enumerate(), referenced_key);
        let reader_of = |(slot, column): (usize, &Attribute)| {
            KeyReader::new(
                std::iter::once((slot, column)),
                std::slice::from_ref(column),
            )
        };
        let mut readers: Vec<KeyReader> =
            (key.len()..).zip(&table.columns).map(reader_of).collect();
        let wanted = Wanted {
            rows,
            spread: 4.0,
            unknown_size: UnknownSize::ReadFirst,
            seed,
        };
        let (attributes, mut done) = ([&key[..], &table.columns].concat(), 0);
        table.side.scan(&attributes, wanted, |tuple, expected| {
            self.progress
                .count_row(Phase::Surveying, &mut done, expected);
            if let Some(found) = keys.read(tuple) {
                visit(found.hash, &mut || hashes(tuple, key.len(), &mut readers));
            }
        });
    }
}

impl Tally {
    fn is_beyond_chance(&self) -> bool {
        self.equal >= MIN_EVIDENCE.max(MIN_EXCESS * self.by_chance)
    }

    /// Two columns that nearly always hold the same one value are equal by chance alone.
    fn is_carried(&self, rows: f64) -> bool {
        let unequal_by_chance = rows - self.by_chance;
        unequal_by_chance >= MIN_EVIDENCE && rows - self.equal <= MAX_EXCEPTIONS * unequal_by_chance
    }
}

fn of_key(agreements: &[Agreement], key: usize) -> Vec<Agreement> {
    let of_key = agreements.iter().filter(|agreement| agreement.key == key);
    of_key.copied().collect()
}

/// Hashing a container can fail on what is inside it.
fn comparable<'a>(columns: impl Iterator<Item = &'a ModelledAttribute>) -> Vec<Attribute> {
    columns
        .filter(|modelled| !modelled.column_type.is_container)
        .map(|modelled| modelled.attribute.clone())
        .filter(|column| !column.is_virtual && KeyReader::can_match(column, column))
        .take(MAX_COLUMNS)
        .collect()
}

/// For each two columns that could be equal, and that the link does not equate itself.
fn empty_tallies(link: &Link, own: &[Attribute], referenced: &[Attribute]) -> Vec<Tally> {
    let is_of_key = |a: Attno, b: Attno| {
        (link.columns.iter().zip(&link.domain.columns)).any(|pair| pair == (&a, &b))
    };
    let mut tallies = Vec::new();
    for (own, a) in own.iter().enumerate() {
        for (referenced, b) in referenced.iter().enumerate() {
            if !is_of_key(a.number, b.number) && KeyReader::can_match(a, b) {
                tallies.push(Tally {
                    own,
                    referenced,
                    equal: 0.0,
                    by_chance: 0.0,
                });
            }
        }
    }
    tallies
}

fn hashes(tuple: &Tuple, first_slot: usize, readers: &mut [KeyReader]) -> Hashes {
    let hash = |(slot, reader): (usize, &mut KeyReader)| {
        if tuple.toasted_length(slot) > 0 {
            return None;
        }
        reader.read(tuple).map(|value| value.hash as u32)
    };
    (first_slot..).zip(readers).map(hash).collect()
}

/// The rows are in random order, so the next one is a stranger.
fn count_equal(rows: &[JoinedRow], tallies: &mut [Tally]) {
    for (row, stranger) in rows.iter().zip(rows.iter().cycle().skip(1)) {
        interrupts::check();
        for tally in &mut *tallies {
            if let own @ Some(_) = row.own[tally.own] {
                tally.equal += f64::from(own == row.referenced[tally.referenced]);
                tally.by_chance += f64::from(own == stranger.referenced[tally.referenced]);
            }
        }
    }
}
