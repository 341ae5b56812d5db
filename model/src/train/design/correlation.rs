//! Pairwise correlation: the paper's Algorithm 1, and clusters of columns that go together.

use ndarray::Array2;
use rayon::prelude::*;

use crate::block::Block;
use crate::columns::{Dictionary, Kind};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::train::table::EncodedTable;

/// The budget of rows read, summed over all pairs of columns.
const WORK: usize = 200_000_000;
const MIN_ROWS: usize = 512;
const MAX_ROWS: usize = 1 << 15;
const GROUPS: usize = 256;
const CONTINUOUS_GROUPS: usize = 64;
/// The most attributes that a cluster copies from correlated clusters too large to join it. Fusion
/// conditions on these shared columns.
const MAX_LINKS: usize = 8;

pub(super) struct Correlations {
    /// Σ |f(a, b) − f(a) f(b)|, and 1 on the diagonal.
    distance: Array2<f32>,
    /// How far `distance` exceeds that of shuffled rows; zero for independent columns.
    strength: Array2<f32>,
}

impl Correlations {
    pub fn measure(table: &EncodedTable, monitor: &dyn Monitor) -> Result<Self> {
        let width = table.dictionaries.len();
        let mut rows = (table.all).sample_rows((2 * WORK / width.pow(2)).clamp(MIN_ROWS, MAX_ROWS));
        fastrand::Rng::with_seed(0).shuffle(&mut rows);
        let columns: Vec<Groups> = (table.all.fields.iter().zip(&table.dictionaries))
            .map(|(field, dictionary)| Groups::new(dictionary, rows.iter().map(|c| field.code(c))))
            .collect();
        let noise = 4.0 / (rows.len() as f32).sqrt();

        let pairs_of = |joint: &mut Vec<u32>, a: usize| {
            monitor.check()?;
            let pair = |b: usize| {
                let real = distance(&columns[a], &columns[b], 0, joint);
                let by_chance = distance(&columns[a], &columns[b], rows.len() / 2, joint);
                (real, (real - by_chance - noise).max(0.0))
            };
            Ok((0..a).map(pair).collect())
        };
        let triangle: Vec<Vec<(f32, f32)>> = ((0..width).into_par_iter())
            .map_init(|| vec![0; GROUPS * GROUPS], pairs_of)
            .collect::<Result<_>>()?;
        let pair = |(a, b): (usize, usize)| triangle[a.max(b)].get(a.min(b)).unwrap_or(&(1.0, 0.0));
        Ok(Self {
            distance: Array2::from_shape_fn((width, width), |index| pair(index).0),
            strength: Array2::from_shape_fn((width, width), |index| pair(index).1),
        })
    }

    /// Algorithm 1: the blocks whose columns are most correlated come first.
    pub fn order(&self, blocks: &mut [Block]) {
        for block in blocks.iter_mut() {
            let columns = &block.columns;
            let pairs = columns
                .iter()
                .flat_map(|&a| columns.iter().map(move |&b| (a, b)));
            let sum: f64 = pairs.map(|pair| f64::from(self.distance[pair])).sum();
            block.importance = sum / columns.len().pow(2) as f64;
        }
        blocks.sort_by(|a, b| b.importance.total_cmp(&a.importance));
    }

    pub fn is_independent(&self, column: usize) -> bool {
        self.strength.row(column).iter().all(|&s| s == 0.0)
    }

