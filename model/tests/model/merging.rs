//! Segments stay few and small, and merging them costs a bounded share of retraining each time.

use code_model::merging::{Limits, Present, bytes_for_training, place};
use fastrand::Rng;

const LIMITS: Limits = Limits {
    max_bytes: 16 << 20,
    least_bytes: 100 << 10,
};

fn trained(rows: f64) -> Present {
    Present {
        rows,
        bytes: bytes_for_training(LIMITS.max_bytes),
        effort: 0.0,
        can_be_read_again: false,
    }
}

/// Each segment takes all the bytes that it is allowed. Returns the rows that were read.
fn append(segments: &mut Vec<Present>, new_rows: f64) -> f64 {
    let placement = place(segments, new_rows, &LIMITS);
    let position = placement.as_ref().map_or(0, |placement| placement.position);
    let replaced = segments.drain(position..).map(|segment| segment.rows);
    let rows = new_rows + replaced.sum::<f64>();
    segments.push(placement.map_or(trained(rows), |placement| Present {
        rows,
        bytes: placement.max_bytes,
        effort: placement.effort,
        can_be_read_again: true,
    }));
    rows
}

#[test]
fn any_series_of_appends_stays_within_the_limits_and_reads_far_less_than_trainings() {
    for seed in 0..50 {
        let mut random = Rng::with_seed(seed);
        let mut rows = f64::from(random.u32(100_000..100_000_000));
        let largest_append = rows * 0.02 * random.f64();
        let (mut segments, mut read, mut read_by_trainings) = (vec![trained(rows)], 0.0, 0.0);
        for _ in 0..300 {
            let new_rows = (largest_append * random.f64()).ceil();
            read += append(&mut segments, new_rows);
            rows += new_rows;
            read_by_trainings += rows;
            assert!(segments.len() <= 3, "seed {seed}");
            let bytes: usize = segments.iter().map(|segment| segment.bytes).sum();
            assert!(bytes <= LIMITS.max_bytes, "seed {seed}");
        }
        assert!(read < 0.15 * read_by_trainings, "seed {seed}");
    }
}

#[test]
fn segments_whose_rows_cannot_be_found_again_are_merged_by_a_training() {
    let mut segments = vec![trained(1e6)];
    append(&mut segments, 1000.0);
    append(&mut segments, 1000.0);
    assert!(place(&segments, 1000.0, &LIMITS).is_some());
    segments[2].can_be_read_again = false;
    assert_eq!(place(&segments, 1000.0, &LIMITS), None);
}
