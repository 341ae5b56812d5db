//! Reads a `tsvector` or a `tsquery` from its bytes, without the varlena header.
//!
//! The layouts are those of `tsearch/ts_type.h`, which pgrx does not bind. They are also the formats
//! on disk, so every version has the same.

use super::interrupts;

/// Both types start with their number of entries.
const COUNT_BYTES: usize = 4;
const WORD_ENTRY_BYTES: usize = 4;
const QUERY_ITEM_BYTES: usize = 12;
/// A word that comes later in its text has this position too.
pub const LAST_POSITION: u16 = (1 << 14) - 1;

// A query item's type, and an operator's kind.
const QI_VAL: u8 = 1;
const OP_NOT: u8 = 1;
const OP_AND: u8 = 2;
const OP_OR: u8 = 3;
const OP_PHRASE: u8 = 4;

/// A set of weights, with a bit for each: from D, which is the default, up to A.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Weights(u8);

impl Weights {
    pub const A: Self = Self(8);
    pub const B: Self = Self(4);
    pub const C: Self = Self(2);
    pub const D: Self = Self(1);
    pub const ALL: Self = Self(15);

    pub fn includes(self, weight: Self) -> bool {
        self.0 & weight.0 != 0
    }

    pub fn bits(self) -> u8 {
        self.0
    }
}

/// One entry of a `tsvector`.
#[derive(Clone, Copy)]
pub struct Lexeme<'a> {
    pub word: &'a [u8],
    /// Each has a weight in its top two bits, and a position below them.
    occurrences: &'a [[u8; 2]],
}

impl Lexeme<'_> {
    /// There are none in a vector that was stripped.
    pub fn positions(self) -> impl ExactSizeIterator<Item = u16> {
        (self.occurrences.iter()).map(|&bytes| u16::from_le_bytes(bytes) & LAST_POSITION)
    }

    pub fn weights(self) -> Weights {
        let bit = |&bytes: &[u8; 2]| 1 << (u16::from_le_bytes(bytes) >> 14);
        Weights(
            self.occurrences
                .iter()
                .map(bit)
                .fold(0, |all, bit| all | bit),
        )
    }
}

fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}

fn u32_at(bytes: &[u8], offset: usize) -> Option<usize> {
    Some(u32::from_le_bytes(*bytes.get(offset..)?.first_chunk()?) as usize)
}

/// A vector's lexemes, in the order of their bytes.
pub fn lexemes(vector: &[u8]) -> impl Iterator<Item = Lexeme<'_>> {
    let count = u32_at(vector, 0).unwrap_or(0);
    (0..count).map_while(move |index| {
        let data = vector.get(COUNT_BYTES + count * WORD_ENTRY_BYTES..)?;
        let entry = u32_at(vector, COUNT_BYTES + index * WORD_ENTRY_BYTES)?;
        let (has_positions, length, start) = (entry & 1 == 1, entry >> 1 & 0x7ff, entry >> 12);
        let mut occurrences: &[u8] = &[];
        if has_positions {
            let list = (start + length).next_multiple_of(2);
            occurrences = data.get(list + 2..list + 2 + 2 * usize::from(u16_at(data, list)?))?;
        }
        Some(Lexeme {
            word: data.get(start..start + length)?,
            occurrences: occurrences.as_chunks().0,
        })
    })
}

/// A word that a query looks for.
#[derive(Clone, Copy)]
pub struct Term<'a> {
    pub word: &'a [u8],
    pub is_prefix: bool,
    pub weights: Weights,
}

pub enum Query<'a> {
    /// It had only stop words, and matches nothing.
    Empty,
    Term(Term<'a>),
    Not(Box<Self>),
    And(Box<[Self; 2]>),
    Or(Box<[Self; 2]>),
    /// The second starts `distance` words after the first ends.
    Phrase {
        parts: Box<[Self; 2]>,
        distance: u16,
    },
}

impl<'a> Query<'a> {
    /// `None` if it has more than `max_items` terms and operators.
    pub fn read(query: &'a [u8], max_items: usize) -> Option<Self> {
        let count = u32_at(query, 0).filter(|&count| count <= max_items)?;
        if count == 0 {
            return Some(Self::Empty);
        }
        let (items, words) = query[COUNT_BYTES..].split_at_checked(count * QUERY_ITEM_BYTES)?;
        Self::of_items(items.as_chunks().0, words)
    }

    /// The first item is the root. Its right operand follows it, and it says where the left one is.
    fn of_items(items: &[[u8; QUERY_ITEM_BYTES]], words: &'a [u8]) -> Option<Self> {
        interrupts::check_stack_depth();
        let item = items.first()?;
        if item[0] == QI_VAL {
            let place = u32_at(item, 8)?;
            let (length, start) = (place & 0xfff, place >> 12);
            return Some(Self::Term(Term {
                word: words.get(start..start + length)?,
                is_prefix: item[2] != 0,
                weights: match item[1] {
                    0 => Weights::ALL,
                    bits => Weights(bits),
                },
            }));
        }
        let right = Self::of_items(&items[1..], words)?;
        if item[1] == OP_NOT {
            return Some(Self::Not(Box::new(right)));
        }
        let left = Self::of_items(items.get(u32_at(item, 4)?.max(1)..)?, words)?;
        let parts = Box::new([left, right]);
        match item[1] {
            OP_AND => Some(Self::And(parts)),
            OP_OR => Some(Self::Or(parts)),
            OP_PHRASE => Some(Self::Phrase {
                parts,
                distance: u16_at(item, 2)?,
            }),
            _ => None,
        }
    }
}
