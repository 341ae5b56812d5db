//! `tsvector @@ tsquery`.
//!
//! A frequent word has a column, and is estimated jointly with the others. A rarer one has only its
//! count in a tally, and is taken to be independent. A prefix, a phrase or a word with weights is
//! counted in the tallies too, and its rows go with those of one word that has a column, if any.

use code_estimate::{Precision, Reason};
use code_model::{Model, Region, ValueRange};
use smallvec::{SmallVec, smallvec};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::containment::{MAX_PARTS, Outcome, fold};
use super::parts::Parts;
use super::paths;
use crate::columns::{Part, document, words};
use crate::pg::text;
use crate::pg::text_search::{Query, Term, Weights};

/// The rows whose vector matches the `tsquery` with these bytes.
pub fn matching(parts: &Parts, query: &[u8]) -> Result<Outcome, Reason> {
    let loaded = &parts.columns.binding.loaded;
    let count = parts.column(&Part::WordCount)?;
    let positions = parts.column(&Part::HasPositions)?;
    let mut search = Search {
        parts,
        model: parts.columns.segment.model(),
        count,
        vocabulary: loaded.tally_of(count).ok_or(Reason::NotModelled)?,
        usage: loaded.tally_of(positions).ok_or(Reason::NotModelled)?,
        read: smallvec![count],
        precision: Precision::Counted,
    };
    // Each term but the first comes with an operator.
    let query = Query::read(query, 2 * MAX_PARTS).ok_or(Reason::TooLarge)?;
    Ok(Outcome {
        holds: search.rows_where(&query, true)?,
        known: search.known(),
        columns: search.read,
        precision: search.precision,
    })
}

struct Search<'a> {
    parts: &'a Parts<'a>,
    model: &'a Model<'a>,
    /// The column of the number of words.
    count: usize,
    /// The two tallies.
    vocabulary: usize,
    usage: usize,
    read: SmallVec<[usize; 2]>,
    precision: Precision,
}

/// Some rows, and their share of the table.
struct Rows {
    region: Region,
    share: f64,
}

/// A word of a phrase, and how far it lies after the one before.
struct Step<'q> {
    term: Term<'q>,
    distance: u16,
}

/// Appends a phrase's words. The first lies `distance` after those that are there.
fn flatten<'q>(query: &Query<'q>, distance: u16, steps: &mut Vec<Step<'q>>) -> Result<(), Reason> {
    match query {
        &Query::Term(term) if !term.is_prefix => steps.push(Step { term, distance }),
        Query::Phrase {
            parts,
            distance: between,
        } => {
            flatten(&parts[0], distance, steps)?;
            flatten(&parts[1], *between, steps)?;
        }
        _ => return Err(Reason::ValuesIncomplete),
    }
    Ok(())
}

fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 {
        (part / whole).clamp(0.0, 1.0)
    } else {
        0.0
    }
}

