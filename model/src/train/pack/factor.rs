//! Packs one factor matrix into sparse rows and checkpoints.

use crate::block::{Factor, MAX_ENTRY_ROWS};
use crate::train::fit::Entry;

/// Sets checkpoints `spacing * rank` entries apart.
pub(super) fn pack(
    by_component: &[Entry],
    bins: usize,
    rank: usize,
    spacing: usize,
) -> Factor<'static> {
    let mut by_bin = by_component.to_vec();
    by_bin.sort_by_key(|entry| entry.bin);
    let first = by_bin.first().map_or(0, |entry| entry.bin);
    let end = by_bin.last().map_or(0, |entry| entry.bin + 1);

    let (mut row_starts, mut entries) = (Vec::new(), Vec::new());
    let (mut checkpoint_bins, mut checkpoints) = (vec![first], Vec::new());
    let mut sums = vec![0; rank];
    let mut pending = 0;
    for row in by_bin.chunk_by(|a, b| a.bin == b.bin) {
        let bin = row[0].bin;
        let dense = row.len().saturating_mul(3) >= rank.saturating_mul(spacing);
        let due = dense || pending >= rank.saturating_mul(spacing);
        if due && checkpoint_bins.last() != Some(&bin) {
            checkpoint_bins.push(bin);
            checkpoints.extend_from_slice(&sums);
            pending = 0;
        }
        row_starts.resize(usize::from(bin) + 1, entries.len() as u32);
        for &Entry {
            component,
            mut rows,
            ..
        } in row
        {
            sums[usize::from(component)] += rows;
            while !dense && rows > 0 {
                entries.push([component, rows.min(MAX_ENTRY_ROWS) as u16]);
                rows -= rows.min(MAX_ENTRY_ROWS);
            }
        }
        pending = if dense { 0 } else { pending + row.len() };
        if dense && bin + 1 < end {
            checkpoint_bins.push(bin + 1);
            checkpoints.extend_from_slice(&sums);
        }
    }
    row_starts.resize(bins + 1, entries.len() as u32);
    checkpoint_bins.push(end);
    // A model is budgeted by its arrays' lengths.
    row_starts.shrink_to_fit();
    entries.shrink_to_fit();
    checkpoints.shrink_to_fit();
    Factor {
        row_starts: row_starts.into(),
        entries: entries.into(),
        checkpoint_bins: checkpoint_bins.into(),
        checkpoints: checkpoints.into(),
    }
}
