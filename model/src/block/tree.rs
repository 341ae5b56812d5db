//! The record of a decomposition's splits, from which a later training can continue.

/// Divides one column's codes into a left and a right side. Code 0 starts on the left, and the side
/// changes at each code in `flips`.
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

/// The splits in the order they were made. Each is stored as its component, its slot, its number of
/// flips, and the flips.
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
