//! Small finite fields.

use std::iter::successors;

/// The prime powers, ascending: the orders for which a field exists.
pub fn orders() -> impl Iterator<Item = usize> {
    (2..).filter(|&q| {
        let p = least_factor(q);
        p.pow(q.ilog(p)) == q
    })
}

fn least_factor(n: usize) -> usize {
    (2..n).find(|&p| n.is_multiple_of(p)).unwrap_or(n)
}

/// GF(q). The base-p digits of an element are a polynomial's coefficients.
pub struct FiniteField {
    q: usize,
    sums: Vec<usize>,
    products: Vec<usize>,
}

impl FiniteField {
    pub fn new(q: usize) -> Self {
        let p = least_factor(q);
        let add = |a: usize, b: usize| -> usize {
            let places = (0..q.ilog(p)).map(|i| p.pow(i));
            places.map(|at| (a / at + b / at) % p * at).sum()
        };
        // With q = p^n, find a value for x^n under which x generates the field.
        let powers = (1..q)
            .find_map(|x_to_n| {
                let times_x = |&a: &usize| {
                    let next = (0..a * p / q).fold(a * p % q, |sum, _| add(sum, x_to_n));
                    (next != 1).then_some(next)
                };
                let powers: Vec<usize> = successors(Some(1), times_x).take(q).collect();
                (powers.len() == q - 1).then_some(powers)
            })
            .expect("every finite field has a primitive polynomial");

        let mut products = vec![0; q * q];
        for (i, a) in powers.iter().enumerate() {
            for (j, b) in powers.iter().enumerate() {
                products[a * q + b] = powers[(i + j) % (q - 1)];
            }
        }
        let sums = (0..q * q).map(|i| add(i / q, i % q)).collect();
        FiniteField { q, sums, products }
    }

    pub fn multiply(&self, a: usize, b: usize) -> usize {
        self.products[a * self.q + b]
    }

    pub fn dot(&self, a: &[usize], b: &[usize]) -> usize {
        let terms = a.iter().zip(b).map(|(&a, &b)| self.multiply(a, b));
        terms.fold(0, |sum, term| self.sums[sum * self.q + term])
    }
}
