//! Describes each key by its rows in each table and by its own row, and parts the keys into classes.

use hashbrown::HashTable;

use super::classes::{FIRST_RANGE, Key, KeyClasses, RANGES};
use super::halving::Points;
use crate::error::Result;
use crate::monitor::Monitor;

/// The most keys that are listed, at six bytes each.
const MAX_KEYS: usize = 1 << 20;
/// About how many keys the classes are learned from. The heaviest are always among them.
const LEARNED_KEYS: f64 = 30_000.0;
const QUANTILES: usize = 255;
/// A trait's whole range counts as much as this in the logarithm of a key's rows. Many traits share
/// the weight of [`FULL_TRAITS`].
const TRAIT_RANGE: f32 = 3.0;
const FULL_TRAITS: f32 = 6.0;
/// A label that takes more values than this is noise.
const MAX_LABELS: usize = 64;

/// What a column of the referenced table says about a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Trait {
    /// Numbers in the column's order.
    Ordered,
    /// Numbers that only tell values apart.
    Label,
}

/// Side 0 is the referenced table, and the others refer to it.
pub struct KeySurvey {
    sides: usize,
    traits: Vec<Trait>,
    index: HashTable<u32>,
    keys: Vec<Key>,
    /// For each key, its rows on each side and then its traits.
    numbers: Vec<f32>,
    capacity: usize,
    /// Once keys have been dropped, a row brings in a new one only with this chance.
    admission: f32,
    random: fastrand::Rng,
}

impl KeySurvey {
    pub fn new(sides: usize, traits: Vec<Trait>, memory_bytes: usize) -> Self {
        // Vectors grow by doubling, and finishing takes a weight and a slot for each key.
        let key_bytes = 2 * (size_of::<Key>() + size_of::<f32>() * (sides + traits.len())) + 32;
        Self {
            sides,
            traits,
            index: HashTable::new(),
            keys: Vec::new(),
            numbers: Vec::new(),
            capacity: (memory_bytes / key_bytes).clamp(FIRST_RANGE, MAX_KEYS),
            admission: 1.0,
            random: fastrand::Rng::with_seed(0),
        }
    }

    fn width(&self) -> usize {
        self.sides + self.traits.len()
    }

    fn numbers_of(&self, key: usize) -> &[f32] {
        &self.numbers[key * self.width()..][..self.width()]
    }

    /// Counts one row. The referenced table comes last, with its `traits`, so that it describes
    /// the keys that were kept for their rows in the others.
    #[inline]
    pub fn add(&mut self, side: usize, key: Key, traits: &[f32]) {
        let found = self
            .index
            .find(key.hash, |&id| self.keys[id as usize].hash == key.hash)
            .copied();
        let Some(id) = found
            .map(|id| id as usize)
            .or_else(|| self.admit(key, side))
        else {
            return;
        };
        let width = self.width();
        let numbers = &mut self.numbers[id * width..][..width];
        numbers[side] += 1.0;
        numbers[self.sides..][..traits.len()].copy_from_slice(traits);
    }

    fn admit(&mut self, key: Key, side: usize) -> Option<usize> {
        if self.keys.len() == self.capacity {
            if side == 0 {
                return None;
            }
            self.drop_light_keys();
        }
        if self.admission < 1.0 && self.random.f32() >= self.admission {
            return None;
        }
        self.keys.push(key);
        self.numbers.extend(std::iter::repeat_n(0.0, self.sides));
        self.numbers.extend(self.traits.iter().map(|_| f32::MIN));
        self.index_key(self.keys.len() - 1);
        Some(self.keys.len() - 1)
    }

    fn index_key(&mut self, id: usize) {
        (self.index).insert_unique(self.keys[id].hash, id as u32, |&id| {
            self.keys[id as usize].hash
        });
    }

    /// Sample and hold: halves the chance of admission, and drops the keys that it would have missed.
    fn drop_light_keys(&mut self) {
        let width = self.width();
        while self.keys.len() > self.capacity / 4 * 3 {
            self.admission /= 2.0;
            let mut kept = 0;
            for id in 0..self.keys.len() {
                let rows: f32 = self.numbers_of(id)[..self.sides].iter().sum();
                let missed = 0.5 * (1.0 - self.admission).powf(rows - 1.0);
                if self.random.f32() >= missed {
                    self.keys[kept] = self.keys[id];
                    self.numbers
                        .copy_within(id * width..(id + 1) * width, kept * width);
                    kept += 1;
                }
            }
            self.keys.truncate(kept);
            self.numbers.truncate(kept * width);
            if self.admission < 1e-9 {
                self.keys.truncate(self.capacity / 2);
                self.numbers.truncate(self.keys.len() * width);
            }
        }
        self.index.clear();
        (0..self.keys.len()).for_each(|id| self.index_key(id));
    }

