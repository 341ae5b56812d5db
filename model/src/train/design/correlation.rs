//! Pairwise correlation: the paper's Algorithm 1, and clusters of columns that go together.

use std::cmp::Ordering;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rayon::prelude::*;

use super::trainer::Trainer;
use super::{keys, threads};
use crate::block::Block;
use crate::columns::{Dictionary, Kind};
use crate::error::Result;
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

/// The working memory of [`distance`], for the most rows.
const JOB_BYTES: usize = size_of::<u16>() * (GROUPS * GROUPS + MAX_ROWS);

/// A correlated pair, with `a` the later of the two. A wide table can have a million.
#[derive(Clone, Copy, Default)]
struct Edge {
    /// How far the pair's distance exceeds that of shuffled rows.
    strength: f32,
    a: u16,
    b: u16,
}

pub(super) struct Correlations {
    edges: Vec<Edge>,
    is_correlated: Vec<bool>,
}

/// Algorithm 1: the blocks whose columns are most correlated come first.
pub(super) fn order(trainer: &Trainer, blocks: &mut [Block]) -> Result<()> {
    let columns = sample(trainer.table);
    // Measured again here, because keeping every pair's distance takes too much memory.
    let sums_of = |a: usize| {
        trainer.monitor.check()?;
        let (mut joint, mut known) = (vec![0; GROUPS * GROUPS], vec![None; a]);
        let mut to = |b: usize| {
            *known[b].get_or_insert_with(|| distance(&columns[a], &columns[b], 0, &mut joint))
        };
        let sum = |(index, block): (usize, &Block)| {
            let earlier = block.columns[..block.slot(a)?].iter();
            // A column is at distance 1 from itself, and each pair counts in both orders.
            Some((
                index,
                1.0 + 2.0 * earlier.map(|&b| f64::from(to(b))).sum::<f64>(),
            ))
        };
        Ok(blocks.iter().enumerate().filter_map(sum).collect())
    };
    let job_len = threads::min_job_len(trainer.options, columns.len(), JOB_BYTES);
    let jobs = (0..columns.len()).into_par_iter().with_min_len(job_len);
    let sums: Vec<Vec<(usize, f64)>> = jobs.map(sums_of).collect::<Result<_>>()?;
    let mut totals = vec![0.0; blocks.len()];
    (sums.into_iter().flatten()).for_each(|(index, sum)| totals[index] += sum);
    for (block, total) in blocks.iter_mut().zip(totals) {
        block.importance = total / block.columns.len().pow(2) as f64;
    }
    blocks.sort_by(|a, b| b.importance.total_cmp(&a.importance));
    Ok(())
}

impl Correlations {
    pub fn measure(trainer: &Trainer) -> Result<Self> {
        let dependents = keys::dependents(trainer)?;
        let columns = sample(trainer.table);
        let (width, rows) = (columns.len(), columns[0].of_row.len());
        let noise = 4.0 / (rows as f32).sqrt();

        // If there is no room for every pair, each column keeps its strongest.
        let room = trainer.options.memory_bytes / 6 / size_of::<Edge>();
        let most = match width * (width - 1) / 2 <= room {
            true => width,
            false => (room / width).max(1),
        };
        let places: usize = (0..width).map(|a| a.min(most)).sum();
        let mut edges = vec![Edge::default(); places + dependents.len()];
        let mut rest = &mut edges[..];
        let places: Vec<_> = (0..width)
            .filter_map(|a| rest.split_off_mut(..a.min(most)))
            .collect();
        let is_correlated: Vec<_> = (0..width).map(|_| AtomicBool::new(false)).collect();

        let find_edges = |joint: &mut Vec<u16>, (a, place): (usize, &mut [Edge])| {
            trainer.monitor.check()?;
            let mut found = Vec::new();
            for b in 0..a {
                let real = distance(&columns[a], &columns[b], 0, joint);
                let strength = real - distance(&columns[a], &columns[b], rows / 2, joint) - noise;
                if strength > 0.0 {
                    is_correlated[a].store(true, Relaxed);
                    is_correlated[b].store(true, Relaxed);
                    let (a, b) = (a as u16, b as u16);
                    found.push(Edge { strength, a, b });
                }
            }
            found.sort_unstable_by(Edge::strongest_first);
            (place.iter_mut().zip(found)).for_each(|(place, edge)| *place = edge);
            Ok(())
        };
        let job_len = threads::min_job_len(trainer.options, width, JOB_BYTES);
        let jobs = places.into_par_iter().enumerate().with_min_len(job_len);
        (jobs.map_init(|| vec![0; GROUPS * GROUPS], find_edges)).collect::<Result<()>>()?;
        edges.retain(|edge| edge.strength > 0.0);
        // Few rows may show these, so they join clusters only after all other edges have.
        for (key, other) in dependents {
            is_correlated[key].store(true, Relaxed);
            is_correlated[other].store(true, Relaxed);
            edges.push(Edge {
                strength: f32::MIN_POSITIVE,
                a: key.max(other) as u16,
                b: key.min(other) as u16,
            });
        }
        Ok(Self {
            edges,
            is_correlated: is_correlated
                .into_iter()
                .map(AtomicBool::into_inner)
                .collect(),
        })
    }

