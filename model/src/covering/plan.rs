//! Chooses among the constructions, and builds large designs from small ones.

use rustc_hash::FxHashMap;

use super::shape::{Blocks, MAX_BLOCKS, Shape};
use super::subsets::{binomial, combinations};
use super::work::{Budget, Work};
use super::{field, geometry, search};

/// Step budgets: for all constructions together, for the final local search, and for the local
/// search on a design that becomes part of another.
const BUILD_STEPS: u64 = 600_000_000;
const SEARCH_STEPS: u64 = 300_000_000;
const PART_SEARCH_STEPS: u64 = 30_000_000;

/// Verification visits up to C(n, t - 1) subsets of n distinguishable points.
const MAX_VERIFIED_SUBSETS: usize = 4_000_000;

/// Turan's blocks are nearly full, so their total size needs a limit of its own.
const MAX_TURAN_POINTS: usize = 1600 * 1600;

/// One grouping is tried for each of these limits on the number of groups.
const GROUP_LIMITS: [usize; 6] = [12, 18, 32, 64, 128, 224];

/// The smallest design found for `1 <= t <= k < v`.
pub fn best_design(shape: Shape, work: &Work) -> Option<Blocks> {
    let mut planner = Planner {
        budget: work.allow(BUILD_STEPS),
        built: FxHashMap::default(),
    };
    planner.budget.spend(0)?;
    let mut best = Best(planner.build(shape));
    if shape.t == 1 || shape.t == shape.k {
        return best.0;
    }
    best.offer(planner.split(shape, best.limit()));
    for grouped in groupings(shape) {
        if grouped.lower_bound() < best.limit() {
            best.offer(planner.group(shape, grouped, best.limit()));
        }
    }
    let mut blocks = best.0?;
    search::shrink(shape, &mut blocks, &work.allow(SEARCH_STEPS));
    Some(blocks)
}

/// The smallest design so far.
struct Best(Option<Blocks>);

impl Best {
    /// A design must have fewer blocks than this to be of use.
    fn limit(&self) -> usize {
        self.0.as_ref().map_or(MAX_BLOCKS + 1, Vec::len)
    }

    fn offer(&mut self, design: Option<Blocks>) {
        if design.as_ref().is_some_and(|d| d.len() < self.limit()) {
            self.0 = design;
        }
    }
}

struct Planner<'a> {
    budget: Budget<'a>,
    /// A cache of the designs that cover oversized sections, which have only a few distinct sizes.
    built: FxHashMap<Shape, Option<Blocks>>,
}

