//! HyperLogLog: counts distinct hashes in a few bytes.

/// Its standard error is `1.04 / sqrt(REGISTERS)`.
#[derive(Clone, Copy)]
pub(crate) struct Sketch<const REGISTERS: usize>([u8; REGISTERS]);

impl<const REGISTERS: usize> Sketch<REGISTERS> {
    pub const EMPTY: Self = Self([0; REGISTERS]);

    #[inline]
    pub fn add(&mut self, hash: u64) {
        let register = &mut self.0[hash as usize % REGISTERS];
        *register = (*register).max(hash.leading_zeros() as u8 + 1);
    }

    pub fn distinct(&self) -> f32 {
        let registers = REGISTERS as f32;
        let harmonic: f32 = self.0.iter().map(|&zeros| (-f32::from(zeros)).exp2()).sum();
        let unused = self.0.iter().filter(|&&zeros| zeros == 0).count();
        let estimate = 0.7213 / (1.0 + 1.079 / registers) * registers * registers / harmonic;
        match estimate < 2.5 * registers && unused > 0 {
            true => registers * (registers / unused as f32).ln(),
            false => estimate,
        }
    }
}
