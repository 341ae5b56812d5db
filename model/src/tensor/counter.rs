//! Adds rows up into cells.

use std::slice::ChunksExact;

use hashbrown::HashTable;

use super::Cells;
use crate::error::Result;
use crate::monitor::Monitor;

/// The index is sharded so that growing it never takes long, nor twice its memory.
const SHARDS: usize = 64;
/// A component's rows are summed in 32 bits.
const MAX_ROWS: u64 = 1 << 30;
/// Keys are added this many at a time, so that their cache misses overlap.
pub(super) const BATCH: usize = 128;

pub(super) struct Counter {
    pub cells: Cells,
    index: Vec<HashTable<u32>>,
}

impl Counter {
    pub fn new(cells: Cells) -> Self {
        Self {
            index: vec![HashTable::new(); SHARDS],
            cells,
        }
    }

    /// Appends to `keys` that of the cell whose codes are `code(slot, column)`.
    #[inline]
    pub fn pack(&self, keys: &mut Vec<u64>, code: impl Fn(usize, usize) -> usize) {
        let start = keys.len();
        keys.extend((1..self.cells.stride).map(|_| 0));
        for (slot, field) in self.cells.fields.iter().enumerate() {
            field.put(&mut keys[start..], code(slot, field.column));
        }
    }

    /// Each of the packed `keys`, once its cell is on its way into the cache.
    pub fn prefetched<'k>(&self, keys: &'k [u64]) -> ChunksExact<'k, u64> {
        let keys = keys.chunks_exact(self.cells.stride - 1);
        for hash in keys.clone().map(hash) {
            if let Some(&id) = self.index[shard(hash)].iter_hash(hash).next() {
                prefetch_index::prefetch_index(&self.cells.words, id as usize * self.cells.stride);
            }
        }
        keys
    }

    #[inline]
    pub fn add_if_present(&mut self, key: &[u64], rows: u64) -> bool {
        let Self { cells, index } = self;
        let hash = hash(key);
        let is_key = |&id: &u32| key.iter().zip(cells.get(id as usize)).all(|(a, b)| a == b);
        let Some(&id) = index[shard(hash)].find(hash, is_key) else {
            return false;
        };
        cells.words[(id as usize + 1) * cells.stride - 1] += rows;
        true
    }

    pub fn insert(&mut self, key: &[u64], rows: u64) {
        self.cells.words.extend_from_slice(key);
        self.cells.words.push(rows);
        self.index_cell(self.cells.len() - 1);
    }

    fn index_cell(&mut self, id: usize) {
        let cells = &self.cells;
        let rehash = |&id: &u32| hash(&cells.get(id as usize)[..cells.stride - 1]);
        let hash = rehash(&(id as u32));
        self.index[shard(hash)].insert_unique(hash, id as u32, rehash);
    }

    /// Replaces each cell's count with what `recount` gives, and drops the cells left empty.
    pub fn recount(
        &mut self,
        mut recount: impl FnMut(&[u64]) -> u64,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        self.index.iter_mut().for_each(HashTable::clear);
        let stride = self.cells.stride;
        let mut kept = 0;
        for id in 0..self.cells.len() {
            monitor.check_at(id)?;
            let rows = recount(self.cells.get(id));
            if rows > 0 {
                (self.cells.words).copy_within(id * stride..(id + 1) * stride, kept * stride);
                self.cells.words[(kept + 1) * stride - 1] = rows;
                self.index_cell(kept);
                kept += 1;
            }
        }
        self.cells.words.truncate(kept * stride);
        Ok(())
    }

    /// The cells in the order of their hashes: a shuffle that the order of the rows leaves alone.
    pub fn finish(self, monitor: &dyn Monitor) -> Result<Cells> {
        let Self { cells, index, .. } = self;
        let scale = cells.rows().div_ceil(MAX_ROWS).max(1);
        let mut words = Vec::with_capacity(cells.words.len());
        for shard in index {
            monitor.check()?;
            let key = |id: u32| &cells.get(id as usize)[..cells.stride - 1];
            let mut order: Vec<_> = shard.into_iter().map(|id| (hash(key(id)), id)).collect();
            order.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| key(a.1).cmp(key(b.1))));
            for (_, id) in order {
                words.extend_from_slice(key(id));
                words.push(super::count(cells.get(id as usize)).div_ceil(scale));
            }
        }
        Ok(Cells { words, ..cells })
    }
}

#[inline]
pub(crate) fn hash(key: &[u64]) -> u64 {
    let fold = |value: u64| {
        let product = u128::from(value) * 0x9e37_79b9_7f4a_7c15;
        (product >> 64) as u64 ^ product as u64
    };
    fold(key.iter().fold(1, |hash, word| fold(hash ^ word)))
}

/// The table itself uses a hash's lowest and highest bits.
#[inline]
fn shard(hash: u64) -> usize {
    (hash >> 40) as usize % SHARDS
}
