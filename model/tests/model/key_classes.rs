//! A sum over key classes stands for a sum over keys.

use code_model::{CLASSES, FormatError, Key, KeyClasses, KeyCounter, KeySurvey, Trait, Unwatched};
use fastrand::Rng;

use crate::support::q_error;

pub fn key(id: u32) -> Key {
    Key {
        hash: xxhash_rust::xxh3::xxh3_64(&id.to_le_bytes()),
        position: id as f32,
    }
}

/// The keys of two tables' rows, which favour the same keys.
fn referring(seed: u64, keys: u32, rows: usize) -> [Vec<u32>; 2] {
    let mut random = Rng::with_seed(seed);
    [5, 3].map(|skew| {
        let id = |_| (random.f64().powi(skew) * f64::from(keys)) as u32;
        (0..rows).map(id).collect()
    })
}

fn survey(keys: u32, tables: &[Vec<u32>; 2], memory_bytes: usize) -> KeyClasses {
    let mut survey = KeySurvey::new(3, vec![Trait::Label], memory_bytes);
    for (side, ids) in (1..).zip(tables) {
        ids.iter().for_each(|&id| survey.add(side, key(id), &[]));
    }
    (0..keys).for_each(|id| survey.add(0, key(id), &[(id % 4) as f32]));
    survey.finish(true, &Unwatched).unwrap()
}

fn rows_by_class(counter: &mut KeyCounter, ids: impl Iterator<Item = u32>) -> Vec<f64> {
    let mut rows = vec![0.0; CLASSES];
    ids.for_each(|id| rows[usize::from(counter.classify(key(id)))] += 1.0);
    rows
}

/// The q-error of the join of all three tables, on the referenced rows that pass `filter`.
fn join_error(
    classes: &KeyClasses,
    keys: u32,
    tables: &[Vec<u32>; 2],
    filter: fn(&u32) -> bool,
) -> f64 {
    let mut counter = KeyCounter::new(classes.clone());
    rows_by_class(&mut counter, 0..keys);
    let all = counter.finish(1.0, true, true).all;
    let passing = rows_by_class(&mut counter, (0..keys).filter(filter));
    let [a, b] = (tables.each_ref()).map(|ids| rows_by_class(&mut counter, ids.iter().copied()));
    let of_class = |c: usize| passing[c] * a[c] * b[c] / f64::from(all[c]).max(1.0).powi(2);

    let [a, b] = tables.each_ref().map(|ids| {
        let mut rows = vec![0.0; keys as usize];
        ids.iter().for_each(|&id| rows[id as usize] += 1.0);
        rows
    });
    let of_key = |id: u32| a[id as usize] * b[id as usize];
    q_error(
        (0..CLASSES).map(of_class).sum(),
        (0..keys).filter(filter).map(of_key).sum(),
    )
}

#[test]
fn a_skewed_join_of_three_tables_is_near_the_truth() {
    for (seed, keys, most) in [(0, 200, 1.0001), (1, 5000, 1.1), (2, 60_000, 1.1)] {
        let tables = referring(seed, keys, 150_000);
        let classes = survey(keys, &tables, 64 << 20);
        let filters: [fn(&u32) -> bool; 3] = [|_| true, |id| id % 4 == 1, |&id| id >= 50];
        for (index, filter) in filters.into_iter().enumerate() {
            let error = join_error(&classes, keys, &tables, filter);
            assert!(error < most, "{keys}, {index}: {error}");
        }
    }
}

#[test]
fn very_many_keys_fit_in_little_memory() {
    const KEYS: u32 = 500_000;
    let tables = referring(3, KEYS, 600_000);
    for (memory_bytes, most) in [(0, 2.0), (256 << 10, 1.25)] {
        let classes = survey(KEYS, &tables, memory_bytes);
        assert!(classes.size_bytes() < 4096 + memory_bytes / 8);
        let error = join_error(&classes, KEYS, &tables, |_| true);
        assert!(error < most, "{memory_bytes}: {error}");
    }
}

#[test]
fn a_counter_counts_each_key_once() {
    let tables = referring(4, 5000, 20_000);
    let mut counter = KeyCounter::new(survey(5000, &tables, 64 << 20));
    for _ in 0..2 {
        counter.restart();
        // The last 3,000 keys are newer than the survey.
        let rows = rows_by_class(&mut counter, (0..24_000).map(|row| row % 8000));
        let unlisted = (0..CLASSES).filter(|&class| KeyClasses::is_unlisted(class));
        assert_eq!(unlisted.map(|class| rows[class]).sum::<f64>(), 9000.0);
        let own: f32 = counter.finish(1.0, false, false).own.iter().sum();
        assert!(q_error(own.into(), 8000.0) < 1.03, "{own}");
    }
}

#[test]
fn classes_survive_their_bytes() {
    let empty = KeySurvey::new(2, Vec::new(), 0).finish(true, &Unwatched);
    for classes in [
        survey(3000, &referring(5, 3000, 9000), 1 << 20),
        empty.unwrap(),
    ] {
        assert_eq!(KeyClasses::open(&classes.to_bytes()), Ok(classes));
    }
}

#[test]
fn damaged_classes_are_refused_or_harmless() {
    let whole = survey(300, &referring(6, 300, 9000), 1 << 20).to_bytes();
    assert_eq!(KeyClasses::open(&whole[1..]), Err(FormatError::Magic));
    for length in [0, 7, 8, 100, 2000] {
        assert!(KeyClasses::open(&whole[..length]).is_err(), "{length}");
    }
    // With no empty slot, a search would never end.
    let mut full = whole.clone();
    full[8..].fill(1);
    assert!(KeyClasses::open(&full).is_err());

    let (mut random, mut refused) = (Rng::with_seed(0), 0);
    for _ in 0..1000 {
        let mut bytes = whole.clone();
        bytes[random.usize(8..whole.len())] = random.u8(..);
        let Ok(classes) = KeyClasses::open(&bytes) else {
            refused += 1;
            continue;
        };
        let mut counter = KeyCounter::new(classes);
        rows_by_class(&mut counter, 0..400);
        let counts = counter.finish(3.0, true, false);
        assert!((counts.own.iter().chain(&*counts.all)).all(|count| (0.0..1e31).contains(count)));
    }
    assert!(refused > 20);
}
