//! Finds the parts of a `tsvector` or a range that get columns, from a few of its values.

use rustc_hash::{FxHashMap, FxHashSet};
use xxhash_rust::xxh3::xxh3_64;

use crate::columns::{Derivation, Derived, Part, Whole, words};
use crate::pg::attribute::Attribute;
use crate::pg::formula::Formula;
use crate::pg::relation::Relation;
use crate::pg::scan::Tuple;
use crate::pg::{subtransaction, text, text_search};

/// The words that are followed. A frequent one is met long before.
const MAX_WORDS: usize = 100_000;
const MAX_WORD_BYTES: usize = 200;

/// A column or a named expression that is modelled by its parts.
pub struct Dissected {
    pub whole: Whole,
    pub inputs: Vec<Attribute>,
    /// The SQL of an expression.
    expression: Option<String>,
    /// Computes an expression that has words.
    formula: Option<Formula>,
    rows_by_word: FxHashMap<Vec<u8>, usize>,
    /// The values that are not NULL, and the hashes of the different ones.
    pub values: usize,
    pub different: FxHashSet<u64>,
}

impl Dissected {
    fn new(whole: Whole, inputs: Vec<Attribute>) -> Self {
        Self {
            whole,
            inputs,
            expression: None,
            formula: None,
            rows_by_word: FxHashMap::default(),
            values: 0,
            different: FxHashSet::default(),
        }
    }

    pub fn of_attribute(attribute: &Attribute) -> Option<Self> {
        let whole = Whole::of(attribute.type_id).filter(|_| !attribute.is_virtual)?;
        Some(Self::new(whole, vec![attribute.clone()]))
    }

    pub fn of_expression(relation: &Relation, derived: &Derived) -> Option<Self> {
        let Derivation::Expression(expression) = &derived.derivation else {
            return None;
        };
        let whole = Whole::of(derived.column_type.type_id)?;
        Some(Self {
            expression: Some(expression.sql.clone()),
            formula: match whole {
                Whole::Words => Some(derived.formula(relation)?),
                Whole::Range(_) => None,
            },
            ..Self::new(whole, derived.inputs.clone())
        })
    }

    pub fn is_expression(&self) -> bool {
        self.expression.is_some()
    }

    /// The inputs are in the tuple one after another, from `first_slot` on.
    pub fn add(&mut self, tuple: &Tuple, first_slot: usize) {
        if !matches!(self.whole, Whole::Words) {
            return;
        }
        let Some(formula) = &mut self.formula else {
            return self.add_vector(tuple.bytes(first_slot));
        };
        let slots = Vec::from_iter(first_slot..first_slot + self.inputs.len());
        // A row on which it fails counts as NULL, as it does in training.
        let vector = subtransaction::attempt(|| formula.of_tuple(tuple, &slots).map(Vec::from));
        self.add_vector(vector.ok().flatten().as_deref());
    }

    fn add_vector(&mut self, vector: Option<&[u8]>) {
        let Some(vector) = vector else {
            return;
        };
        self.values += 1;
        self.different.insert(xxh3_64(vector));
        for lexeme in text_search::lexemes(vector) {
            if let Some(rows) = self.rows_by_word.get_mut(lexeme.word) {
                *rows += 1;
            } else if self.rows_by_word.len() < MAX_WORDS && lexeme.word.len() <= MAX_WORD_BYTES {
                self.rows_by_word.insert(lexeme.word.to_vec(), 1);
            }
        }
    }

    pub fn column(&self, part: Part) -> Option<Derived> {
        let expression = self.expression.clone();
        Derived::new(
            self.inputs.clone(),
            Derivation::Part { expression, part },
            None,
        )
    }

    /// The words of at least `min_rows` rows, each after its rows, and always in the same order.
    pub fn frequent_words(&self, min_rows: f64) -> impl Iterator<Item = (usize, Part)> {
        let mut frequent = Vec::from_iter(&self.rows_by_word);
        frequent.retain(|(_, rows)| **rows as f64 >= min_rows);
        frequent.sort_unstable();
        frequent.into_iter().map(|(word, &rows)| {
            let (item, word) = (words::item(word), text::from_bytes(word));
            (rows, Part::HasWord { item, word })
        })
    }
}
