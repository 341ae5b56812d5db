//! How many distinct values a sample has missed.

/// The slope of the recurrence ratios that is assumed where few values recur, and its variance.
const USUAL_SLOPE: f64 = 0.6;
const SLOPE_VARIANCE: f64 = 0.04;

/// The distinct values of a sample, by how often each was met.
#[derive(Debug, Clone, Copy, Default)]
pub struct Recurrence {
    pub distinct: f64,
    /// Those met once, twice and three times.
    pub times: [f64; 3],
}

impl Recurrence {
    pub fn of(counts: impl Iterator<Item = u32>) -> Self {
        let mut recurrence = Self::default();
        for count in counts.filter(|&count| count > 0) {
            recurrence.distinct += 1.0;
            if let Some(values) = recurrence.times.get_mut(count as usize - 1) {
                *values += 1.0;
            }
        }
        recurrence
    }

    /// The distinct values of `scale` times as many rows.
    ///
    /// This is Fisher's model, in which the values' frequencies follow a gamma distribution. The
    /// ratio `(j + 1) f(j + 1) / f(j)` is then a line in `j`: flat if all values are equally
    /// common, and of slope 1 under a power law.
    pub fn extrapolate(&self, scale: f64) -> f64 {
        let [once, twice, thrice] = self.times;
        if once == 0.0 || scale <= 1.0 {
            return self.distinct;
        }
        if once == self.distinct {
            return once * scale;
        }
        let first = (2.0 * twice + 0.5) / (once + 0.5);
        let second = (3.0 * thrice + 1.0) / (twice + 0.5);
        let noise =
            9.0 * (thrice + 1.0) / (twice + 0.5).powi(2) + 4.0 * (twice + 1.0) / once.powi(2);
        let trust = SLOPE_VARIANCE / (SLOPE_VARIANCE + noise);
        let slope = (trust * (second - first) + (1.0 - trust) * USUAL_SLOPE).clamp(1e-3, 1.0);
        let shape = first / slope - 1.0;
        let growth = (slope * (scale - 1.0)).ln_1p();
        let per_single = match shape.abs() < 1e-6 {
            true => growth / slope,
            false => -(-shape * growth).exp_m1() / (shape * slope),
        };
        self.distinct + once * per_single.min(scale - 1.0)
    }
}

/// The chance that at least one of `rows` rows passes a test that each passes with chance `passing`.
/// All fail with chance (1 − passing)^rows. A value has at least one row, so fewer count as one.
#[inline]
pub fn chance_of_any(passing: f64, rows: f64) -> f64 {
    // The power is slow, and joins ask this of every class of a unique key.
    if rows <= 1.01 || passing <= 0.0 || passing >= 1.0 {
        return passing;
    }
    1.0 - (1.0 - passing).powf(rows)
}

/// How many of `values` distinct values, which share `rows` rows evenly, are left after a filter that
/// keeps the share `kept` of the rows at random. A value is left if any of its rows is.
#[inline]
pub fn surviving_values(values: f64, rows: f64, kept: f64) -> f64 {
    values * chance_of_any(kept, rows / values)
}

/// The distinct values among `rows` rows that each draw one of `values` at random.
pub fn occupied(values: f64, rows: f64) -> f64 {
    match values > 1.0 {
        true => (-values * (rows * (-1.0 / values).ln_1p()).exp_m1()).min(rows),
        false => values.min(rows),
    }
}
