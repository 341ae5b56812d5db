//! Any bytes are refused, or open as a model that estimates without a panic.
#![no_main]

use code_model::{Estimator, Lookup, Model, Region, ValueRange};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // With a true length and checksum, so that the fuzzer gets past them.
    let mut bytes = input.to_vec();
    if bytes.len() >= 32 {
        bytes[16..24].copy_from_slice(&(input.len() as u64).to_le_bytes());
        let checksum = xxhash_rust::xxh3::xxh3_64(&bytes[16..]);
        bytes[8..16].copy_from_slice(&checksum.to_le_bytes());
    }
    let Ok(model) = Model::open(&bytes) else {
        return;
    };

    let mut estimator = Estimator::new();
    for widen in [|range| range, ValueRange::at_most, ValueRange::greater] {
        let mut region = Region::everything();
        for (column, dictionary) in model.columns().iter().enumerate().take(8) {
            let range = match dictionary.locate(|value| value.cmp(&[0, 0, 0, 1 + column as u8])) {
                Lookup::Stored(range) | Lookup::Absent(range) => range,
                Lookup::Interval { code, .. } => ValueRange::inside(code, 0.5),
            };
            assert!(region.and(&Region::column(column, widen(range).into())));
            assert!((0.0..=1.0).contains(&estimator.selectivity(&model, &region)));
        }
    }
});
