//! A nearly unique column is in a block exactly if some values depend on it.

use code_model::{Estimator, Kind, Model, Options, Precision};
use fastrand::Rng;

use crate::support::{Predicate, Table, estimate, locate};

/// Column 0 is the id, and `others` gives the rest of its row.
fn with_ids(rows: u32, mut others: impl FnMut(u32, &mut Rng) -> Vec<u32>) -> Table {
    let mut random = Rng::with_seed(1);
    let mut table = Table::of((0..rows).map(|id| [vec![id], others(id, &mut random)].concat()));
    table.kinds[0] = Kind::Continuous;
    table
}

fn in_megabytes(megabytes: usize) -> Options {
    Options {
        memory_bytes: megabytes << 20,
        ..Options::default()
    }
}

/// The part of the rows with `value` in column 1 that a spread puts in the bins of `ids`.
fn part_among(model: &Model, value: u32, ids: std::ops::Range<u32>) -> f64 {
    let region = Predicate::equals(&[(1, value)]).region(model).unwrap();
    let mut shares = Vec::new();
    let precision = Estimator::new().spread(model, &region, &[], 0, &mut shares);
    assert_ne!(precision, Precision::Independent);
    let bin = |id| model.columns()[0].first_bin(locate(model, 0, id));
    shares[bin(ids.start)..=bin(ids.end - 1)]
        .iter()
        .sum::<f64>()
        / shares.iter().sum::<f64>()
}

#[test]
fn a_queues_waiting_rows_lie_in_the_last_bins() {
    const ROWS: u32 = 800_000;
    const WAITING: u32 = 9;
    for (waiting, has_more_columns, options) in [
        (4000, false, Options::default()),
        (500, false, Options::default()),
        (4000, true, Options::default()),
        (500, true, Options::default()),
        (500, true, in_megabytes(4)),
    ] {
        let table = with_ids(ROWS, |id, random| {
            let state = match id >= ROWS - waiting {
                true => WAITING,
                false => u32::from(random.u8(..20) == 0),
            };
            let customer = random.u32(..1000);
            match has_more_columns {
                true => vec![state, customer, (customer + random.u32(..3)) % 40, id % 20],
                false => vec![state],
            }
        });
        let bytes = table.train(&options);
        let model = Model::open(&bytes).unwrap();
        let part = part_among(&model, WAITING, ROWS - waiting..ROWS);
        assert!(part > 0.99, "{waiting}, {has_more_columns}: {part}");
        let rows = estimate(&model, &Predicate::equals(&[(1, WAITING)]));
        assert_eq!(rows.round(), f64::from(waiting));
    }
}

#[test]
fn small_authors_lie_where_they_were_active() {
    // One post in 50 is by an author who wrote a dozen within 600 ids, too few to test alone.
    let table = with_ids(300_000, |id, random| match id % 50 {
        0 => vec![1000 + id / 600 * 7 % 500, random.u32(..30)],
        _ => vec![random.u32(..1000), random.u32(..30)],
    });
    let bytes = table.train(&Options::default());
    let model = Model::open(&bytes).unwrap();
    for turn in (0..500).step_by(23) {
        let part = part_among(&model, 1000 + turn * 7 % 500, 600 * turn..600 * (turn + 1));
        assert!(part > 0.99, "{turn}: {part}");
    }
}

#[test]
fn an_independent_key_is_in_no_block() {
    let mut table = with_ids(200_000, |id, random| {
        let hash = xxhash_rust::xxh3::xxh3_64(&id.to_le_bytes()) as u32;
        let skewed = (random.f64().powi(8) * 5000.0) as u32;
        let rare = u32::from(random.u32(..2000) == 0);
        vec![
            random.u32(..),
            id % 20,
            hash % 30_000,
            hash % 7,
            skewed,
            rare,
        ]
    });
    (table.rows.iter_mut().step_by(7)).for_each(|row| row[1] = None);
    table
        .rows
        .iter_mut()
        .for_each(|row| row[2] = row[2].filter(|&v| v > 0));
    let sampled = Options {
        sample_rows: Some(20_000),
        ..Options::default()
    };
    for options in [Options::default(), sampled, in_megabytes(16)] {
        let bytes = table.train(&options);
        let model = Model::open(&bytes).unwrap();
        assert!(!model.blocks().is_empty());
        for block in model.blocks() {
            assert!(block.columns()[0] > 1, "{:?}: {options:?}", block.columns());
        }
    }
}
