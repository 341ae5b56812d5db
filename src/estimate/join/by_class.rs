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
    pub fn from_fn(null: f64, of_class: impl FnMut(usize) -> f64) -> Self {
        Self {
            classes: std::array::from_fn(of_class),
            null,
        }
    }

    pub fn total(&self) -> f64 {
        let lanes = self
            .classes
            .as_chunks::<8>()
            .0
            .iter()
            .fold([0.0; 8], |sums, chunk| {
                std::array::from_fn(|lane| sums[lane] + chunk[lane])
            });
        lanes.iter().sum::<f64>() + self.null
    }

    pub fn multiply(&mut self, other: &Self) {
        (self.classes.iter_mut().zip(&other.classes)).for_each(|(own, other)| *own *= other);
        self.null *= other.null;
    }

    pub fn scale(&mut self, factor: f64) {
        self.classes.iter_mut().for_each(|own| *own *= factor);
        self.null *= factor;
    }

    pub fn dot(&self, other: &Self) -> f64 {
        let mut product = self.clone();
        product.multiply(other);
        product.total()
    }
}
