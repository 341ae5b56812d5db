//! How many keys each class has, as one table sees it.

use std::borrow::Cow;

use super::classes::{CLASSES, FIRST_RANGE, Key, KeyClasses, RANGES};
use crate::arrays::{Arrays, PART_BYTES};
use crate::columns::{Sketch, occupied};
use crate::error::FormatError;

#[derive(Debug, Clone, Default)]
pub struct KeyCounts<'a> {
    /// For each class, the distinct keys in this table.
    pub own: Cow<'a, [f32]>,
    /// Those in any of the tables.
    pub all: Cow<'a, [f32]>,
}

impl<'a> KeyCounts<'a> {
    pub const BYTES: usize = PART_BYTES + 2 * CLASSES * size_of::<f32>();

    pub(crate) fn arrays(&mut self, arrays: &mut impl Arrays<'a>) -> Result<(), FormatError> {
        arrays.visit(&mut self.own)?;
        arrays.visit(&mut self.all)
    }

    pub(crate) fn is_sound(&self) -> bool {
        let is_sound = |counts: &[f32]| {
            counts.len() == CLASSES && counts.iter().all(|count| (0.0..1e30).contains(count))
        };
        is_sound(&self.own) && is_sound(&self.all)
    }
}

/// Gives a table's keys their classes, and counts them on the way.
pub struct KeyCounter {
    classes: KeyClasses,
    /// A bit for each of the classes' slots.
    met: Vec<u64>,
    unlisted: Vec<Sketch<2048>>,
    keys: [f64; CLASSES],
    rows: [f64; CLASSES],
    /// It reads the table that the classes were learned from, and not just some later rows.
    reads_whole_table: bool,
}

impl KeyCounter {
    pub fn new(classes: KeyClasses) -> Self {
        Self {
            met: vec![0; classes.slots.len().div_ceil(64)],
            unlisted: vec![Sketch::EMPTY; RANGES],
            keys: [0.0; CLASSES],
            rows: [0.0; CLASSES],
            reads_whole_table: true,
            classes,
        }
    }

    pub fn for_segment(classes: KeyClasses) -> Self {
        Self {
            reads_whole_table: false,
            ..Self::new(classes)
        }
    }

    pub fn size_bytes(&self) -> usize {
        self.classes.size_bytes() + size_of_val(&*self.met) + size_of_val(&*self.unlisted)
    }

    /// Before another scan of the same rows.
    pub fn restart(&mut self) {
        self.rows.fill(0.0);
    }

    /// Starts loading what [`KeyCounter::classify`] will read, so that a row's keys wait together.
    #[inline]
    pub fn prefetch(&self, key: Key) {
        let slot = self.classes.first_slot(key.hash);
        prefetch_index::prefetch_index(&self.classes.slots, slot);
        prefetch_index::prefetch_index(&self.met, slot / 64);
    }

    #[inline]
    pub fn classify(&mut self, key: Key) -> u8 {
        let (class, slot) = self.classes.find(key);
        self.rows[usize::from(class)] += 1.0;
        match slot {
            Some(slot) => {
                self.keys[usize::from(class)] +=
                    f64::from(self.met[slot / 64] >> (slot % 64) & 1 == 0);
                self.met[slot / 64] |= 1 << (slot % 64);
            }
            None => self.unlisted[usize::from(class) - FIRST_RANGE].add(key.hash),
        }
        class
    }

    /// `scale` is the table's rows for each one that was read.
    pub fn finish(&self, scale: f64, is_referenced: bool, is_unique: bool) -> KeyCounts<'static> {
        let own = |class: usize| {
            let (rows, listed) = (self.rows[class], f64::from(self.classes.keys[class]));
            let keys = match class.checked_sub(FIRST_RANGE) {
                // The survey counted these, where a sample may miss a class's only key.
                None if is_unique && scale > 1.0 && self.reads_whole_table => {
                    listed - f64::from(self.classes.orphans[class])
                }
                _ if is_unique => rows * scale,
                Some(range) => extrapolated(
                    f64::from(self.unlisted[range].distinct()).min(rows),
                    rows,
                    scale,
                ),
                None => {
                    extrapolated(self.keys[class], rows, scale).min(listed.max(self.keys[class]))
                }
            };
            keys as f32
        };
        let own: Vec<f32> = (0..CLASSES).map(own).collect();
        // The referenced table knows which keys there are now. Another only knows which there were.
        let all = |class: usize| match is_referenced {
            true => own[class] + self.classes.orphans[class],
            false => own[class].max(self.classes.keys[class]),
        };
        KeyCounts {
            all: (0..CLASSES).map(all).collect(),
            own: own.into(),
        }
    }
}

/// The keys in `scale` times as many rows, if all keys are equally common.
fn extrapolated(keys: f64, rows: f64, scale: f64) -> f64 {
    if scale <= 1.0 || keys == 0.0 {
        return keys;
    }
    let (mut low, mut high) = (keys, keys * scale);
    for _ in 0..24 {
        let middle = (low * high).sqrt();
        *(if occupied(middle, rows) < keys {
            &mut low
        } else {
            &mut high
        }) = middle;
    }
    low
}
