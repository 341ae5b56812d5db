//! Finds a good split of one component, on a sample of its cells.
//!
//! A split divides one column's values in two. Its gain is the increase in log-likelihood of the
//! other columns. A cell's weight is the square root of its count, so that common cells do not
//! drown out rare ones.

use super::axis::{Axis, importance, total_importance};
use super::histogram::Histogram;
use crate::columns::Kind;
use crate::tensor::count;

const MIN_SAMPLE: usize = 384;
/// Columns tried for each split.
const CANDIDATES: usize = 8;
const ROUNDS: usize = 2;
/// A continuous column with more bins than this is grouped, and split only at a threshold.
const CONTINUOUS_GROUPS: usize = 32;
/// Added to each side's weight of a group, so that an absent one is unlikely but not impossible.
const SMOOTHING: f32 = 0.25;

pub(super) struct Split {
    pub slot: usize,
    pub flips: Vec<u16>,
    /// Scaled up to all the component's cells.
    pub gain: f32,
}

/// A column that varies in the sample, with its bins gathered into groups.
struct Feature {
    slot: usize,
    by_threshold: bool,
    /// The first bin of each group.
    starts: Vec<u16>,
    /// The group of each sampled cell.
    groups: Vec<u16>,
    weights: Vec<f32>,
}

/// `varying` lists the slots that hold several bins in the whole component.
pub(super) fn best_split(
    words: &[u64],
    stride: usize,
    axes: &[Axis],
    varying: &[usize],
    histogram: &mut Histogram,
) -> Split {
    let cells = words.len() / stride;
    let size = (12 * cells.isqrt()).max(MIN_SAMPLE).min(cells);
    let sample: Vec<&[u64]> = (0..size)
        .map(|draw| &words[draw * cells / size * stride..][..stride])
        .collect();
    let weights: Vec<f32> = sample
        .iter()
        .map(|c| (count(c) as f32).sqrt() * importance(axes, c))
        .collect();
    let features: Vec<Feature> = (varying.iter())
        .filter_map(|&slot| Feature::new(slot, &axes[slot], &sample, &weights, histogram))
        .collect();

    let mut random = fastrand::Rng::with_seed(words[0] ^ cells as u64);
    let mut candidates: Vec<usize> = (0..features.len()).collect();
    random.shuffle(&mut candidates);
    let mut trial = Trial::new(&features, &weights);
    let tried = (candidates.into_iter().take(CANDIDATES)).map(|c| (c, trial.run(c, &mut random)));
    match tried.max_by(|(_, a), (_, b)| a.gain.total_cmp(&b.gain)) {
        Some((chosen, outcome)) => {
            let Feature { slot, starts, .. } = &features[chosen];
            let first_code = |bin: u16| axes[*slot].dictionary.codes_in_bin(bin.into()).start;
            let flips = (1..starts.len()).filter(|&g| outcome.right[g] != outcome.right[g - 1]);
            Split {
                slot: *slot,
                flips: flips.map(|g| first_code(starts[g]) as u16).collect(),
                gain: outcome.gain.max(0.0)
                    * (total_importance(axes, words.chunks_exact(stride))
                        / total_importance(axes, sample.into_iter())),
            }
        }
        // The sample missed all variation, so take any split that leaves neither side empty.
        None => {
            let axis = &axes[varying[0]];
            let last = words.chunks_exact(stride).map(|cell| axis.bin(cell)).max();
            Split {
                slot: varying[0],
                flips: vec![axis.dictionary.codes_in_bin(last.unwrap_or(0)).start as u16],
                gain: 0.0,
            }
        }
    }
}

impl Feature {
    fn new(
        slot: usize,
        axis: &Axis,
        sample: &[&[u64]],
        cell_weights: &[f32],
        histogram: &mut Histogram,
    ) -> Option<Self> {
        histogram.fill(sample.iter().copied(), |cell| axis.bin(cell));
        let Histogram { rows, keys: bins } = histogram;
        if bins.len() < 2 {
            return None;
        }
        bins.sort_unstable();
        let by_threshold =
            axis.dictionary.kind() == Kind::Continuous && bins.len() > CONTINUOUS_GROUPS;
        let group_count = if by_threshold {
            CONTINUOUS_GROUPS
        } else {
            bins.len()
        };
        // Reuse the histogram's counts as the map from bin to group.
        let group_of = rows;
        let mut starts = Vec::with_capacity(group_count);
        for (index, &bin) in bins.iter().enumerate() {
            if index * group_count / bins.len() == starts.len() {
                starts.push(bin);
            }
            group_of[usize::from(bin)] = starts.len() as u32 - 1;
        }
        let groups: Vec<u16> = (sample.iter().map(|c| group_of[axis.bin(c)] as u16)).collect();
        Some(Self {
            slot,
            by_threshold,
            weights: sum_by_group(&groups, cell_weights, group_count),
            starts,
            groups,
        })
    }

