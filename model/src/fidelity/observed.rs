//! Rows that were drawn by pages, and means over them with their noise.

/// One column of one row.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Observed {
    Code(u16),
    /// No trained row had the value.
    Unseen,
    /// It was not read.
    Unknown,
}

pub struct ObservedRow {
    /// The rows of one page are adjacent.
    pub page: u32,
    /// The table's rows that it stands for.
    pub weight: f64,
    pub columns: Vec<Observed>,
}

pub(super) struct Mean {
    pub value: f64,
    /// The rows of a page tend to be alike, so this is taken between pages.
    pub variance: f64,
    pub rows: f64,
}

impl Mean {
    /// Over the rows for which `value` gives something, if there are any.
    pub fn of(rows: &[ObservedRow], value: impl Fn(&ObservedRow) -> Option<f64>) -> Option<Self> {
        let mut count = 0.0;
        let sums = |page: &[ObservedRow]| {
            let known = page
                .iter()
                .filter_map(|row| Some((row.weight, value(row)?)));
            known.fold((0.0, 0.0), |(weights, sum), (weight, value)| {
                count += 1.0;
                (weights + weight, sum + weight * value)
            })
        };
        let pages: Vec<(f64, f64)> = rows.chunk_by(|a, b| a.page == b.page).map(sums).collect();
        let total: f64 = pages.iter().map(|page| page.0).sum();
        let mean = pages.iter().map(|page| page.1).sum::<f64>() / total;
        let squares = pages
            .iter()
            .map(|(weights, sum)| (sum - mean * weights).powi(2));
        (total > 0.0).then(|| Self {
            value: mean,
            variance: squares.sum::<f64>() / total.powi(2),
            rows: count,
        })
    }
}
