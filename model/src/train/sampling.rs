//! Draws a model's sample while the rows are counted.

use xxhash_rust::xxh3::xxh3_64;

use crate::columns::Coder;
use crate::sample::{MAX_SAMPLED_ROWS, SAMPLED_COLUMN_BYTES, Sample, SampledColumn};

/// A smaller sample of a larger table tells nothing.
const MIN_ROWS: usize = 256;

pub(super) struct Drawing {
    sample: Sample<'static>,
    /// The places that are yet to be filled, in random order.
    places: Vec<u16>,
    rows_left: u64,
    random: fastrand::Rng,
}

impl Drawing {
    /// Takes as many of the table's `rows` as fit in `bytes`.
    pub fn new(coders: &[Coder], rows: u64, bytes: usize) -> Self {
        let widths = |coder: &Coder| match coder.is_complete() {
            _ if SampledColumn::is_narrow(coder.is_complete(), coder.codes()) => [1, 0, 0],
            true => [0, 1, 0],
            false => [0, 1, 1],
        };
        let row_bytes: usize = coders
            .iter()
            .map(widths)
            .map(|[a, b, c]| a + 2 * (b + c))
            .sum();
        let room = bytes.saturating_sub(coders.len() * SAMPLED_COLUMN_BYTES) / row_bytes.max(1);
        let all = rows.min(MAX_SAMPLED_ROWS as u64) as usize;
        let wanted = if room < MIN_ROWS.min(all) {
            0
        } else {
            room.min(all)
        };
        let column = |[narrow, wide, tags]: [usize; 3]| SampledColumn {
            narrow: vec![0; narrow * wanted].into(),
            wide: vec![0; wide * wanted].into(),
            tags: vec![0; tags * wanted].into(),
        };
        let mut random = fastrand::Rng::with_seed(1);
        let mut places: Vec<u16> = (0..wanted as u16).collect();
        random.shuffle(&mut places);
        let columns = coders
            .iter()
            .filter(|_| wanted > 0)
            .map(widths)
            .map(column)
            .collect();
        Self {
            sample: Sample { columns },
            places,
            rows_left: rows,
            random,
        }
    }

    pub fn size_bytes(&self) -> usize {
        self.sample.size_bytes()
    }

    #[inline]
    pub fn offer<'r>(&mut self, codes: &[u16], value: impl Fn(usize) -> Option<&'r [u8]>) {
        let is_drawn = self.random.u64(..self.rows_left.max(1)) < self.places.len() as u64;
        self.rows_left = self.rows_left.saturating_sub(1);
        let Some(place) = self.places.pop_if(|_| is_drawn).map(usize::from) else {
            return;
        };
        for (index, (column, &code)) in self.sample.columns.iter_mut().zip(codes).enumerate() {
            match column.narrow.to_mut().get_mut(place) {
                Some(narrow) => *narrow = code as u8,
                None => column.wide.to_mut()[place] = code,
            }
            // The odd codes are intervals.
            if let Some(tag) = column
                .tags
                .to_mut()
                .get_mut(place)
                .filter(|_| code % 2 == 1)
            {
                *tag = value(index).map_or(0, |value| (xxh3_64(value) >> 20) as u16);
            }
        }
    }

    /// Empty if the second scan gave too few rows to fill it.
    pub fn finish(self) -> Sample<'static> {
        if self.places.is_empty() {
            self.sample
        } else {
            Sample::default()
        }
    }
}
