//! Finds the rows of a model's sample that pass filters.

use super::query::{Filter, Query};
use super::region::Region;
use crate::columns::Segment;
use crate::model::Model;
use crate::sample::SampledColumn;

/// A filter with more segments than this is looked up in a table of codes.
const MAX_COMPARED: usize = 8;
/// The matches that make a side filter's share precise to a few percent.
const ENOUGH_MATCHES: f64 = 1500.0;
/// A row of a partly selected interval passes if its tag is below the share times this.
const TAGS: f64 = 65536.0;

#[derive(Default)]
pub(super) struct Matching {
    instructions: pulp::Arch,
    /// For each row, 1 if it has passed every filter so far.
    passes: Vec<u8>,
    passes_filter: Vec<u8>,
    selected_codes: Vec<u8>,
    rows: Vec<u16>,
}

impl Matching {
    /// Those of the sample's first `rows` rows that lie in `region`. Chances are left out.
    pub fn find(
        &mut self,
        model: &Model,
        region: &Region,
        query: &mut Query,
        rows: usize,
    ) -> &[u16] {
        self.rows.clear();
        for conjunction in region.boxes() {
            query.prepare(&model.columns, conjunction);
            self.start(rows);
            query
                .filters
                .iter()
                .for_each(|filter| self.apply(model, query, filter));
            if query.filters.is_empty() {
                self.rows.extend((0..rows).map(|row| row as u16));
            } else {
                self.list_passing();
            }
        }
        // Boxes that differ only in a chance hold the same rows here.
        if region.boxes().len() > 1 {
            self.start(rows);
            self.rows
                .retain(|&row| std::mem::take(&mut self.passes[usize::from(row)]) == 1);
        }
        &self.rows
    }

    /// The rows of a listed model that pass the filters on complete dictionaries, and the selectivity
    /// of the other filters. A code for an interval does not tell whether its row passes.
    pub fn listed(&mut self, model: &Model, query: &Query) -> (&[u16], f64) {
        self.start(model.sample.len());
        let mut uncounted = 1.0;
        for filter in &query.filters {
            if model.columns[filter.column].is_complete() {
                self.apply(model, query, filter);
            } else {
                uncounted *= filter.selectivity;
            }
        }
        self.rows.clear();
        self.list_passing();
        (&self.rows, uncounted)
    }

    /// Counts sampled rows that pass the filters on block columns, whose selectivity is about
    /// `given`, and those of them that pass the filters on side columns too.
    pub fn side_filters(&mut self, model: &Model, query: &Query, given: f64) -> (f64, f64) {
        let rarest = query
            .filters
            .iter()
            .find(|filter| model.is_side(filter.column));
        let wanted = ENOUGH_MATCHES / given / rarest.map_or(1.0, |filter| filter.selectivity);
        self.start((wanted as usize).min(model.sample.len()));
        let [given, passing] = [false, true].map(|is_side| {
            let filters = query
                .filters
                .iter()
                .filter(|f| model.is_side(f.column) == is_side);
            filters.for_each(|filter| self.apply(model, query, filter));
            let count = |chunk: &[u8]| {
                u32::from(chunk.iter().fold(0_u8, |sum, &one| sum.wrapping_add(one)))
            };
            f64::from(self.passes.chunks(128).map(count).sum::<u32>())
        });
        (given, passing)
    }

    fn start(&mut self, rows: usize) {
        self.passes.clear();
        self.passes.resize(rows, 1);
    }

    fn list_passing(&mut self) {
        self.passes
            .resize(self.passes.len().next_multiple_of(64), 0);
        for (chunk, passes) in self.passes.as_chunks::<64>().0.iter().enumerate() {
            // The product gathers each byte's lowest bit in the top byte.
            let bits = |eight: &[u8; 8]| {
                u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56
            };
            let mut word =
                (passes.as_chunks().0.iter().rev()).fold(0, |word, eight| word << 8 | bits(eight));
            while word != 0 {
                self.rows
                    .push((64 * chunk) as u16 + word.trailing_zeros() as u16);
                word &= word - 1;
            }
        }
    }

    fn apply(&mut self, model: &Model, query: &Query, filter: &Filter) {
        let Some(column) = model.sample.columns.get(filter.column) else {
            return;
        };
        let segments = &query.codes[filter.codes.clone()];
        let Self {
            instructions,
            passes,
            passes_filter,
            selected_codes,
            ..
        } = self;
        passes_filter.clear();
        passes_filter.resize(passes.len(), 0);
        if segments.len() > MAX_COMPARED {
            selected_codes.clear();
            selected_codes.resize(model.columns[filter.column].codes(), 0);
            (segments.iter().filter(|segment| segment.share >= 0.5))
                .for_each(|segment| selected_codes[segment.range()].fill(1));
            for (row, passes) in passes.iter_mut().enumerate() {
                *passes &= selected_codes[column.code(row)];
            }
            return;
        }
        instructions.dispatch(
            #[inline(always)]
            || {
                for segment in segments {
                    mark(column, segment, passes_filter);
                }
                for (passes, passes_filter) in passes.iter_mut().zip(&*passes_filter) {
                    *passes &= passes_filter;
                }
            },
        );
    }
}

/// Sets the mark of each row that lies in `segment`.
#[inline(always)]
fn mark(column: &SampledColumn, segment: &Segment, marks: &mut [u8]) {
    let (start, span) = (
        segment.start as u16,
        (segment.end - segment.start - 1) as u16,
    );
    if segment.is_whole() {
        for (mark, code) in marks.iter_mut().zip(&*column.narrow) {
            *mark |= u8::from(code.wrapping_sub(start as u8) <= span as u8);
        }
        for (mark, code) in marks.iter_mut().zip(&*column.wide) {
            *mark |= u8::from(code.wrapping_sub(start) <= span);
        }
    } else {
        let limit = (segment.share * TAGS) as u16;
        for ((mark, &code), &tag) in marks.iter_mut().zip(&*column.wide).zip(&*column.tags) {
            *mark |= u8::from((code == start) & (tag < limit));
        }
    }
}