impl Search<'_> {
    fn known(&self) -> Region {
        Region::column(self.count, ValueRange::NOT_NULL.into())
    }

    fn share_known(&self) -> f64 {
        self.model.columns()[self.count].selectivity(&ValueRange::NOT_NULL.into())
    }

    /// Negations are taken down to the terms, where a complement is one box and not many.
    fn rows_where(&mut self, query: &Query, outcome: bool) -> Result<Region, Reason> {
        let matching = match query {
            Query::Not(inner) => return self.rows_where(inner, !outcome),
            Query::And(sides) | Query::Or(sides) => {
                let needs_both = matches!(query, Query::And(_)) == outcome;
                let sides = sides.each_ref().map(|side| self.rows_where(side, outcome));
                return fold(sides, needs_both);
            }
            Query::Empty => Region::nothing(),
            Query::Term(term) => self.of_term(*term)?,
            Query::Phrase { .. } => self.of_phrase(query)?,
        };
        if outcome {
            Ok(matching)
        } else {
            self.others(&matching)
        }
    }

    fn others(&self, region: &Region) -> Result<Region, Reason> {
        fold(
            [
                region.complement().ok_or(Reason::TooLarge),
                Ok(self.known()),
            ],
            true,
        )
    }

    fn share_flagged(&self, column: usize) -> f64 {
        let dictionary = &self.model.columns()[column];
        dictionary.selectivity(&paths::range_of(dictionary, &[1]).into())
    }

    fn flagged(&mut self, column: usize) -> Rows {
        if !self.read.contains(&column) {
            self.read.push(column);
        }
        if self.model.is_side(column) {
            self.precision = self.precision.max(Precision::Fitted);
        }
        let values = paths::range_of(&self.model.columns()[column], &[1]);
        Rows {
            region: Region::column(column, values.into()),
            share: self.share_flagged(column),
        }
    }

    /// A `share` of `rows`, which `id` tells from other such shares.
    fn some_of(&mut self, rows: Region, id: u64, share: f64) -> Result<Region, Reason> {
        if 0.0 < share && share < 1.0 {
            self.precision = Precision::Independent;
        }
        let id = xxh3_64_with_seed(&id.to_le_bytes(), self.count as u64) as u32;
        fold([Ok(rows), Ok(Region::chance(id, share))], true)
    }

    fn column_of(&self, word: &[u8]) -> Option<usize> {
        let wanted = words::item(word);
        let is_wanted = |part: &Part| matches!(part, Part::HasWord { item, .. } if *item == wanted);
        let (column, _) = self.parts.all().find(|(_, part)| is_wanted(part))?;
        Some(column)
    }

    fn share_with(&self, word: &[u8]) -> f64 {
        match self.column_of(word) {
            Some(column) => self.share_flagged(column),
            None => self.model.share_holding(self.vocabulary, words::item(word)),
        }
    }

    fn with_word(&mut self, word: &[u8]) -> Result<Rows, Reason> {
        if let Some(column) = self.column_of(word) {
            return Ok(self.flagged(column));
        }
        let share = self.share_with(word);
        let of_known = ratio(share, self.share_known());
        let region = self.some_of(self.known(), words::item(word), of_known)?;
        Ok(Rows { region, share })
    }

    /// The rows of the commonest word that has the prefix and a column, and enough of the others.
    fn with_prefix(&mut self, prefix: &[u8]) -> Result<Region, Reason> {
        let runs = words::starting_with(prefix);
        let per_row = |items| self.model.items_per_row(self.vocabulary, items);
        let mut share = per_row(&runs.words) - per_row(&runs.repeats);
        let (mut commonest, mut with_column, mut matching) = (None::<usize>, 0.0, 0.0);
        for (column, part) in self.parts.all() {
            if let Part::HasWord { item, word } = part
                && runs.words.contains(item)
            {
                let own = self.share_flagged(column);
                with_column += own;
                if text::to_bytes(word).starts_with(prefix) {
                    matching += own;
                    if commonest.is_none_or(|other| own > self.share_flagged(other)) {
                        commonest = Some(column);
                    }
                }
            }
        }
        if prefix.len() > words::STEM_BYTES {
            // Of a word without a column, only the stem is known. That will do if they are rare.
            let unknown = (per_row(&runs.words) - with_column).max(0.0);
            if unknown > document::NEGLIGIBLE {
                return Err(Reason::ValuesIncomplete);
            }
            share = share.min(matching + unknown);
        }
        // Interpolation in the two runs may cancel the few rows that there are.
        if per_row(&runs.words) > 0.0 {
            share = share.max(1.0 / self.model.rows() as f64);
        }
        let main = match commonest {
            Some(column) => self.flagged(column),
            None => Rows {
                region: Region::nothing(),
                share: 0.0,
            },
        };
        let of_others = ratio(share - main.share, self.share_known() - main.share);
        let id = xxh3_64_with_seed(prefix, 0);
        let others = self.some_of(self.others(&main.region)?, id, of_others);
        fold([Ok(main.region), others], false)
    }

    /// Of the rows that have a word, the share that have it with one of the term's weights.
    fn share_in_weights(&self, term: Term) -> f64 {
        let with_word = self.share_with(term.word);
        let share_of = |item| ratio(self.model.share_holding(self.usage, item), with_word);
        let stripped = share_of(words::stripped(term.word));
        let weights = [Weights::A, Weights::B, Weights::C, Weights::D];
        // A word with no position matches any weight.
        let mut sum = stripped;
        for weight in weights
            .into_iter()
            .filter(|&own| term.weights.includes(own))
        {
            let unusual = share_of(words::unusual_weight(term.word, weight));
            sum += if weight == Weights::D {
                (1.0 - stripped - unusual).max(0.0)
            } else {
                unusual
            };
        }
        // Most rows have a word only once, so its weights seldom overlap.
        sum.min(1.0)
    }

    fn of_term(&mut self, term: Term) -> Result<Region, Reason> {
        if term.is_prefix || term.weights != Weights::ALL {
            self.precision = self.precision.max(Precision::Fitted);
        }
        match (term.is_prefix, term.weights == Weights::ALL) {
            (false, true) => Ok(self.with_word(term.word)?.region),
            (true, true) => self.with_prefix(term.word),
            (true, false) => Err(Reason::ValuesIncomplete),
            (false, false) => {
                let with_word = self.with_word(term.word)?.region;
                let id = xxh3_64_with_seed(term.word, term.weights.bits().into());
                self.some_of(with_word, id, self.share_in_weights(term))
            }
        }
    }

    /// The share of rows in which `second` lies at its distance after `first`.
    fn share_following(&self, first: &[u8], second: &Step) -> f64 {
        let [of_first, of_second] = [first, second.term.word].map(|word| self.share_with(word));
        let item = words::neighbours(first, second.term.word, second.distance);
        let mut share = self.model.share_holding(self.usage, item);
        if second.distance != 1 {
            // Words with others between them are not counted, and are taken to meet by chance.
            let all_words = words::starting_with(&[]).words;
            let words_per_row = self.model.items_per_row(self.vocabulary, &all_words);
            share = share.max(ratio(of_first * of_second, words_per_row));
        }
        share.min(of_first).min(of_second)
    }

    /// A phrase is taken to be as common as its rarest pair of words, since the phrases that people
    /// look for do not arise by chance. Its rows are some of the rarest word's.
    fn of_phrase(&mut self, phrase: &Query) -> Result<Region, Reason> {
        let mut steps = Vec::new();
        flatten(phrase, 0, &mut steps)?;
        self.precision = self.precision.max(Precision::Fitted);
        let mut rarest = steps[0].term.word;
        let (mut share, mut id) = (self.share_with(rarest), 0);
        for (before, step) in steps.iter().zip(&steps[1..]) {
            let first = before.term.word;
            share = share.min(self.share_following(first, step));
            id = xxh3_64_with_seed(first, id)
                ^ words::neighbours(first, step.term.word, step.distance);
            if self.share_with(step.term.word) < self.share_with(rarest) {
                rarest = step.term.word;
            }
        }
        for step in steps
            .iter()
            .filter(|step| step.term.weights != Weights::ALL)
        {
            share *= self.share_in_weights(step.term);
        }
        let with_word = self.with_word(rarest)?;
        self.some_of(with_word.region, id, ratio(share, with_word.share))
    }
}
