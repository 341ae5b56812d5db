//! The stored format: what an earlier release wrote opens, and damage is noticed.

use code_model::{
    Estimator, Fidelity, FormatError, KeyCounter, KeySurvey, Model, Options, Region, Unwatched,
};
use fastrand::Rng;

use crate::fidelity::observe;
use crate::sources::{Paged, divisors, item, with_side_columns};
use crate::support::{Predicate, Table, assert_close, estimate};

/// Written by 0.1.0 from [`fixture_table`]. It must never be regenerated.
const FORMAT_1: &[u8] = include_bytes!("../fixtures/format-1.model");

/// Written by 0.2.0 from the same table, with each part that format 2 adds. It must never be regenerated.
const FORMAT_2: &[u8] = include_bytes!("../fixtures/format-2.model");

fn fixture_table() -> Table {
    let mut table = Table::of((0..9000).map(|i| vec![i % 7, i % 21, i / 30, i, i % 7 % 2]));
    table.kinds[2..4].fill(code_model::Kind::Continuous);
    table
        .rows
        .iter_mut()
        .step_by(11)
        .for_each(|row| row[1] = None);
    table
}

#[test]
fn format_1_opens_whole() {
    let (model, table) = (Model::open(FORMAT_1).unwrap(), fixture_table());
    assert_eq!((model.rows(), model.columns().len()), (9000, 5));
    assert!(model.blocks().iter().any(|block| block.is_exact()));
    assert!(model.blocks().iter().any(|block| block.kept_cells() > 0));
    assert!(!model.columns()[3].is_complete());
    for predicate in [
        Predicate::equals(&[(0, 3), (1, 10), (4, 1)]),
        Predicate::All(vec![Predicate::Null(1), Predicate::Between(2, 17, 101)]),
        Predicate::All(vec![
            Predicate::Between(3, 0, 8999),
            Predicate::Between(2, 5, 5),
            Predicate::Between(0, 0, 0),
        ]),
    ] {
        assert_close(estimate(&model, &predicate), table.count(&predicate));
    }
    let warm = table.try_train(&Options::default(), Some(&model)).unwrap();
    assert!(table.p95(&warm) < 1.5);
}

#[test]
fn format_2_opens_whole() {
    let model = Model::open(FORMAT_2).unwrap();
    assert_eq!(
        (model.rows(), model.table_rows(), model.columns().len()),
        (4500, 9000, 5)
    );
    assert!(model.is_side(4) && !model.sample().is_empty() && model.key_counts(0).is_some());
    assert_eq!(model.share_holding(0, item(1)), 1.0);
    let predicate = Predicate::equals(&[(0, 3), (1, 10)]);
    let share = estimate(&model, &predicate) / model.rows() as f64;
    assert!((share * 9000.0 / fixture_table().count(&predicate) - 1.0).abs() < 0.2);
}

#[test]
fn misaligned_bytes_open_too() {
    let shifted = [&[0], FORMAT_1].concat();
    let predicate = Predicate::equals(&[(0, 3), (1, 10)]);
    for bytes in [&shifted[1..], FORMAT_1] {
        assert_close(
            estimate(&Model::open(bytes).unwrap(), &predicate),
            fixture_table().count(&predicate),
        );
    }
}

#[test]
fn damage_is_named() {
    let changed = |offset: usize| {
        let mut bytes = FORMAT_1.to_vec();
        bytes[offset] ^= 2;
        Model::open(&bytes).err()
    };
    assert_eq!(changed(0), Some(FormatError::Magic));
    assert_eq!(changed(4), Some(FormatError::Version(3)));
    for offset in (24..FORMAT_1.len()).step_by(997) {
        assert_eq!(changed(offset), Some(FormatError::Checksum));
    }
    for length in [0, 31, 32, 1000, FORMAT_1.len() - 1] {
        assert_eq!(
            Model::open(&FORMAT_1[..length]).err(),
            Some(FormatError::Truncated)
        );
    }
}

fn reseal(bytes: &mut [u8]) {
    let checksum = xxhash_rust::xxh3::xxh3_64(&bytes[16..]);
    bytes[8..16].copy_from_slice(&checksum.to_le_bytes());
}

#[test]
fn a_huge_count_anywhere_in_the_metadata_is_refused() {
    const HUGE: [u8; 9] = [0xfd, 0, 0, 0, 0, 0, 1, 0, 0];
    let metadata = u64::from_le_bytes(FORMAT_1[24..32].try_into().unwrap());
    for offset in FORMAT_1.len() - metadata as usize..FORMAT_1.len() {
        let mut bytes = [&FORMAT_1[..offset], &HUGE, &FORMAT_1[offset + 1..]].concat();
        let length = bytes.len() as u64;
        bytes[16..24].copy_from_slice(&length.to_le_bytes());
        bytes[24..32].copy_from_slice(&(metadata + 8).to_le_bytes());
        reseal(&mut bytes);
        assert!(Model::open(&bytes).is_err(), "at {offset}");
    }
}

/// A model with each part that format 2 adds.
fn format_2() -> Vec<u8> {
    let source = Paged {
        table: &fixture_table(),
        stride: 2,
        items: Some(divisors),
    };
    let mut model = source.train(&with_side_columns(1));
    let classes = KeySurvey::new(2, Vec::new(), 0).finish(true, &Unwatched);
    let counts = KeyCounter::new(classes.unwrap()).finish(1.0, true, true);
    model.set_key_counts(vec![(0, counts)]);
    model.to_bytes()
}

#[test]
fn damage_under_a_good_checksum_is_refused_or_harmless() {
    assert!(refusals_of_damage(FORMAT_1) > 1000);
    assert!(refusals_of_damage(&format_2()) > 1000);
}

/// Of 3,000 copies with one byte changed. The others must give sound answers.
fn refusals_of_damage(whole: &[u8]) -> usize {
    let (table, mut random) = (fixture_table(), Rng::with_seed(0));
    let (mut estimator, mut refused) = (Estimator::new(), 0);
    let mut few = table.clone();
    few.rows.truncate(200);
    for round in 0..3000 {
        let mut bytes = whole.to_vec();
        // The metadata is at the end, and small.
        let start = if round % 2 == 0 {
            24
        } else {
            bytes.len() - 400
        };
        bytes[random.usize(start..whole.len())] = random.u8(..);
        reseal(&mut bytes);
        let Ok(model) = Model::open(&bytes) else {
            refused += 1;
            continue;
        };
        let is_numbers = |column: &code_model::Dictionary| column.values().all(|v| v.len() == 4);
        if model.columns().iter().all(is_numbers) {
            let region = table.around_a_row(&mut random, 5).region(&model).unwrap();
            assert!((0.0..=1.0).contains(&estimator.selectivity(&model, &region)));
            let mut shares = Vec::new();
            estimator.spread(&model, &region, &[], round / 2 % 5, &mut shares);
            assert!(
                shares
                    .iter()
                    .all(|share| share.is_finite() && *share >= 0.0)
            );
            let count = estimator.distinct(&model, &region, None, &[round % 5, round / 5 % 5]);
            assert!(count.is_finite() && count >= 0.0, "{round}: {count}");
            for tally in 0..model.tallies() {
                assert!((0.0..=1.0).contains(&model.share_holding(tally, random.u64(..))));
            }
            let rows = observe(&model, &few, &mut random);
            let Fidelity { columns, joint } = Fidelity::judge(&model, &Region::everything(), &rows);
            let mut drifts = columns.into_iter().chain([joint]).flatten();
            assert!(drifts.all(|drift| (0.0..=1.0).contains(&drift)), "{round}");
        }
    }
    refused
}