    /// Joins attributes along their strongest correlations, up to `width` columns a cluster.
    pub fn clusters(&self, attributes: &[Vec<usize>], width: usize) -> Vec<Vec<usize>> {
        let mut edges = Vec::new();
        for (a, left) in attributes.iter().enumerate() {
            for (b, right) in attributes[..a].iter().enumerate() {
                let pairs = left
                    .iter()
                    .flat_map(|&l| right.iter().map(move |&r| (l, r)));
                let strength = pairs.map(|pair| self.strength[pair]).fold(0.0, f32::max);
                if strength > 0.0 {
                    edges.push((strength, a, b));
                }
            }
        }
        edges.sort_by(|x, y| y.0.total_cmp(&x.0));

        let mut cluster_of: Vec<usize> = (0..attributes.len()).collect();
        let mut clusters = attributes.to_vec();
        let mut cut = Vec::new();
        for (_, a, b) in edges {
            let (from, to) = (cluster_of[a], cluster_of[b]);
            if from != to && clusters[from].len() + clusters[to].len() <= width {
                let moved = std::mem::take(&mut clusters[from]);
                clusters[to].extend(moved);
                cluster_of
                    .iter_mut()
                    .filter(|h| **h == from)
                    .for_each(|h| *h = to);
            } else if from != to {
                cut.push((a, b));
            }
        }
        let mut links = vec![0; clusters.len()];
        for (a, b) in cut {
            let (host, guest) = match clusters[cluster_of[a]].len() < clusters[cluster_of[b]].len()
            {
                true => (cluster_of[a], &attributes[b]),
                false => (cluster_of[b], &attributes[a]),
            };
            if links[host] < MAX_LINKS && !clusters[host].contains(&guest[0]) {
                links[host] += 1;
                clusters[host].extend(guest);
            }
        }
        clusters.retain(|cluster| !cluster.is_empty());
        clusters
    }
}

/// One column of the sampled rows, with neighbouring bins joined until there are few.
struct Groups {
    of_row: Vec<u8>,
    shares: Vec<f32>,
}

impl Groups {
    fn new(dictionary: &Dictionary, codes: impl Iterator<Item = usize>) -> Self {
        let groups = dictionary.bins().min(match dictionary.kind() {
            Kind::Categorical => GROUPS,
            Kind::Continuous => CONTINUOUS_GROUPS,
        });
        let group = |code| {
            (dictionary.bin_of(code) * (groups - 1)).div_ceil((dictionary.bins() - 1).max(1))
        };
        Self::of(codes.map(|code| group(code) as u8).collect())
    }

    fn of(of_row: Vec<u8>) -> Self {
        let mut shares = vec![0.0; GROUPS];
        of_row
            .iter()
            .for_each(|&group| shares[usize::from(group)] += 1.0);
        shares
            .iter_mut()
            .for_each(|rows| *rows /= of_row.len() as f32);
        Self { of_row, shares }
    }
}

/// Σ |f(a, b) − f(a) f(b)|, with `b`'s rows rotated by `shift`. `joint` is zero before and after.
fn distance(a: &Groups, b: &Groups, shift: usize, joint: &mut [u32]) -> f32 {
    let (early, late) = b.of_row.split_at(shift);
    let mut met = Vec::new();
    for (&a, &b) in a.of_row.iter().zip(late.iter().chain(early)) {
        let cell = usize::from(a) * GROUPS + usize::from(b);
        if joint[cell] == 0 {
            met.push(cell);
        }
        joint[cell] += 1;
    }
    // The differences sum to zero, so the positive ones are half of their absolute sum.
    let excess = |cell: usize| {
        let share = std::mem::take(&mut joint[cell]) as f32 / a.of_row.len() as f32;
        (share - a.shares[cell / GROUPS] * b.shares[cell % GROUPS]).max(0.0)
    };
    2.0 * met.into_iter().map(excess).sum::<f32>()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn between(a: &[u8], b: &[u8]) -> f32 {
        let (a, b) = (Groups::of(a.to_vec()), Groups::of(b.to_vec()));
        distance(&a, &b, 0, &mut vec![0; GROUPS * GROUPS])
    }

    #[test]
    fn distance_is_the_papers_marginal_error() {
        assert_eq!(between(&[0, 0, 1, 1], &[0, 1, 0, 1]), 0.0);
        assert_eq!(between(&[0, 0, 1, 1], &[0, 0, 1, 1]), 1.0);
        assert_eq!(between(&[0, 1, 2, 3], &[3, 2, 1, 0]), 1.5);
    }
}
