//! Selection of blocks: the paper's Algorithm 2.

/// Scores from earlier rounds shrink by this factor, so they only break ties, in favour of blocks
/// that overlap those already chosen.
const DECAY: f64 = 0.01;

#[derive(Default)]
pub(super) struct Selection {
    scores: Vec<f64>,
    /// For each filter, whether no block has covered it yet.
    pub remains: Vec<bool>,
}

impl Selection {
    pub fn start(&mut self, blocks: usize, filters: usize) {
        self.scores.clear();
        self.scores.resize(blocks, 0.0);
        self.remains.clear();
        self.remains.resize(filters, true);
    }

    /// The block that covers most of what remains, the earliest among equals. The caller marks
    /// its filters as covered.
    pub fn next(&mut self, holds: impl Fn(usize, usize) -> bool) -> Option<usize> {
        let mut best: Option<(usize, f64)> = None;
        for (block, score) in self.scores.iter_mut().enumerate() {
            let remaining = (0..self.remains.len()).filter(|&filter| self.remains[filter]);
            let covered = remaining.filter(|&filter| holds(block, filter)).count();
            *score = *score * DECAY + covered as f64;
            if covered > 0 && best.is_none_or(|(_, highest)| *score > highest) {
                best = Some((block, *score));
            }
        }
        best.map(|(block, _)| block)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAPER_DESIGN: [[usize; 4]; 5] = [
        [1, 2, 3, 4],
        [1, 4, 5, 6],
        [1, 5, 6, 7],
        [2, 3, 4, 7],
        [2, 3, 5, 6],
    ];

    fn select(query: &[usize]) -> Vec<[usize; 4]> {
        let holds = |block: usize, filter: usize| PAPER_DESIGN[block].contains(&query[filter]);
        let mut selection = Selection::default();
        selection.start(PAPER_DESIGN.len(), query.len());
        let mut chosen = Vec::new();
        while let Some(block) = selection.next(holds) {
            chosen.push(PAPER_DESIGN[block]);
            (0..query.len()).for_each(|f| selection.remains[f] &= !holds(block, f));
        }
        chosen
    }

    #[test]
    fn the_papers_query_takes_the_blocks_with_two_assumptions() {
        assert_eq!(select(&[1, 3, 5, 7]), [[1, 5, 6, 7], [1, 2, 3, 4]]);
    }

    #[test]
    fn overlap_breaks_ties_before_order_does() {
        assert_eq!(select(&[2, 5, 6, 7]), [[1, 5, 6, 7], [2, 3, 5, 6]]);
    }

    #[test]
    fn a_column_in_no_block_is_left_over() {
        assert_eq!(select(&[2, 7, 8]), [[2, 3, 4, 7]]);
    }
}
