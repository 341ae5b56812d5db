//! A tensor's non-empty cells, and how a cell packs its codes and its count.

use std::ops::Range;

/// Where one column's code sits in a packed cell.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Field {
    pub column: usize,
    word: usize,
    shift: u32,
    pub(super) mask: u64,
}

impl Field {
    #[inline]
    pub fn code(&self, cell: &[u64]) -> usize {
        ((cell[self.word] >> self.shift) & self.mask) as usize
    }

    #[inline]
    pub(super) fn put(&self, key: &mut [u64], code: usize) {
        key[self.word] |= (code as u64) << self.shift;
    }
}

/// A cell's last word is its count.
#[inline]
pub(crate) fn count(cell: &[u64]) -> u64 {
    cell[cell.len() - 1]
}

/// The non-empty cells of a tensor, bit-packed, so that memory and time do not depend on the size
/// of the domain.
#[derive(Debug, Clone)]
pub(crate) struct Cells {
    /// In the order of their columns.
    pub fields: Vec<Field>,
    /// Words in a cell.
    pub stride: usize,
    pub words: Vec<u64>,
    /// The share of the table assumed for a combination that the sample missed; zero if all rows
    /// were counted.
    pub unseen_share: f64,
}

impl Cells {
    /// An empty tensor over columns with the given numbers of codes.
    pub fn new(axes: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let (mut word, mut shift) = (0, 0);
        let field = |(column, codes): (usize, usize)| {
            let bits = codes.next_power_of_two().trailing_zeros().max(1);
            if shift + bits > u64::BITS {
                (word, shift) = (word + 1, 0);
            }
            shift += bits;
            Field {
                column,
                word,
                shift: shift - bits,
                mask: (1 << bits) - 1,
            }
        };
        let fields = axes.into_iter().map(field).collect();
        Self {
            fields,
            stride: word + 2,
            words: Vec::new(),
            unseen_share: 0.0,
        }
    }

    pub fn len(&self) -> usize {
        self.words.len() / self.stride
    }

    pub fn iter(&self) -> std::slice::ChunksExact<'_, u64> {
        self.words.chunks_exact(self.stride)
    }

    pub fn range(&self, cells: Range<usize>) -> std::slice::ChunksExact<'_, u64> {
        self.words[cells.start * self.stride..cells.end * self.stride].chunks_exact(self.stride)
    }

    pub fn get(&self, index: usize) -> &[u64] {
        &self.words[index * self.stride..][..self.stride]
    }

    pub fn rows(&self) -> u64 {
        self.iter().map(count).sum()
    }

    pub fn columns(&self) -> Vec<usize> {
        self.fields.iter().map(|field| field.column).collect()
    }

    pub fn field(&self, column: usize) -> Option<Field> {
        let slot = self.fields.binary_search_by_key(&column, |f| f.column);
        slot.ok().map(|slot| self.fields[slot])
    }

    /// The cells of `draws` evenly spaced rows, or of all rows if there are fewer.
    pub fn sample_rows(&self, draws: usize) -> Vec<&[u64]> {
        let spacing = (self.rows() as f64 / draws as f64).max(1.0);
        let (mut passed, mut drawn) = (spacing / 2.0, Vec::new());
        for cell in self.iter() {
            passed += count(cell) as f64;
            while passed >= spacing {
                passed -= spacing;
                drawn.push(cell);
            }
        }
        drawn
    }
}
