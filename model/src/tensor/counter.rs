//! Adds rows up into cells.

use std::slice::ChunksExact;

use hashbrown::HashTable;

use super::cells::{Cells, count};
use crate::columns::hash_words;
use crate::error::Result;
use crate::monitor::Monitor;

/// The index is sharded so that one resize is short and does not double the index's memory.
const SHARDS: usize = 64;
/// Counts are scaled down to about this total, because a component's rows are summed in 32 bits.
const MAX_ROWS: u64 = 1 << 30;
/// Keys are added this many at a time, so that their cache misses overlap.
pub(super) const BATCH: usize = 128;

pub(super) struct Counter {
    pub cells: Cells,
    index: Vec<HashTable<u32>>,
    max_cells: usize,
}

impl Counter {
    /// `max_cells` is the most that it will be asked to hold.
    pub fn new(cells: Cells, max_cells: usize) -> Self {
        Self {
            index: vec![HashTable::new(); SHARDS],
            cells,
            max_cells,
        }
    }

    /// Appends one cell's key to `keys`. `code(slot, column)` gives each of its codes.
    #[inline]
    pub fn pack(&self, keys: &mut Vec<u64>, code: impl Fn(usize, usize) -> usize) {
        let start = keys.len();
        keys.extend((1..self.cells.stride).map(|_| 0));
        for (slot, field) in self.cells.fields.iter().enumerate() {
            field.put(&mut keys[start..], code(slot, field.column));
        }
    }

    /// Prefetches the cell of each of the packed `keys`, then returns the keys one by one.
    pub fn prefetched<'k>(&self, keys: &'k [u64]) -> ChunksExact<'k, u64> {
        let keys = keys.chunks_exact(self.cells.stride - 1);
        for hash in keys.clone().map(hash_words) {
            if let Some(&id) = self.index[shard(hash)].iter_hash(hash).next() {
                prefetch_index::prefetch_index(&self.cells.words, id as usize * self.cells.stride);
            }
        }
        keys
    }

    #[inline]
    pub fn add_if_present(&mut self, key: &[u64], rows: u64) -> bool {
        let Self { cells, index, .. } = self;
        let hash = hash_words(key);
        let is_key = |&id: &u32| key.iter().zip(cells.get(id as usize)).all(|(a, b)| a == b);
        let Some(&id) = index[shard(hash)].find(hash, is_key) else {
            return false;
        };
        cells.words[(id as usize + 1) * cells.stride - 1] += rows;
        true
    }

    pub fn insert(&mut self, key: &[u64], rows: u64) {
        let Cells { words, stride, .. } = &mut self.cells;
        // Doubling near the limit would overshoot it, and hold the old copy meanwhile. So the last
        // step is taken early, and goes exactly to the limit.
        let limit = self.max_cells * *stride;
        if words.len() + *stride > words.capacity() && words.len() >= limit / 8 {
            words.reserve_exact(limit.saturating_sub(words.len()));
        }
        self.cells.words.extend_from_slice(key);
        self.cells.words.push(rows);
        self.index_cell(self.cells.len() - 1);
    }

    /// Makes room in the index for so many cells in all.
    pub fn reserve(&mut self, total: usize) {
        let cells = &self.cells;
        let rehash = |&id: &u32| hash_words(&cells.get(id as usize)[..cells.stride - 1]);
        (self.index.iter_mut())
            .for_each(|shard| shard.reserve((total / SHARDS).saturating_sub(shard.len()), rehash));
    }

    fn index_cell(&mut self, id: usize) {
        let cells = &self.cells;
        let rehash = |&id: &u32| hash_words(&cells.get(id as usize)[..cells.stride - 1]);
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

    /// The cells sorted by hash, which shuffles them the same way whatever order the rows came in.
    pub fn finish(self, monitor: &dyn Monitor) -> Result<Cells> {
        let Self { cells, index, .. } = self;
        let scale = cells.rows().div_ceil(MAX_ROWS).max(1);
        let mut words = Vec::with_capacity(cells.words.len());
        for shard in index {
            monitor.check()?;
            let key = |id: u32| &cells.get(id as usize)[..cells.stride - 1];
            let mut order: Vec<_> = shard
                .into_iter()
                .map(|id| (hash_words(key(id)), id))
                .collect();
            order.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| key(a.1).cmp(key(b.1))));
            for (_, id) in order {
                words.extend_from_slice(key(id));
                words.push(count(cells.get(id as usize)).div_ceil(scale));
            }
        }
        Ok(Cells { words, ..cells })
    }
}

/// Takes middle bits, because `HashTable` uses a hash's lowest and highest ones.
#[inline]
fn shard(hash: u64) -> usize {
    (hash >> 40) as usize % SHARDS
}