impl Planner<'_> {
    /// The best of the direct constructions.
    fn build(&mut self, shape: Shape) -> Option<Blocks> {
        let Shape { v, k, t } = shape;
        if t == 1 || k >= v {
            let part = |first: usize| (first..v.min(first + k)).collect();
            return Some((0..v).step_by(k).map(part).collect());
        }
        let mut best = Best(turan(shape));
        if t == k || best.limit() <= shape.lower_bound() {
            return best.0;
        }
        let is_usable = |&q: &usize| {
            let size = geometry::size(t, q);
            size <= MAX_BLOCKS && is_verifiable(v.min(size), t)
        };
        let orders: Vec<usize> = field::orders().take_while(is_usable).collect();
        if let Some(&q) = orders.iter().find(|&&q| q * k >= v) {
            let sections = geometry::transversal(shape, q, &self.budget);
            best.offer(sections.and_then(|sections| self.refine(shape, sections)));
        }
        best.offer(search::greedy(shape, best.limit(), &self.budget));
        for &q in orders.iter().filter(|&&q| geometry::admits(shape, q)) {
            if geometry::size(t, q) <= best.limit() {
                let sections = geometry::balanced(shape, q, &self.budget);
                best.offer(sections.and_then(|sections| self.refine(shape, sections)));
            }
        }
        best.0
    }

    /// Drops sections too small to matter and covers those too large for a block.
    fn refine(&mut self, shape: Shape, sections: Blocks) -> Option<Blocks> {
        let mut blocks = Blocks::new();
        for section in sections.iter().filter(|section| section.len() >= shape.t) {
            let v = section.len();
            if v == shape.v || blocks.len() > MAX_BLOCKS {
                return None;
            }
            let part = Shape { v, ..shape };
            if !self.built.contains_key(&part) {
                let design = self.build(part);
                self.built.insert(part, design);
            }
            let relabel = |block: &Vec<usize>| block.iter().map(|&i| section[i]).collect();
            blocks.extend(self.built[&part].as_ref()?.iter().map(relabel));
        }
        Some(blocks)
    }

    /// Sets aside just enough points for the others to fit a smaller geometry.
    /// Subsets that meet those `s` points are covered by adding all of them to
    /// each block of a C(v - s, k - s, t - 1).
    fn split(&mut self, shape: Shape, limit: usize) -> Option<Blocks> {
        let Shape { v, k, t } = shape;
        if !is_verifiable(v, t) {
            return None;
        }
        let q = field::orders()
            .take_while(|&q| q * k < v + k)
            .filter(|&q| !geometry::admits(shape, q))
            .last()?;
        let without = |s: usize| Shape { v: v - s, k, t };
        let s = (1..=k - t).find(|&s| geometry::admits(without(s), q))?;
        let joined = Shape {
            v: v - s,
            k: k - s,
            t: t - 1,
        };
        if without(s).lower_bound() + joined.lower_bound() >= limit {
            return None;
        }
        let mut blocks = self.build_and_shrink(joined)?;
        blocks.iter_mut().for_each(|block| block.extend(v - s..v));
        blocks.extend(self.build_and_shrink(without(s))?);
        Some(blocks)
    }

    /// Deals the points into groups and covers the groups.
    fn group(&mut self, shape: Shape, grouped: Shape, limit: usize) -> Option<Blocks> {
        let mut blocks = self.build_and_shrink(grouped)?;
        if blocks.len() >= limit {
            return None;
        }
        for block in &mut blocks {
            // Spend only to poll for cancellation. The design is nearly done, so an exhausted
            // budget is ignored.
            self.budget.spend(shape.k);
            for group in std::mem::replace(block, Vec::with_capacity(shape.k)) {
                block.extend((group..shape.v).step_by(grouped.v));
            }
        }
        Some(blocks)
    }

    fn build_and_shrink(&mut self, shape: Shape) -> Option<Blocks> {
        let mut blocks = self.build(shape)?;
        let budget = self.budget.at_most(PART_SEARCH_STEPS);
        search::shrink(shape, &mut blocks, &budget);
        Some(blocks)
    }
}

fn is_verifiable(points: usize, t: usize) -> bool {
    binomial(points, (t - 1).min(points / 2)) <= MAX_VERIFIED_SUBSETS
}

/// Shapes over groups of points, chosen so that a block holds the largest share
/// of the groups: that share is what mostly decides the number of blocks.
fn groupings(Shape { v, k, t }: Shape) -> Vec<Shape> {
    let with_groups = |groups: usize| {
        // The first `v % groups` groups have one point more than the rest.
        let fits = |&n: &usize| n * (v / groups) + n.min(v % groups) <= k;
        let k = (t..groups).rfind(fits)?;
        is_verifiable(groups, t).then_some(Shape { v: groups, k, t })
    };
    let best_within = |&limit: &usize| {
        let shapes = (t + 1..=limit.min(v.div_ceil(2))).filter_map(with_groups);
        shapes.min_by(|a, b| (a.v * b.k).cmp(&(b.v * a.k)))
    };
    let mut shapes: Vec<Shape> = GROUP_LIMITS.iter().filter_map(best_within).collect();
    shapes.dedup();
    shapes
}

/// Turan's construction, for blocks that omit few points. Given enough disjoint
/// parts, any `t` points miss `v - k` points of one part, so it is enough to
/// omit each such choice in turn. With `t = k` this yields all `k`-subsets.
fn turan(Shape { v, k, t }: Shape) -> Option<Blocks> {
    let omitted = v - k;
    let (count, parts, size) = (omitted..=v)
        .map(|size| (t / (size - omitted + 1) + 1, size))
        .filter(|&(parts, size)| parts * size <= v)
        .map(|(parts, size)| (binomial(size, omitted).saturating_mul(parts), parts, size))
        .min()?;
    let blocks_of = |part: usize| {
        let (start, end) = (part * size, (part + 1) * size);
        combinations(size, size - omitted).map(move |kept| {
            let kept = kept.into_iter().map(|i| start + i);
            (0..start).chain(kept).chain(end..v).collect()
        })
    };
    let fits = count <= MAX_BLOCKS && count * k <= MAX_TURAN_POINTS;
    fits.then(|| (0..parts).flat_map(blocks_of).collect())
}
