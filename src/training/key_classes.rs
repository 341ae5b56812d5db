//! Finds the classes of a table's keys, or learns them from all the tables that share a key.
//!
//! Classes outlive the models that use them, so one table is trained again without the others. When
//! they no longer suit the data, a new generation is made. A model then holds that and the ones its
//! neighbours still have, so its joins go on working until those are trained again too.

use std::time::{Duration, Instant};

use code_estimate::tuning::NEARLY_UNIQUE;
use code_model::{KeyClasses, KeyCounter, KeySurvey, Trait};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::generations::{held_by_others, stored};
use super::progress::{PendingInterrupts, Phase, Progress};
use super::reader::{UnknownSize, Wanted};
use super::resources;
use super::sides::{self, Side};
use crate::cache::LoadedModel;
use crate::catalog::{Note, Notes, Remark, Survey};
use crate::columns;
use crate::columns::{
    Container, Derivation, Derived, Input, KeyClass, KeyReader, ModelledAttribute,
};
use crate::links::{Domain, End, Links};
use crate::pg::attribute::Attribute;
use crate::pg::relation::Lock;
use crate::pg::scan::Tuple;
use crate::pg::types::Shape;
use crate::pg::{Oid, attribute, compat, interrupts, relation, security, session, types};

/// The rows of one table that classes are learned from: so many for each key, within bounds.
const SURVEYED_ROWS_PER_KEY: u64 = 12;
pub(super) const MIN_SURVEYED_ROWS: u64 = 150_000;
pub(super) const MAX_SURVEYED_ROWS: u64 = 1_000_000;
const MAX_TRAITS: usize = 16;
const MAX_OLDER_GENERATIONS: usize = 2;
/// Classes are made anew once this share of the keys is new.
const MAX_NEW_KEYS: f64 = 0.4;
/// How long a training waits for another that is making the same classes.
const MAX_WAIT: Duration = Duration::from_secs(60);

/// A column of classes that is about to be trained.
pub struct Classified {
    pub derived: Derived,
    pub referenced: Vec<Attribute>,
    pub counter: KeyCounter,
    pub is_unique: bool,
}

/// A model's column of key classes, with what gives its values.
pub struct Classes {
    pub column: usize,
    pub referenced: Vec<Attribute>,
    pub counter: KeyCounter,
    pub is_unique: bool,
}

pub struct Classifier<'a> {
    pub relation: Oid,
    /// Those that the relation is at either end of.
    pub links: &'a Links,
    /// Whose rights decide which other tables are read.
    pub user: Oid,
    pub memory_bytes: usize,
    pub read_rows: u64,
    pub progress: &'a Progress<'a>,
}

fn fingerprint(key: &[Attribute]) -> u64 {
    let of_part = |hash: u64, part: &Attribute| {
        let type_id = types::base_type(part.type_id);
        // Such a hash may rest on OIDs, which a restore changes.
        let is_local = !matches!(types::shape(type_id), Shape::Scalar(_));
        let origin = if is_local {
            session::cluster() ^ u64::from(type_id.to_u32())
        } else {
            0
        };
        xxh3_64_with_seed(&(Input::of(part).fingerprint ^ origin).to_le_bytes(), hash)
    };
    key.iter().fold(0, of_part)
}

fn open_classes(notes: &Notes, note: &Note) -> Option<KeyClasses> {
    notes
        .with_bytes(note.relation, note.made_at, KeyClasses::open)?
        .ok()
}

/// The classes that a model holds, for reading more of its rows. The flag is false if some are lost
/// whose referenced table is still there.
pub(super) fn of_model(loaded: &LoadedModel, notes: &Notes) -> (Vec<Classes>, bool) {
    let (mut all, mut are_all, model) = (Vec::new(), true, loaded.model());
    for (column, derived) in loaded.derived() {
        let Some((class, (target, numbers))) = derived.key_class().zip(derived.target.as_ref())
        else {
            continue;
        };
        let attributes = numbers
            .iter()
            .map(|&number| Attribute::find(*target, number));
        let Some(referenced) = attributes.collect::<Option<Vec<_>>>() else {
            continue;
        };
        let is_held = |note: &Note| {
            note.made_at == class.generation
                && matches!(&note.remark, Remark::KeyClasses(survey) if survey.fingerprint == fingerprint(&referenced))
        };
        let note = notes.list(Some(*target)).into_iter().find(is_held);
        let Some(classes) = note.and_then(|note| open_classes(notes, &note)) else {
            are_all = false;
            continue;
        };
        let keys: f32 = model
            .key_counts(column)
            .map_or(0.0, |counts| counts.own.iter().sum());
        all.push(Classes {
            column,
            referenced,
            counter: KeyCounter::for_segment(classes),
            is_unique: class.is_referenced
                && f64::from(keys) >= NEARLY_UNIQUE * model.table_rows() as f64,
        });
    }
    (all, are_all)
}