    /// Halves to start from: by order for a continuous column, at random for a categorical one.
    fn first_sides(&self, random: &mut fastrand::Rng) -> Vec<bool> {
        let mut order: Vec<usize> = (0..self.weights.len()).collect();
        if !self.by_threshold && (order.len() > 2 && random.bool()) {
            random.shuffle(&mut order);
        }
        let mut right = vec![true; order.len()];
        let mut room = self.weights.iter().sum::<f32>() / 2.0;
        for (position, &group) in order[..order.len() - 1].iter().enumerate() {
            if position > 0 && self.weights[group] / 2.0 > room {
                break;
            }
            right[group] = false;
            room -= self.weights[group];
        }
        right
    }

    /// Assigns each group to the side where its cells are likelier. A positive `preference` favours
    /// the right.
    fn best_sides(&self, preference: &[f32]) -> Vec<bool> {
        if !self.by_threshold {
            return preference.iter().map(|&p| p > 0.0).collect();
        }
        let (mut sum, mut least, mut threshold) = (0.0, f32::MAX, 1);
        for (group, preference) in preference[..preference.len() - 1].iter().enumerate() {
            sum += preference;
            if sum < least {
                (least, threshold) = (sum, group + 1);
            }
        }
        (0..preference.len()).map(|g| g >= threshold).collect()
    }
}

struct Outcome {
    /// The side of each of the split column's groups.
    right: Vec<bool>,
    gain: f32,
}

struct Trial<'a> {
    features: &'a [Feature],
    weights: &'a [f32],
    total: f32,
    /// For each feature and group, its weight on the right side.
    right: Vec<Vec<f32>>,
    right_total: f32,
}

impl<'a> Trial<'a> {
    fn new(features: &'a [Feature], weights: &'a [f32]) -> Self {
        Self {
            features,
            weights,
            total: weights.iter().sum(),
            right: features.iter().map(|f| f.weights.clone()).collect(),
            right_total: 0.0,
        }
    }

    /// Hard EM on the sides of `candidate`'s groups.
    fn run(&mut self, candidate: usize, random: &mut fastrand::Rng) -> Outcome {
        let feature = &self.features[candidate];
        let mut right = feature.first_sides(random);
        self.count_sides(feature, &right);
        for _ in 0..if right.len() > 2 { ROUNDS } else { 0 } {
            let moved = feature.best_sides(&self.preferences(candidate));
            if moved == right || moved.iter().all(|&side| side == moved[0]) {
                break;
            }
            right = moved;
            self.count_sides(feature, &right);
        }

        let mut gain = 0.0;
        for (feature, on_right) in self.others(candidate) {
            gain += split_entropy(self.right_total, self.total);
            for (&on_right, &all) in on_right.iter().zip(&feature.weights) {
                gain -= split_entropy(on_right, all);
            }
        }
        Outcome { right, gain }
    }

    fn others(&self, candidate: usize) -> impl Iterator<Item = (&Feature, &Vec<f32>)> {
        let all = self.features.iter().zip(&self.right).enumerate();
        all.filter_map(move |(index, other)| (index != candidate).then_some(other))
    }

    fn count_sides(&mut self, split: &Feature, right: &[bool]) {
        let cells: Vec<(usize, f32)> = (self.weights.iter().copied().enumerate())
            .filter(|&(cell, _)| right[usize::from(split.groups[cell])])
            .collect();
        self.right_total = cells.iter().map(|&(_, weight)| weight).sum();
        for (feature, sums) in self.features.iter().zip(&mut self.right) {
            sums.fill(0.0);
            for &(cell, weight) in &cells {
                sums[usize::from(feature.groups[cell])] += weight;
            }
        }
    }

    /// For each of `candidate`'s groups, how much likelier its cells are on the right.
    fn preferences(&self, candidate: usize) -> Vec<f32> {
        let mut scores = vec![0.0; self.weights.len()];
        let mut log_odds = Vec::new();
        let odds = (self.total - self.right_total).max(SMOOTHING) / self.right_total;
        for (feature, on_right) in self.others(candidate) {
            log_odds.clear();
            log_odds.extend(on_right.iter().zip(&feature.weights).map(|(right, all)| {
                (odds * (right + SMOOTHING) / ((all - right).max(0.0) + SMOOTHING)).ln()
            }));
            for (score, &group) in scores.iter_mut().zip(&feature.groups) {
                *score += log_odds[usize::from(group)];
            }
        }
        scores
            .iter_mut()
            .zip(self.weights)
            .for_each(|(s, w)| *s *= w);
        let feature = &self.features[candidate];
        sum_by_group(&feature.groups, &scores, feature.weights.len())
    }
}

fn sum_by_group(groups: &[u16], values: &[f32], group_count: usize) -> Vec<f32> {
    let mut sums = vec![0.0; group_count];
    for (&group, value) in groups.iter().zip(values) {
        sums[usize::from(group)] += value;
    }
    sums
}

/// `all` times the entropy of dividing it into `part` and the rest.
fn split_entropy(part: f32, all: f32) -> f32 {
    let rest = all - part;
    if part < 0.5 || rest < 0.5 {
        return 0.0;
    }
    part * (all / part).ln() + rest * (all / rest).ln()
}
