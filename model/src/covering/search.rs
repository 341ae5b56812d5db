//! Greedy construction and local search, for shapes whose `t`-subsets are few
//! enough to be tracked one by one.

use fastrand::Rng;

use super::shape::{Blocks, Shape};
use super::subsets::{Ranks, Set, binomial, combinations, for_each_extension, members, set_of};
use super::work::Budget;

const MAX_SUBSETS: usize = 1 << 19;

/// Moves tried per subset, and at most, before giving up on saving a block.
const PATIENCE_PER_SUBSET: usize = 30;
const MAX_PATIENCE: usize = 20_000;

fn is_searchable(Shape { v, t, .. }: Shape) -> bool {
    v <= Set::BITS as usize && binomial(v, t) <= MAX_SUBSETS
}

/// Grows each block from an uncovered subset by the points that cover most.
/// Gives up unless that takes fewer than `limit` blocks.
pub fn greedy(shape: Shape, limit: usize, budget: &Budget) -> Option<Blocks> {
    if !is_searchable(shape) {
        return None;
    }
    let Shape { v, k, t } = shape;
    let ranks = Ranks::new(v, t);
    let mut covered = vec![false; binomial(v, t)];
    let mut blocks = Blocks::new();
    for seed in combinations(v, t) {
        budget.spend(10 + t)?;
        if covered[ranks.of(set_of(seed.iter().copied()))] {
            continue;
        }
        let mut gain = vec![0; v];
        let mut block: Set = 0;
        for size in 0..k {
            let outside = set_of(0..v) & !block;
            let best = || members(outside).max_by_key(|&point| (gain[point], v - point));
            let added: Set = 1 << seed.get(size).copied().or_else(best)?;
            for point in members(outside ^ added) {
                budget.spend(binomial(size, t - 2) * t)?;
                for_each_extension(added | 1 << point, block, t - 2, &mut |subset| {
                    gain[point] += usize::from(!covered[ranks.of(subset)]);
                });
            }
            for_each_extension(added, block, t - 1, &mut |s| covered[ranks.of(s)] = true);
            block |= added;
        }
        blocks.push(members(block).collect());
        if blocks.len() >= limit {
            return None;
        }
    }
    Some(blocks)
}

/// Drops a block and repairs the design, for as long as that succeeds.
pub fn shrink(shape: Shape, blocks: &mut Blocks, budget: &Budget) -> Option<()> {
    let lower_bound = shape.lower_bound();
    if !is_searchable(shape) || blocks.len() <= lower_bound {
        return None;
    }
    let mut search = Search::new(shape, blocks, budget)?;
    let mut best = None;
    while search.blocks.len() > lower_bound && search.save_block(budget).is_some() {
        best = Some(search.blocks.clone());
    }
    *blocks = best?.iter().map(|b| members(b.points).collect()).collect();
    Some(())
}

#[derive(Clone, Copy)]
struct Block {
    /// Stays the same when other blocks are dropped.
    id: u16,
    points: Set,
}

#[derive(Clone, Copy, Default)]
struct Subset {
    holders: u16,
    /// The XOR of the holders' ids, hence the holder's id if there is only one.
    holder_ids: u16,
    /// The moves for which it has been uncovered. Its weight is this plus one, so the search turns
    /// to subsets that have long been uncovered.
    waited: u32,
}

struct Search {
    shape: Shape,
    ranks: Ranks,
    blocks: Vec<Block>,
    subsets: Vec<Subset>,
    uncovered: Vec<(Set, usize)>,
    /// By block id and point: the weight of the subsets that would become uncovered if the point
    /// left the block.
    loss: Vec<Vec<i64>>,
    /// By block id and point, the first move that may add or remove it again.
    frozen_until: Vec<Vec<usize>>,
    moves: usize,
    rng: Rng,
}

impl Search {
    fn new(shape: Shape, blocks: &Blocks, budget: &Budget) -> Option<Self> {
        let Shape { v, k, t } = shape;
        let mut search = Search {
            shape,
            ranks: Ranks::new(v, t),
            blocks: Vec::new(),
            subsets: vec![Subset::default(); binomial(v, t)],
            uncovered: Vec::new(),
            loss: vec![vec![0; v]; blocks.len()],
            frozen_until: vec![vec![0; v]; blocks.len()],
            moves: 0,
            rng: Rng::with_seed(0),
        };
        for (id, block) in (0..).zip(blocks) {
            let mut points = set_of(block.iter().copied());
            while (points.count_ones() as usize) < k {
                points |= 1 << search.rng.u32(..v as u32);
            }
            budget.spend(binomial(k, t) * 2 * t)?;
            for_each_extension(0, points, t, &mut |s| search.update(id, s, 1));
            search.blocks.push(Block { id, points });
        }
        Some(search)
    }

