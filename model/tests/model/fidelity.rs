//! A model is judged by rows drawn later.

use code_model::{Fidelity, Model, Observed, ObservedRow, Options, Region};
use fastrand::Rng;

use crate::support::{Predicate, Table};

const ROWS: usize = 40_000;
const PAGE_ROWS: usize = 50;

/// The rows of up to 60 random pages.
pub fn observe(model: &Model, table: &Table, random: &mut Rng) -> Vec<ObservedRow> {
    let mut pages = Vec::from_iter(table.rows.chunks(PAGE_ROWS));
    random.shuffle(&mut pages);
    pages.truncate(60);
    let weight = table.rows.len() as f64 / (pages.len() * PAGE_ROWS) as f64;
    let observed = |(value, dictionary): (&Option<u32>, &code_model::Dictionary)| {
        let code = value.map_or(Some(0), |value| {
            (dictionary.locate(|stored| stored.cmp(&value.to_be_bytes()))).code()
        });
        code.map_or(Observed::Unseen, |code| Observed::Code(code as u16))
    };
    let rows = (0..).zip(pages).flat_map(|(page, rows)| {
        rows.iter().map(move |row| ObservedRow {
            page,
            weight,
            columns: row.iter().zip(model.columns()).map(observed).collect(),
        })
    });
    rows.collect()
}

/// Column 1 follows column 0, and the others are independent.
fn related(seed: u64) -> Table {
    let mut random = Rng::with_seed(seed);
    Table::of((0..ROWS).map(|_| {
        let first = random.u32(..40);
        vec![first, first / 2, random.u32(..100), random.u32(..5)]
    }))
}

fn judge_after(seed: u64, change: impl FnOnce(&mut Table, &mut Rng)) -> Fidelity {
    let (mut table, mut random) = (related(seed), Rng::with_seed(seed + 100));
    let bytes = table.train(&Options::default());
    let model = Model::open(&bytes).unwrap();
    change(&mut table, &mut random);
    let rows = observe(&model, &table, &mut random);
    Fidelity::judge(&model, &Region::everything(), &rows)
}

#[track_caller]
fn assert_faithful(fidelity: &Fidelity) {
    let mut drifts = fidelity.columns.iter().chain([&fidelity.joint]);
    assert!(drifts.all(|drift| drift.unwrap() < 0.01), "{fidelity:?}");
}

#[test]
fn the_same_distribution_raises_no_alarm() {
    for seed in 0..4 {
        assert_faithful(&judge_after(seed, |table, _| *table = related(seed + 50)));
    }
}

#[test]
fn rows_that_are_clustered_raise_no_alarm() {
    for seed in 0..4 {
        let mut table = Table::generate(seed, ROWS, &[6, 300, 40, 9000, 3]);
        let (bytes, mut random) = (table.train(&Options::default()), Rng::with_seed(seed));
        let model = Model::open(&bytes).unwrap();
        for column in 0..5 {
            table.rows.sort_by_key(|row| row[column]);
            for _ in 0..5 {
                let rows = observe(&model, &table, &mut random);
                assert_faithful(&Fidelity::judge(&model, &Region::everything(), &rows));
            }
        }
    }
}

#[test]
fn a_shifted_column_drifts_alone() {
    // To values that the model has, and to new ones.
    let shifts: [fn(u32) -> u32; 2] = [|value| value / 2, |value| value + 50];
    for (seed, shift) in (0..).zip(shifts) {
        let mut fidelity = judge_after(seed, |table, _| {
            (table.rows.iter_mut()).for_each(|row| row[2] = row[2].map(shift));
        });
        let drift = fidelity.columns.remove(2).unwrap();
        assert!((0.35..0.65).contains(&drift), "{seed}: {drift}");
        assert_faithful(&fidelity);
    }
}

#[test]
fn a_broken_relation_drifts_jointly() {
    for (seed, share) in [(0, 1.0), (1, 0.5)] {
        let mut fidelity = judge_after(seed, |table, random| {
            for row in &mut table.rows {
                if random.f64() < share {
                    row[1] = Some(random.u32(..20));
                }
            }
        });
        let joint = fidelity.joint.replace(0.0).unwrap();
        assert!((joint - share).abs() < 0.15, "{share}: {joint}");
        assert_faithful(&fidelity);
    }
}

#[test]
fn a_part_is_judged_by_its_region_and_by_what_was_read() {
    let (mut table, part) = (related(0), Predicate::Between(0, 0, 9));
    let bytes = table.train(&Options::default());
    let model = Model::open(&bytes).unwrap();
    table.rows.retain(|row| part.holds(row));
    let mut rows = observe(&model, &table, &mut Rng::with_seed(0));
    let region = part.region(&model).unwrap();
    assert_faithful(&Fidelity::judge(&model, &region, &rows));
    (rows.iter_mut()).for_each(|row| row.columns[3] = Observed::Unknown);
    let whole = Fidelity::judge(&model, &Region::everything(), &rows);
    assert!(whole.columns[0].unwrap() > 0.5, "{whole:?}");
    assert_eq!(whole.columns[3], None);
    assert_eq!(Fidelity::judge(&model, &region, &[]).columns, [None; 4]);
}
