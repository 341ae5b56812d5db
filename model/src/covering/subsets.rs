//! Counting, listing and numbering subsets.

use std::iter::successors;

/// A set of points below 128, one bit each.
pub type Set = u128;

/// The binomial coefficient, or `usize::MAX` if computing it overflows.
pub fn binomial(n: usize, r: usize) -> usize {
    if r > n {
        return 0;
    }
    (0..r.min(n - r))
        .try_fold(1, |c: usize, i| Some(c.checked_mul(n - i)? / (i + 1)))
        .unwrap_or(usize::MAX)
}

/// The `r`-subsets of `0..n` in lexicographic order; `r` must not exceed `n`.
pub fn combinations(n: usize, r: usize) -> impl Iterator<Item = Vec<usize>> {
    successors(Some((0..r).collect()), move |last: &Vec<usize>| {
        let i = (0..r).rfind(|&i| last[i] < n - r + i)?;
        let tail = (last[i] + 1..).take(r - i);
        Some(last[..i].iter().copied().chain(tail).collect())
    })
}

pub fn set_of(points: impl IntoIterator<Item = usize>) -> Set {
    points.into_iter().fold(0, |set, point| set | 1 << point)
}

pub fn members(mut set: Set) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let point = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(point)
    })
}

/// Visits `base` extended by each `r`-subset of `pool`.
pub fn for_each_extension(base: Set, mut pool: Set, r: usize, visit: &mut impl FnMut(Set)) {
    if r == 0 {
        return visit(base);
    }
    for _ in r..=pool.count_ones() as usize {
        let lowest = pool & pool.wrapping_neg();
        pool ^= lowest;
        match r {
            1 => visit(base | lowest),
            _ => for_each_extension(base | lowest, pool, r - 1, visit),
        }
    }
}

/// Numbers the `t`-subsets of `0..v` from zero, in colexicographic order.
pub struct Ranks(Vec<Vec<usize>>);

impl Ranks {
    pub fn new(v: usize, t: usize) -> Self {
        let row = |i| (0..v).map(|point| binomial(point, i)).collect();
        Ranks((1..=t).map(row).collect())
    }

    pub fn of(&self, subset: Set) -> usize {
        members(subset).zip(&self.0).map(|(p, row)| row[p]).sum()
    }
}
