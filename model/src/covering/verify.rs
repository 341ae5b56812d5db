//! Checks a design by searching for a subset that no block holds.

use super::work::Budget;

/// Whether the blocks cover every `t`-subset; `None` if the budget runs out.
pub fn covers(v: usize, t: usize, blocks: &[Vec<usize>], budget: &Budget) -> Option<bool> {
    if t > v || t == 0 || blocks.is_empty() {
        return Some(t > v || !blocks.is_empty());
    }
    let mut blocks_of = vec![vec![0; blocks.len().div_ceil(64)]; v];
    for (index, block) in blocks.iter().enumerate() {
        budget.spend(block.len())?;
        for &point in block.iter().filter(|&&point| point < v) {
            insert(&mut blocks_of[point], index);
        }
    }
    // Points that lie in the same blocks are interchangeable: keep one of each.
    blocks_of.sort_unstable();
    blocks_of.dedup();
    let mut points_of = vec![vec![0; blocks_of.len().div_ceil(64)]; blocks.len()];
    for (point, holders) in blocks_of.iter().enumerate() {
        budget.spend(blocks.len())?;
        ones(holders).for_each(|block| insert(&mut points_of[block], point));
    }

    // Level d describes a choice of d points. An uncovered subset that extends
    // it has a point outside each block that holds it, so it is enough to
    // branch on the points outside one of them.
    let root = Level {
        holders: full(blocks.len()),
        candidates: full(blocks_of.len()),
    };
    let steps = 4 + root.holders.len() + root.candidates.len();
    let mut levels = vec![root; t + 1];
    let mut depth = 0;
    loop {
        budget.spend(steps)?;
        let (above, below) = levels.split_at_mut(depth + 1);
        let (level, next) = (&mut above[depth], &mut below[0]);
        let Some(holder) = ones(&level.holders).next() else {
            return Some(false);
        };
        if depth + 1 == t {
            // One point is left to choose, so every candidate must lie in some holder.
            for block in ones(&level.holders) {
                budget.spend(2 + level.candidates.len() / 2)?;
                let words = level.candidates.iter_mut().zip(&points_of[block]);
                words.for_each(|(candidates, held)| *candidates &= !held);
            }
            if ones(&level.candidates).next().is_some() {
                return Some(false);
            }
        }
        if let Some(point) = take_outside(&mut level.candidates, &points_of[holder]) {
            next.candidates.copy_from_slice(&level.candidates);
            next.holders.copy_from_slice(&level.holders);
            let words = next.holders.iter_mut().zip(&blocks_of[point]);
            words.for_each(|(holders, holding)| *holders &= holding);
            depth += 1;
        } else if depth > 0 {
            depth -= 1;
        } else {
            return Some(true);
        }
    }
}

#[derive(Clone)]
struct Level {
    /// The blocks that hold all points chosen so far.
    holders: Vec<u64>,
    /// The points not yet tried at this level or above.
    candidates: Vec<u64>,
}

fn insert(bits: &mut [u64], index: usize) {
    bits[index / 64] |= 1 << (index % 64);
}

fn full(len: usize) -> Vec<u64> {
    let mut bits = vec![0; len.div_ceil(64)];
    (0..len).for_each(|index| insert(&mut bits, index));
    bits
}

fn ones(bits: &[u64]) -> impl Iterator<Item = usize> {
    bits.iter().enumerate().flat_map(|(i, &word)| {
        let mut rest = word;
        std::iter::from_fn(move || {
            let bit = (rest != 0).then(|| rest.trailing_zeros() as usize)?;
            rest &= rest - 1;
            Some(i * 64 + bit)
        })
    })
}

/// Removes and returns the first candidate that is not in `block`.
fn take_outside(candidates: &mut [u64], block: &[u64]) -> Option<usize> {
    let i = (0..block.len()).find(|&i| candidates[i] & !block[i] != 0)?;
    let bit = (candidates[i] & !block[i]).trailing_zeros() as usize;
    candidates[i] ^= 1 << bit;
    Some(i * 64 + bit)
}