/// The share of some of the referenced table's keys that the classes do not list.
fn unlisted_share(classes: &KeyClasses, referenced: &Side) -> f64 {
    let wanted = Wanted {
        rows: 1000,
        spread: 8.0,
        unknown_size: UnknownSize::ReadFirst,
        seed: 0,
    };
    let mut keys = KeyReader::new(referenced.columns.iter().enumerate(), &referenced.columns);
    let (mut unlisted, mut all) = (0.0, 0.0_f64);
    referenced.scan(&referenced.columns, wanted, |tuple, _| {
        if let Some(key) = keys.read(tuple) {
            (unlisted, all) = (unlisted + f64::from(!classes.lists(key)), all + 1.0);
        }
    });
    unlisted / all.max(1.0)
}

/// A table may keep its size and change its keys, as a rolling window does.
fn has_new_keys(note: &Note, classes: &KeyClasses, referenced: Option<&Side>) -> bool {
    matches!((&note.remark, referenced), (Remark::KeyClasses(survey), Some(side)) if unlisted_share(classes, side) > survey.unlisted + MAX_NEW_KEYS)
}

impl Classifier<'_> {
    /// The columns for `ends`, and whether some had to be left out for want of memory.
    pub fn classify(&self, mut ends: Vec<End>, most: usize) -> (Vec<Classified>, bool) {
        let Some(notes) = Notes::open(Lock::Write) else {
            return (Vec::new(), false);
        };
        // In one order everywhere, since making classes takes a lock.
        ends.sort_by_key(|end| end.domain.table.to_u32());
        let (mut columns, mut has_skipped, mut room) = (Vec::new(), false, self.memory_bytes / 4);
        for end in &ends {
            let Some(referenced) = end.domain.attributes() else {
                continue;
            };
            for (generation, classes) in
                self.generations(&notes, &end.domain, &referenced, ends.len())
            {
                let counter = KeyCounter::new(classes);
                let Some(left) = room
                    .checked_sub(counter.size_bytes())
                    .filter(|_| columns.len() < most)
                else {
                    has_skipped = true;
                    continue;
                };
                room = left;
                let inputs = end
                    .columns
                    .iter()
                    .filter_map(|&number| Attribute::find(self.relation, number))
                    .collect();
                let class = KeyClass {
                    generation,
                    is_referenced: end.is_referenced,
                    is_retired: false,
                };
                let target = Some((end.domain.table, end.domain.columns.clone()));
                let has_foreign_key = self
                    .links
                    .iter()
                    .any(|link| link.domain == end.domain && !link.is_declared);
                columns.extend(
                    Derived::new(inputs, Derivation::KeyClass(class), target).map(|derived| {
                        Classified {
                            derived,
                            referenced: referenced.clone(),
                            counter,
                            is_unique: end.is_referenced && has_foreign_key,
                        }
                    }),
                );
            }
        }
        (columns, has_skipped)
    }

    /// The newest generation, made now if need be, and the older ones that other models rely on.
    fn generations(
        &self,
        notes: &Notes,
        domain: &Domain,
        key: &[Attribute],
        ends: usize,
    ) -> Vec<(i64, KeyClasses)> {
        let fingerprint = fingerprint(key);
        // Another table's growth is noticed when that table or the referenced one is trained.
        let linked_sides = self.sides(notes, domain, self.links);
        let open = |note: &Note| match &note.remark {
            Remark::KeyClasses(survey) if survey.fingerprint == fingerprint => {
                Some((note.made_at, open_classes(notes, note)?))
            }
            _ => None,
        };
        let current = || {
            stored(notes, domain)
                .last()
                .filter(|note| sides::are_surveyed_by(note, &linked_sides))
                .and_then(|note| {
                    open(note)
                        .filter(|(_, classes)| !has_new_keys(note, classes, linked_sides.first()))
                })
        };
        let newest = current().or_else(|| {
            let started = Instant::now();
            while !relation::try_lock_object(notes.oid(), domain.table)
                && started.elapsed() < MAX_WAIT
            {
                self.progress.give_way();
                interrupts::sleep(Duration::from_millis(20));
            }
            // Another training may have made them meanwhile.
            current().or_else(|| {
                let sides = self.sides(notes, domain, &Links::of(domain.table));
                self.make(notes, domain, key, &sides, ends)
            })
        });
        let (stored, newest_made_at) = (stored(notes, domain), newest.as_ref().map(|(at, _)| *at));
        let mut older: Vec<&Note> = stored.iter().rev().collect();
        older.retain(|note| Some(note.made_at) != newest_made_at);
        if !older.is_empty() {
            let held = held_by_others(self.relation, self.links, domain, &stored);
            older.retain(|note| held.contains(&note.made_at));
        }
        let older = older
            .into_iter()
            .filter_map(open)
            .take(MAX_OLDER_GENERATIONS);
        newest.into_iter().chain(older).collect()
    }

    fn sides(&self, notes: &Notes, domain: &Domain, links: &Links) -> Vec<Side> {
        let is_first_survey = stored(notes, domain).is_empty();
        sides::choose(domain, links, self.relation, self.user, is_first_survey)
    }

    fn make(
        &self,
        notes: &Notes,
        domain: &Domain,
        key: &[Attribute],
        sides: &[Side],
        ends: usize,
    ) -> Option<(i64, KeyClasses)> {
        let referenced = sides.first()?;
        let may_read = |attribute: &Attribute| {
            compat::may_analyze(domain.table, self.user)
                || security::may_select_column(domain.table, attribute.number, self.user)
        };
        let others = attribute::all_of(domain.table)
            .into_iter()
            .filter(|attribute| !domain.columns.contains(&attribute.number) && may_read(attribute));
        let traits: Vec<ModelledAttribute> = (key.iter().cloned().chain(others))
            .filter_map(|attribute| ModelledAttribute::new(attribute).ok())
            .filter(|modelled| {
                Container::of(&modelled.attribute).is_none() && !modelled.column_type.is_container
            })
            .take(MAX_TRAITS)
            .collect();
        let kind = |modelled: &ModelledAttribute| match modelled.column_type.kind() {
            code_model::Kind::Continuous => Trait::Ordered,
            code_model::Kind::Categorical => Trait::Label,
        };
        // Training holds the classes of all the table's keys at once, at about a twentieth of this
        // each.
        let memory_bytes = (self.memory_bytes / 2).min(2 * self.memory_bytes / ends);
        let mut survey =
            KeySurvey::new(sides.len(), traits.iter().map(kind).collect(), memory_bytes);

        let wanted = Wanted {
            rows: (referenced.rows as u64)
                .saturating_mul(SURVEYED_ROWS_PER_KEY)
                .clamp(MIN_SURVEYED_ROWS, MAX_SURVEYED_ROWS)
                .min(self.read_rows),
            spread: 2.0,
            // A model that read the very same rows would find none in the class of the keys that
            // were missed.
            seed: u32::MAX,
            unknown_size: UnknownSize::ReadFirst,
        };
        let mut is_whole = false;
        for (position, side) in sides.iter().enumerate().rev() {
            let traits = if position == 0 { &traits[..] } else { &[] };
            let attributes = side
                .columns
                .iter()
                .chain(traits.iter().map(|modelled| &modelled.attribute));
            let attributes: Vec<Attribute> = attributes.cloned().collect();
            let mut keys = KeyReader::new(side.columns.iter().enumerate(), key);
            let (mut numbers, mut done) = (Vec::new(), 0);
            is_whole = side.scan(&attributes, wanted, |tuple, expected| {
                self.progress
                    .count_row(Phase::Surveying, &mut done, expected);
                numbers.clear();
                numbers.extend(
                    (key.len()..)
                        .zip(traits)
                        .map(|(slot, modelled)| number_of(tuple, slot, modelled)),
                );
                keys.read(tuple)
                    .inspect(|&key| survey.add(position, key, &numbers));
            });
        }
        let classes = resources::or_raise(survey.finish(is_whole, &PendingInterrupts));
        let survey = Survey {
            rows: sides.iter().map(|side| side.rows).collect(),
            fingerprint: fingerprint(key),
            unlisted: unlisted_share(&classes, referenced),
        };
        let note = Note {
            columns: domain.columns.clone(),
            members: sides.iter().map(|side| side.table).collect(),
            ..Note::new(domain.table, Remark::KeyClasses(survey))
        };
        notes.add(&note, classes.to_bytes());
        Some((note.made_at, classes))
    }
}

fn number_of(tuple: &Tuple, slot: usize, modelled: &ModelledAttribute) -> f32 {
    match Some(slot)
        .filter(|&slot| tuple.toasted_length(slot) == 0)
        .and_then(|slot| tuple.bytes(slot))
    {
        None => f32::MIN,
        Some(bytes) => columns::scalar(modelled.column_type.type_id, bytes)
            .unwrap_or_else(|| (xxh3_64(bytes) >> 40) as f64) as f32,
    }
}
