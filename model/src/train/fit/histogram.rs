//! The marginal of some cells on one axis.

use super::axis::Axis;
use crate::tensor::count;

/// Sums rows by code or bin. It lists the keys it meets, so that clearing and reading it do not
/// scan the whole domain.
pub(super) struct Histogram {
    pub rows: Vec<u32>,
    pub keys: Vec<u16>,
}

impl Histogram {
    pub fn new(axes: &[Axis]) -> Self {
        let codes = axes.iter().map(|axis| axis.bin_of.len()).max();
        Self {
            rows: vec![0; codes.unwrap_or(0)],
            keys: Vec::new(),
        }
    }

    /// Starts over, with the rows of `cells` under their `key`.
    pub fn fill<'c>(
        &mut self,
        cells: impl Iterator<Item = &'c [u64]>,
        key: impl Fn(&[u64]) -> usize,
    ) {
        for key in self.keys.drain(..) {
            self.rows[usize::from(key)] = 0;
        }
        for cell in cells {
            let key = key(cell);
            if self.rows[key] == 0 {
                self.keys.push(key as u16);
            }
            self.rows[key] += count(cell) as u32;
        }
    }
}
