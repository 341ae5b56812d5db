//! A number for each key class, and one for the rows whose key is NULL.

use code_model::CLASSES;

#[derive(Clone)]
pub struct ByClass {
    pub classes: [f64; CLASSES],
    pub null: f64,
}

impl ByClass {
    pub const fn all(value: f64) -> Self {
        Self {
            classes: [value; CLASSES],
            null: value,
        }
    }

    #[inline]
    pub fn from_fn(null: f64, mut of_class: impl FnMut(usize) -> f64) -> Self {
        // `array::from_fn` is not vectorized.
        let mut all = Self::all(null);
        for class in 0..CLASSES {
            all.classes[class] = of_class(class);
        }
        all
    }

    pub fn combined(&self, other: &Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        Self::from_fn(combine(self.null, other.null), |class| {
            combine(self.classes[class], other.classes[class])
        })
    }

    /// `None` if it has nothing to scale.
    pub fn with_total(&self, total: f64) -> Option<Self> {
        let factor = Some(total / self.total()).filter(|factor| factor.is_finite())?;
        let mut scaled = self.clone();
        scaled.scale(factor);
        Some(scaled)
    }

    pub fn total(&self) -> f64 {
        self.null + sum(|class| self.classes[class])
    }

    pub fn multiply(&mut self, other: &Self) {
        for (value, factor) in self.classes.iter_mut().zip(&other.classes) {
            *value *= factor;
        }
        self.null *= other.null;
    }

    pub fn scale(&mut self, factor: f64) {
        self.classes.iter_mut().for_each(|value| *value *= factor);
        self.null *= factor;
    }

    /// Adds `factor` times `other` to each class.
    pub fn add_scaled(&mut self, other: &Self, factor: f64) {
        for (value, more) in self.classes.iter_mut().zip(&other.classes) {
            *value += factor * more;
        }
    }

    /// Over the classes alone, since a NULL key joins nothing.
    pub fn weighted_dot(&self, a: &Self, b: &Self) -> f64 {
        sum(|class| self.classes[class] * a.classes[class] * b.classes[class])
    }

    pub fn dot(&self, other: &Self) -> f64 {
        self.null * other.null + sum(|class| self.classes[class] * other.classes[class])
    }
}

/// Keeps several sums, so that no addition waits for the one before.
#[inline(always)]
fn sum(of_class: impl Fn(usize) -> f64) -> f64 {
    const LANES: usize = 8;
    let mut lanes = [0.0; LANES];
    for chunk in 0..CLASSES / LANES {
        for (lane, sum) in lanes.iter_mut().enumerate() {
            *sum += of_class(LANES * chunk + lane);
        }
    }
    lanes.iter().sum()
}
