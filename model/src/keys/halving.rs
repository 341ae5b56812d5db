//! Parts weighted points by repeated halving, each time by the split that removes most variance.

use crate::error::Result;
use crate::monitor::Monitor;

/// Rows of `width` features each.
pub(super) struct Points {
    pub width: usize,
    pub features: Vec<f32>,
    pub weights: Vec<f64>,
}

#[derive(Clone, Copy)]
struct Split {
    feature: usize,
    threshold: f32,
    gain: f64,
}

enum Node {
    Leaf(u8),
    /// The halves are the node at the index and the next.
    Inner(Split, usize),
}

pub(super) struct Tree(Vec<Node>);

impl Points {
    fn row(&self, point: u32) -> &[f32] {
        &self.features[point as usize * self.width..][..self.width]
    }

    /// Tries each feature at its mean.
    fn best_split(&self, members: &[u32]) -> Option<Split> {
        let sums = |is_in: &dyn Fn(&[f32]) -> bool| {
            let (mut total, mut sums, mut count) = (0.0, vec![0.0; self.width], 0);
            for &point in members {
                let (row, weight) = (self.row(point), self.weights[point as usize]);
                if is_in(row) {
                    (total, count) = (total + weight, count + 1);
                    (sums.iter_mut().zip(row))
                        .for_each(|(sum, &value)| *sum += weight * f64::from(value));
                }
            }
            (total, sums, count)
        };
        let (total, all, _) = sums(&|_| true);
        let split = |feature: usize| {
            let threshold = (all[feature] / total) as f32;
            let (upper, sums, count) = sums(&|row| row[feature] > threshold);
            let excess =
                (sums.iter().zip(&all)).map(|(sum, all)| (sum - all * upper / total).powi(2));
            let gain = excess.sum::<f64>() * total / (upper * (total - upper));
            (count > 0 && count < members.len() && gain.is_finite()).then_some(Split {
                feature,
                threshold,
                gain,
            })
        };
        (0..self.width)
            .filter_map(split)
            .max_by(|a, b| a.gain.total_cmp(&b.gain))
    }

    /// A tree of at most `leaves` leaves, numbered so that the halves of a split are adjacent.
    pub fn halve(&self, leaves: usize, monitor: &dyn Monitor) -> Result<Tree> {
        let mut nodes = vec![Node::Leaf(0)];
        let examine = |node, members: Vec<u32>| Some((self.best_split(&members)?, node, members));
        let mut open = Vec::from_iter(examine(0, (0..self.weights.len() as u32).collect()));
        while nodes.len() < 2 * leaves - 1 {
            monitor.check()?;
            let Some(best) =
                (0..open.len()).max_by(|&a, &b| open[a].0.gain.total_cmp(&open[b].0.gain))
            else {
                break;
            };
            let (split, node, members) = open.swap_remove(best);
            let (upper, lower) = (members.into_iter())
                .partition(|&point| self.row(point)[split.feature] > split.threshold);
            nodes[node] = Node::Inner(split, nodes.len());
            for half in [lower, upper] {
                open.extend(examine(nodes.len(), half));
                nodes.push(Node::Leaf(0));
            }
        }
        let (mut waiting, mut numbers) = (vec![0], 0..=u8::MAX);
        while let Some(node) = waiting.pop() {
            match &mut nodes[node] {
                Node::Inner(_, lower) => waiting.extend([*lower + 1, *lower]),
                Node::Leaf(number) => *number = numbers.next().expect("classes fit in a byte"),
            }
        }
        Ok(Tree(nodes))
    }
}

impl Tree {
    pub fn leaf_of(&self, feature: impl Fn(usize) -> f32) -> u8 {
        let mut node = 0;
        loop {
            match self.0[node] {
                Node::Leaf(number) => return number,
                Node::Inner(split, lower) => {
                    node = lower + usize::from(feature(split.feature) > split.threshold)
                }
            }
        }
    }
}
