//! A `tsvector` as a model sees it: the items that it adds to two tallies.
//!
//! The *vocabulary* counts each word, as an array's tally counts elements. A word's item starts with
//! its first bytes, so the words with one prefix are a run of items. A row with "rain", "rainbow" and
//! "rainy" is in the run of "rai" three times. So a row also adds what each word has in common with
//! the next one, here "rain" twice, and the difference of the two runs counts the row once.
//!
//! The *usage* counts words that follow one another, and weights other than the default. It has far
//! more items, which would crowd words out of a tally that they shared.
//!
//! Stored models hold these items, so they may not change.

use std::ops::RangeInclusive;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::pg::text_search::{self, LAST_POSITION, Weights};

/// How many of a word's first bytes its item starts with. The other bits are a hash of it all.
pub const STEM_BYTES: usize = 6;
const HASH_BITS: u32 = 15;
/// The top bit, which tells a common beginning from a word.
const COMMON: u64 = 1 << 63;
/// A dictionary can put several words at one position. Only so many of them are paired.
const MAX_AT_ONE_POSITION: usize = 4;

/// The first bytes, with `padding` for those that it lacks.
fn stem(word: &[u8], padding: u8) -> u64 {
    let byte = |index| u64::from(*word.get(index).unwrap_or(&padding));
    (0..STEM_BYTES).fold(0, |stem, index| stem << 8 | byte(index)) << HASH_BITS
}

/// The item of a row that has this word.
pub fn item(word: &[u8]) -> u64 {
    stem(word, 0) | xxh3_64(word) >> (64 - HASH_BITS)
}

/// The items for a prefix, of which only [`STEM_BYTES`] count.
pub struct Runs {
    pub words: RangeInclusive<u64>,
    /// A row has one fewer of these, unless it has none of either.
    pub repeats: RangeInclusive<u64>,
}

pub fn starting_with(prefix: &[u8]) -> Runs {
    let (first, last) = (stem(prefix, 0), stem(prefix, 0xff) | ((1 << HASH_BITS) - 1));
    Runs {
        words: first..=last,
        repeats: COMMON | first..=COMMON | last,
    }
}

/// The item of a row in which the next word after `first` is `second`. Stop words count towards the
/// `distance`.
pub fn neighbours(first: &[u8], second: &[u8], distance: u16) -> u64 {
    xxh3_64_with_seed(second, xxh3_64_with_seed(first, distance.into()))
}

/// The item of a row that has the word with a weight of A, B or C. For D it is the other way round:
/// the row has the word, but never with that weight.
pub fn unusual_weight(word: &[u8], weight: Weights) -> u64 {
    xxh3_64_with_seed(word, !u64::from(weight.bits()))
}

/// The item of a row that has the word with no position, and so with no weight.
pub fn stripped(word: &[u8]) -> u64 {
    xxh3_64_with_seed(word, u64::MAX)
}

/// Appends the words' items, sorted, and then the others. Returns the number of words.
pub fn add_vocabulary(vector: &[u8], items: &mut Vec<u64>) -> usize {
    let words = || text_search::lexemes(vector).map(|lexeme| lexeme.word);
    items.extend(words().map(item));
    items.sort_unstable();
    let count = items.len();
    for (word, next) in words().zip(words().skip(1)) {
        let common = word.iter().zip(next).take_while(|(a, b)| a == b).count();
        if common > 0 {
            items.push(COMMON | stem(&word[..common], 0));
        }
    }
    count
}

/// Appends the items. Returns whether any word has a position.
pub fn add_usage(vector: &[u8], items: &mut Vec<u64>) -> bool {
    struct Occurrence<'a> {
        position: u16,
        word: &'a [u8],
    }
    let mut text = Vec::new();
    for lexeme in text_search::lexemes(vector) {
        if lexeme.positions().len() == 0 {
            items.push(stripped(lexeme.word));
            continue;
        }
        let (word, weights) = (lexeme.word, lexeme.weights());
        for weight in [Weights::A, Weights::B, Weights::C, Weights::D] {
            if weights.includes(weight) != (weight == Weights::D) {
                items.push(unusual_weight(word, weight));
            }
        }
        let positions = lexeme.positions().filter(|&own| own < LAST_POSITION);
        text.extend(positions.map(|position| Occurrence { position, word }));
    }
    text.sort_by_key(|occurrence| occurrence.position);
    let places = text.chunk_by(|a, b| a.position == b.position);
    for (here, next) in places.clone().zip(places.skip(1)) {
        for first in here.iter().take(MAX_AT_ONE_POSITION) {
            for second in next.iter().take(MAX_AT_ONE_POSITION) {
                let distance = second.position - first.position;
                items.push(neighbours(first.word, second.word, distance));
            }
        }
    }
    items.sort_unstable();
    items.dedup();
    !text.is_empty()
}
