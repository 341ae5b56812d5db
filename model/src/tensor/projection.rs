//! Projects a tensor onto some of its columns.

use super::cells::{Cells, Field, count};
use super::counter::{BATCH, Counter};
use crate::error::Result;
use crate::monitor::Monitor;

impl Cells {
    /// Sums out all but `columns` from the first `prefix` cells, passing each code through
    /// `recode(slot, code)`. Gives up as soon as the result has more than `limit` cells.
    pub fn project(
        &self,
        prefix: usize,
        columns: &[usize],
        recode: impl Fn(usize, usize) -> usize,
        limit: usize,
        monitor: &dyn Monitor,
    ) -> Result<Option<Cells>> {
        let from: Vec<Field> = columns.iter().filter_map(|&c| self.field(c)).collect();
        let empty = Cells {
            unseen_share: self.unseen_share,
            ..Cells::new(from.iter().map(|f| (f.column, f.mask as usize + 1)))
        };
        let prefix = prefix.min(self.len());
        let mut counter = Counter::new(empty, prefix.min(limit.saturating_add(BATCH)));
        let mut keys = Vec::new();
        for batch in self.words[..prefix * self.stride].chunks(BATCH * self.stride) {
            monitor.check()?;
            let cells = batch.chunks_exact(self.stride);
            keys.clear();
            for cell in cells.clone() {
                counter.pack(&mut keys, |slot, _| recode(slot, from[slot].code(cell)));
            }
            for (key, cell) in counter.prefetched(&keys).zip(cells) {
                if !counter.add_if_present(key, count(cell)) {
                    counter.insert(key, count(cell));
                }
            }
            if counter.cells.len() > limit {
                return Ok(None);
            }
        }
        Ok(Some(counter.cells))
    }
}
