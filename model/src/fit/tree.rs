//! The record of a decomposition's splits, from which a later training can continue.

/// Parts one column's codes in two. The side changes at each of `flips`, starting on the left.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Rule<'a> {
    pub slot: usize,
    pub flips: &'a [u16],
}

impl Rule<'_> {
    #[inline]
    pub fn goes_right(&self, code: usize) -> bool {
        self.flips
            .partition_point(|&flip| usize::from(flip) <= code)
            % 2
            == 1
    }
}

/// Records that `component` was split; its right side became the next new component.
pub(crate) fn push(tree: &mut Vec<u16>, component: usize, rule: Rule) {
    tree.extend([component, rule.slot, rule.flips.len()].map(|n| n as u16));
    tree.extend_from_slice(rule.flips);
}

/// The splits in the order they were made.
pub(crate) fn splits(mut tree: &[u16]) -> impl Iterator<Item = (usize, Rule<'_>)> {
    std::iter::from_fn(move || {
        let (&[component, slot, flips], rest) = tree.split_first_chunk()?;
        let (flips, rest) = rest.split_at_checked(flips.into())?;
        tree = rest;
        let slot = slot.into();
        Some((component.into(), Rule { slot, flips }))
    })
}

/// The components' numbers, with the halves of each split side by side.
pub(crate) fn order(tree: &[u16]) -> Vec<usize> {
    let mut next = vec![None];
    for (component, _) in splits(tree) {
        next.push(next[component]);
        next[component] = Some(next.len() - 1);
    }
    std::iter::successors(Some(0), |&component| next[component]).collect()
}
