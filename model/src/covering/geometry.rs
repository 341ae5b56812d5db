//! Designs from the projective space PG(t, q).
//!
//! Any `t` positions in the space lie on a hyperplane. So wherever the points
//! are placed, even several at one position, the hyperplanes cover them; the
//! difficulty is to have no more than `k` on each.

use std::iter::successors;

use fastrand::Rng;

use super::field::FiniteField;
use super::shape::{Blocks, Shape};
use super::work::Budget;

const PLACEMENT_STEPS: u64 = 15_000_000;

/// The number of positions in PG(t, q), which is also that of its hyperplanes.
pub fn size(t: usize, q: usize) -> usize {
    (0..t).fold(1, |size: usize, _| size.saturating_mul(q).saturating_add(1))
}

/// Whether a placement may exist. It would be a linear code of length `v`,
/// dimension `t + 1` and distance `v - k`, so Griesmer's bound applies.
pub fn admits(Shape { v, k, t }: Shape, q: usize) -> bool {
    let terms = successors(Some(v.saturating_sub(k)), |d| Some(d.div_ceil(q)));
    terms.take(t + 1).sum::<usize>() <= v
}

/// Searches for a placement with at most `k` points on each hyperplane.
pub fn balanced(shape: Shape, q: usize, budget: &Budget) -> Option<Blocks> {
    let (field, positions) = (FiniteField::new(q), positions(shape.t, q));
    let incidence = sections(&field, &positions, &positions, budget)?;
    // Try the affine positions alone first: they leave one hyperplane empty, which saves a block.
    let placement = [q.pow(shape.t as u32), positions.len()]
        .into_iter()
        .find_map(|usable| place(shape, &incidence, usable, budget))?;
    let points: Vec<_> = placement.iter().map(|&at| positions[at].clone()).collect();
    sections(&field, &positions, &points, budget)
}

/// Places the points on up to `k` concurrent lines, as in a transversal design.
/// Hyperplanes that contain whole lines may get more than `k` points.
pub fn transversal(Shape { v, k, t }: Shape, q: usize, budget: &Budget) -> Option<Blocks> {
    let (field, lines) = (FiniteField::new(q), k.min(q));
    let place = |point: usize| {
        let powers = successors(Some(1), |&x| Some(field.multiply(x, point % lines)));
        powers.take(t).chain([point / lines % q]).collect()
    };
    let points: Vec<_> = (0..v).map(place).collect();
    sections(&field, &positions(t, q), &points, budget)
}

/// The vectors whose first non-zero coordinate is one, the affine ones first.
fn positions(t: usize, q: usize) -> Vec<Vec<usize>> {
    let place = |digit: usize| q.pow(digit as u32);
    (0..=t)
        .rev()
        .flat_map(|leading| place(leading)..2 * place(leading))
        .map(|n| (0..=t).rev().map(|digit| n / place(digit) % q).collect())
        .collect()
}

/// For each hyperplane, the indexes of the points on it.
fn sections(
    field: &FiniteField,
    hyperplanes: &[Vec<usize>],
    points: &[Vec<usize>],
    budget: &Budget,
) -> Option<Blocks> {
    let section = |normal: &Vec<usize>| {
        budget.spend(points.len() * normal.len())?;
        let on_it = |&point: &usize| field.dot(normal, &points[point]) == 0;
        let mut section: Vec<usize> = (0..points.len()).filter(on_it).collect();
        section.shrink_to_fit();
        Some(section)
    };
    hyperplanes.iter().map(section).collect()
}

/// Moves points off overfull hyperplanes, among the first `usable` positions.
/// By duality, `incidence` also lists the hyperplanes through each position.
fn place(shape: Shape, incidence: &Blocks, usable: usize, budget: &Budget) -> Option<Vec<usize>> {
    let Shape { v, k, .. } = shape;
    let budget = budget.at_most(PLACEMENT_STEPS);
    let (size, degree) = (incidence.len(), incidence[0].len());
    let mut rng = Rng::with_seed(0);
    let mut order: Vec<usize> = (0..usable).collect();
    rng.shuffle(&mut order);
    let mut placement: Vec<usize> = order.iter().copied().cycle().take(v).collect();
    let mut load = vec![0; size];
    for &at in &placement {
        incidence[at].iter().for_each(|&plane| load[plane] += 1);
    }
    // Hyperplanes that stay overfull gain weight, so that the search escapes local minima.
    let mut weight = vec![1; size];

    for _ in 0..v * size {
        let overfull: Vec<usize> = (0..size).filter(|&plane| load[plane] > k).collect();
        if overfull.is_empty() {
            return Some(placement);
        }
        overfull.iter().for_each(|&plane| weight[plane] += 1);
        // For each position, the weight of the hyperplanes loaded above `limit`.
        let pressure = |load: &[usize], limit: usize| {
            budget.spend(2 * size + v)?;
            let mut sums = vec![0; size];
            for plane in (0..size).filter(|&plane| load[plane] > limit) {
                budget.spend(degree)?;
                for &at in &incidence[plane] {
                    sums[at] += weight[plane];
                }
            }
            Some(sums)
        };
        let relief: Vec<usize> = pressure(&load, k)?;
        let point = (0..v).max_by_key(|&point| (relief[placement[point]], rng.u32(..)))?;
        let from = placement[point];
        incidence[from].iter().for_each(|&plane| load[plane] -= 1);
        let cost = pressure(&load, k - 1)?;
        let others = (0..usable).filter(|&at| at != from);
        let to = others.min_by_key(|&at| (cost[at], rng.u32(..)))?;
        incidence[to].iter().for_each(|&plane| load[plane] += 1);
        placement[point] = to;
    }
    None
}