    pub fn is_independent(&self, column: usize) -> bool {
        !self.is_correlated[column]
    }

    /// The strongest edge between each two attributes, strongest first.
    fn into_attribute_edges(self, attributes: &[Vec<usize>]) -> Vec<Edge> {
        let mut attribute_of = vec![None; self.is_correlated.len()];
        for (attribute, columns) in attributes.iter().enumerate() {
            (columns.iter()).for_each(|&column| attribute_of[column] = Some(attribute as u16));
        }
        let mut edges = self.edges;
        edges.retain_mut(|edge| {
            let [Some(a), Some(b)] = [edge.a, edge.b].map(|c| attribute_of[usize::from(c)]) else {
                return false;
            };
            (edge.a, edge.b) = (a.max(b), a.min(b));
            a != b
        });
        edges.sort_unstable_by(|x, y| x.ends().cmp(&y.ends()).then(x.strongest_first(y)));
        edges.dedup_by_key(|edge| edge.ends());
        edges.sort_unstable_by(Edge::strongest_first);
        edges
    }

    /// Joins attributes along their strongest correlations, up to `width` columns a cluster.
    pub fn into_clusters(self, attributes: &[Vec<usize>], width: usize) -> Vec<Vec<usize>> {
        let mut cluster_of: Vec<usize> = (0..attributes.len()).collect();
        let mut clusters = attributes.to_vec();
        let mut cut = self.into_attribute_edges(attributes);
        cut.retain(|edge| {
            let (a, b) = edge.ends();
            let (from, to) = (cluster_of[a], cluster_of[b]);
            if from != to && clusters[from].len() + clusters[to].len() <= width {
                let moved = std::mem::take(&mut clusters[from]);
                clusters[to].extend(moved);
                cluster_of
                    .iter_mut()
                    .filter(|h| **h == from)
                    .for_each(|h| *h = to);
            }
            cluster_of[a] != cluster_of[b]
        });
        let mut links = vec![0; clusters.len()];
        for (a, b) in cut.iter().map(Edge::ends) {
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

impl Edge {
    fn ends(&self) -> (usize, usize) {
        (self.a.into(), self.b.into())
    }

    fn strongest_first(&self, other: &Self) -> Ordering {
        (other.strength.total_cmp(&self.strength)).then(self.ends().cmp(&other.ends()))
    }
}

/// Every column, on as many rows as [`WORK`] allows.
fn sample(table: &EncodedTable) -> Vec<Groups> {
    let width = table.dictionaries.len();
    let mut rows = (table.all).sample_rows((2 * WORK / width.pow(2)).clamp(MIN_ROWS, MAX_ROWS));
    fastrand::Rng::with_seed(0).shuffle(&mut rows);
    (table.all.fields.iter().zip(&table.dictionaries))
        .map(|(field, dictionary)| Groups::new(dictionary, rows.iter().map(|c| field.code(c))))
        .collect()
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
        let last = of_row.iter().copied().max().unwrap_or(0);
        let mut shares = vec![0.0; usize::from(last) + 1];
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
fn distance(a: &Groups, b: &Groups, shift: usize, joint: &mut [u16]) -> f32 {
    let (early, late) = b.of_row.split_at(shift);
    let mut met = Vec::with_capacity(a.of_row.len());
    for (&a, &b) in a.of_row.iter().zip(late.iter().chain(early)) {
        let cell = usize::from(a) * GROUPS + usize::from(b);
        if joint[cell] == 0 {
            met.push(cell as u16);
        }
        joint[cell] += 1;
    }
    // The differences sum to zero, so the positive ones are half of their absolute sum.
    let excess = |cell: u16| {
        let cell = usize::from(cell);
        let share = f32::from(std::mem::take(&mut joint[cell])) / a.of_row.len() as f32;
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
