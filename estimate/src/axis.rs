//! The bins of all a table's segments in one column's order, as a scan of an index meets them.

use code_model::{Dictionary, Precision, Region};

use crate::regions::Regions;
use crate::scan::Scan;
use crate::segment::{BinWeights, Segment, Spread};
use crate::table::Comparator;

/// Its places are the main segment's bins, and between them those bins of other segments whose values
/// lie in none. The first place is NULL's.
pub(crate) struct Axis<'a> {
    scan: &'a Scan,
    column: usize,
    /// For each segment, the place of each of its bins. Empty for one that lacks the column, and for
    /// all if the main one's bins are the places.
    places: Vec<Vec<usize>>,
    length: usize,
}

/// The least and the greatest stored value of a place.
#[derive(Clone, Copy)]
struct Span<'v> {
    least: &'v [u8],
    greatest: &'v [u8],
}

impl<'v> Span<'v> {
    fn of_bins(dictionary: &'v Dictionary) -> impl Iterator<Item = Option<Self>> {
        (1..dictionary.bins()).map(|bin| {
            let codes = dictionary.codes_in_bin(bin);
            Some(Self {
                least: dictionary.value_for(codes.start)?,
                greatest: dictionary.value_for(codes.end - 1)?,
            })
        })
    }
}

impl<'a> Axis<'a> {
    pub fn new(scan: &'a Scan, column: usize) -> Self {
        let mut axis = Self {
            scan,
            column,
            places: Vec::new(),
            length: scan.main().dictionary(column).bins(),
        };
        if scan.segments().len() > 1
            && let Some(mut compare) = scan.table.comparator(column)
        {
            let mut spans = Vec::new();
            for segment in scan.segments() {
                spans = axis.take_in(segment, spans, &mut compare);
            }
            axis.length = spans.len() + 1;
        }
        axis
    }

    /// Merges a segment's bins into `spans`, which are those of the places after NULL's.
    fn take_in(
        &mut self,
        segment: &'a Segment,
        spans: Vec<Span<'a>>,
        compare: &mut Comparator,
    ) -> Vec<Span<'a>> {
        let own: Option<Vec<Span>> = Span::of_bins(segment.dictionary(self.column)).collect();
        let Some(own) = own.filter(|_| segment.holds(&[self.column])) else {
            self.places.push(Vec::new());
            return spans;
        };
        let (mut merged, mut own_places, mut moved_to) = (Vec::new(), vec![0], vec![0]);
        let mut spans = spans.into_iter().peekable();
        for span in own {
            while let Some(before) =
                spans.next_if(|next| compare(next.greatest, span.least).is_lt())
            {
                merged.push(before);
                moved_to.push(merged.len());
            }
            own_places.push(merged.len() + 1);
            if (spans.peek()).is_none_or(|next| compare(span.least, next.least).is_lt()) {
                merged.push(span);
            }
        }
        for after in spans {
            merged.push(after);
            moved_to.push(merged.len());
        }
        for place in self.places.iter_mut().flatten() {
            *place = moved_to[*place];
        }
        self.places.push(own_places);
        merged
    }

    /// For each place, the weighted share of the table's rows that lie in it and in `regions`.
    pub fn spread(&self, regions: &Regions, weights: &[&BinWeights]) -> Spread {
        if self.places.is_empty() {
            return self.scan.main().spread(regions, weights, self.column);
        }
        let mut all = Spread {
            shares: vec![0.0; self.length],
            precision: Precision::Counted,
        };
        for (segment, places) in self.scan.segments().iter().zip(&self.places) {
            let own = segment.spread(regions, weights, self.column);
            for (&place, share) in places.iter().zip(own.shares) {
                all.shares[place] += segment.weight * share;
            }
            all.precision = all.precision.max(own.precision);
        }
        all
    }

    /// The rows of a place, if they all have one value.
    pub fn ties(&self, place: usize) -> Option<Regions> {
        let of_segment = |segment: &Segment| {
            let bin = match self.places.get(segment.position) {
                Some(places) => places.iter().position(|&own| own == place),
                None => (segment.position == 0).then_some(place),
            };
            let (Some(bin), dictionary) = (bin, segment.dictionary(self.column)) else {
                return Some(Region::nothing());
            };
            (dictionary.distinct_in_bin(bin) <= 1.0)
                .then(|| Region::column(self.column, dictionary.values_in_bin(bin).into()))
        };
        self.scan.segments().iter().map(of_segment).collect()
    }
}