    /// A key's share of the rows and of their squares, since a join of three tables multiplies them.
    fn weights(&self) -> Vec<f64> {
        let mut totals = vec![[f64::MIN_POSITIVE; 2]; self.sides];
        let keys = || self.numbers.chunks_exact(self.width());
        for numbers in keys() {
            for (total, &rows) in totals.iter_mut().zip(numbers) {
                *total = [
                    total[0] + f64::from(rows),
                    total[1] + f64::from(rows).powi(2),
                ];
            }
        }
        let share = |(&rows, total): (&f32, &[f64; 2])| {
            f64::from(rows) / total[0] + f64::from(rows).powi(2) / total[1]
        };
        keys()
            .map(|numbers| numbers.iter().zip(&totals).map(share).sum())
            .collect()
    }

    /// `is_whole` says that every row of the referenced table was added.
    pub fn finish(mut self, is_whole: bool, monitor: &dyn Monitor) -> Result<KeyClasses> {
        self.index = HashTable::new();
        let weights = self.weights();
        let least = weights.iter().sum::<f64>() / LEARNED_KEYS.min(self.capacity as f64);
        let is_learned = |&id: &usize| weights[id] >= least * self.random.f64();
        let learned: Vec<usize> = (0..weights.len()).filter(is_learned).collect();

        let of_trait = |(index, kind): (usize, &Trait)| {
            let mut ranks = quantiles(
                learned
                    .iter()
                    .map(|&id| self.numbers_of(id)[self.sides + index]),
                QUANTILES,
            );
            if *kind == Trait::Label && ranks.chunk_by(|a, b| a == b).count() > MAX_LABELS {
                ranks.clear();
            }
            ranks
        };
        let ranks: Vec<Vec<f32>> = self.traits.iter().enumerate().map(of_trait).collect();
        let used = ranks
            .iter()
            .filter(|ranks| ranks.first() != ranks.last())
            .count() as f32;
        let step = TRAIT_RANGE / QUANTILES as f32 * (FULL_TRAITS / used.max(FULL_TRAITS)).sqrt();
        let feature = |id: usize, feature: usize| {
            let number = self.numbers_of(id)[feature];
            match feature.checked_sub(self.sides) {
                // Having no rows at all matters most, to semi and anti joins.
                None => (number + 0.25).ln(),
                Some(index) => step * ranks[index].partition_point(|&rank| rank < number) as f32,
            }
        };
        let width = self.width();
        let points = Points {
            width,
            features: learned
                .iter()
                .flat_map(|&id| (0..width).map(move |index| (id, index)))
                .map(|(id, index)| feature(id, index))
                .collect(),
            weights: learned.iter().map(|&id| weights[id].max(least)).collect(),
        };
        let tree = points.halve(FIRST_RANGE, monitor)?;

        let mut classes = KeyClasses::with_room_for(self.keys.len());
        for (id, key) in self.keys.iter().enumerate() {
            monitor.check_at(id)?;
            let class = match self.keys.len() <= FIRST_RANGE {
                true => id as u8,
                false => tree.leaf_of(|index| feature(id, index)),
            };
            classes.insert(key.hash, class);
            classes.keys[usize::from(class)] += 1.0;
            classes.orphans[usize::from(class)] +=
                f32::from(is_whole && self.numbers_of(id)[0] == 0.0);
        }
        // The last range is for keys past all of today's.
        let positions = quantiles(self.keys.iter().map(|key| key.position), RANGES);
        (classes.starts.iter_mut().zip(positions.iter().skip(1)))
            .for_each(|(start, &position)| *start = position);
        Ok(classes)
    }
}

/// So many evenly spaced values, from the least to the greatest.
fn quantiles(values: impl Iterator<Item = f32>, count: usize) -> Vec<f32> {
    let mut values: Vec<f32> = values.filter(|value| !value.is_nan()).collect();
    values.sort_unstable_by(f32::total_cmp);
    let last = values.len().saturating_sub(1);
    (0..count)
        .filter_map(|step| values.get(step * last / (count - 1)).copied())
        .collect()
}