    /// Records that block `id` gained (+1) or lost (-1) a subset.
    fn update(&mut self, id: u16, points: Set, change: i16) {
        let rank = self.ranks.of(points);
        let subset = &mut self.subsets[rank];
        let before = *subset;
        subset.holders = subset.holders.wrapping_add_signed(change);
        subset.holder_ids ^= id;
        for (state, sign) in [(before, -1), (*subset, 1)] {
            if state.holders == 1 {
                let loss = &mut self.loss[usize::from(state.holder_ids)];
                members(points).for_each(|p| loss[p] += sign * (i64::from(state.waited) + 1));
            }
        }
        if subset.holders == 0 {
            self.uncovered.push((points, rank));
        }
    }

    /// Drops the least useful block and moves points until all is covered again.
    fn save_block(&mut self, budget: &Budget) -> Option<()> {
        let Shape { v, k, t } = self.shape;
        budget.spend(self.blocks.len() * v + binomial(k, t) * 2 * t)?;
        let usefulness = |block: Block| self.loss[usize::from(block.id)].iter().sum::<i64>();
        let least = (0..self.blocks.len()).min_by_key(|&i| usefulness(self.blocks[i]))?;
        let Block { id, points } = self.blocks.swap_remove(least);
        for_each_extension(0, points, t, &mut |s| self.update(id, s, -1));

        let swap_steps = binomial(k - 1, t - 1) * 4 * t + self.blocks.len();
        for _ in 0..MAX_PATIENCE.min(PATIENCE_PER_SUBSET * self.subsets.len()) {
            if self.uncovered.is_empty() {
                return Some(());
            }
            budget.spend(swap_steps)?;
            self.moves += 1;
            if let Some((index, leaving, entering)) = self.choose_swap(budget) {
                self.swap(index, leaving, entering);
            }
            for &(_, rank) in &self.uncovered {
                self.subsets[rank].waited += 1;
            }
        }
        None
    }

    /// The best exchange of one point that covers a random uncovered subset.
    fn choose_swap(&mut self, budget: &Budget) -> Option<(usize, usize, usize)> {
        let (target, _) = self.uncovered[self.rng.u32(..self.uncovered.len() as u32) as usize];
        let mut best = None;
        let mut forgone = vec![0; self.shape.v];
        for (index, block) in self.blocks.iter().enumerate() {
            let missing = target & !block.points;
            if missing & (missing - 1) != 0 {
                continue;
            }
            let (id, entering) = (usize::from(block.id), missing.trailing_zeros() as usize);
            let is_free = |&point: &usize| self.frozen_until[id][point] <= self.moves;
            if !is_free(&entering) {
                continue;
            }
            budget.spend(self.uncovered.len() + 4 * self.shape.k)?;
            // The swap covers each of these subsets, unless the subset contains the leaving point.
            let mut gain = 0;
            forgone.fill(0);
            for &(points, rank) in &self.uncovered {
                if points & !block.points == missing {
                    let weight = i64::from(self.subsets[rank].waited) + 1;
                    gain += weight;
                    members(points).for_each(|point| forgone[point] += weight);
                }
            }
            for leaving in members(block.points & !target).filter(is_free) {
                let score = gain - forgone[leaving] - self.loss[id][leaving];
                best = best.max(Some((score, self.rng.u32(..), (index, leaving, entering))));
            }
        }
        best.map(|(_, _, swap)| swap)
    }

    fn swap(&mut self, index: usize, leaving: usize, entering: usize) {
        let Block { id, points } = self.blocks[index];
        let kept = points ^ 1 << leaving;
        self.blocks[index].points = kept | 1 << entering;
        for (point, change) in [(leaving, -1), (entering, 1)] {
            for_each_extension(1 << point, kept, self.shape.t - 1, &mut |subset| {
                self.update(id, subset, change);
            });
            self.frozen_until[usize::from(id)][point] = self.moves + self.rng.u32(3..6) as usize;
        }
        self.uncovered
            .retain(|&(_, rank)| self.subsets[rank].holders == 0);
    }
}
