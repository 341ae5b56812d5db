//! Finds, in a few rows, the derived columns that would earn their bytes.

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::parts::Dissected;
use super::reader::{Portion, Reader, UnknownSize, Wanted};
use crate::columns::document::{Place, Steps};
use crate::columns::{Container, Derivation, Derived, ModelledAttribute, Part, Sign, document};
use crate::pg::attribute::Attribute;
use crate::pg::memory::Scratch;
use crate::pg::relation::Relation;
use crate::pg::scan::{self, Tuple};
use crate::pg::{Attno, datum, interrupts, text, types};

const SAMPLE: Wanted = Wanted {
    rows: 3000,
    spread: 8.0,
    seed: 0,
    unknown_size: UnknownSize::ReadFirst,
};
const MAX_CONTAINERS: usize = 8;
/// The paths and elements that are followed in one container. Keys that are ids stop here.
const MAX_CANDIDATES: usize = 20_000;
const MAX_LABEL_BYTES: usize = 200;
/// A rarer path or element is left to the tally.
const MIN_SHARE: f64 = 0.004;
/// A column is left to PostgreSQL if more of its documents cannot be read.
const MAX_UNREAD: f64 = 0.05;
const MAX_COMPARED_COLUMNS: usize = 48;
const MAX_COMPARISONS: usize = 8;
/// A comparison gets a column if independence misjudges one of its outcomes by this factor.
const MIN_MISJUDGEMENT: f64 = 1.12;

/// A derived column that was found.
pub struct Found {
    pub derived: Derived,
    /// Nearly every row has another value, or the same one, so a block would gain little from it.
    pub is_aside: bool,
}

#[derive(Default)]
pub struct Discovery {
    /// Those that every clause on a container, a `tsvector` or a range needs.
    pub roots: Vec<Found>,
    /// The most useful first.
    pub columns: Vec<Found>,
    /// The containers that are nearly all different, and are better known by their parts.
    pub unique_containers: Vec<Attno>,
}

#[derive(Default)]
struct Met {
    derivation: Option<Derivation>,
    rows: usize,
    last_row: usize,
    numbers: usize,
    values: FxHashSet<u64>,
}

struct Contents {
    container: Container,
    attribute: Attribute,
    whole: Met,
    /// The rows whose documents could not be read.
    unread: usize,
    paths: FxHashMap<u64, Met>,
    elements: FxHashMap<u64, Met>,
}

impl Met {
    fn note(
        all: &mut FxHashMap<u64, Self>,
        item: u64,
        row: usize,
        derivation: impl FnOnce() -> Option<Derivation>,
    ) -> Option<&mut Self> {
        if all.len() >= MAX_CANDIDATES && !all.contains_key(&item) {
            return None;
        }
        let met = all.entry(item).or_insert_with(|| Self {
            derivation: derivation(),
            ..Self::default()
        });
        met.rows += usize::from(std::mem::replace(&mut met.last_row, row) != row);
        Some(met)
    }

    fn is_nearly_unique(&self) -> bool {
        is_nearly_unique(self.values.len(), self.rows)
    }
}

fn is_nearly_unique(different: usize, values: usize) -> bool {
    different > 100 && 10 * different > 8 * values
}

fn min_rows(sampled: usize) -> f64 {
    (MIN_SHARE * sampled as f64).max(2.0)
}

/// An element as the document that holds only it, for `@>`.
fn label(steps: &Steps, value: &[u8]) -> Option<String> {
    let wrap = |inner: String, step: &Option<&[u8]>| match step {
        Some(key) => format!(
            "{{{}: {inner}}}",
            serde_json::Value::from(text::from_bytes(key))
        ),
        None => format!("[{inner}]"),
    };
    Some(
        steps
            .iter()
            .rev()
            .fold(text::from_bytes(&document::to_json(value)), wrap),
    )
    .filter(|label| label.len() <= MAX_LABEL_BYTES)
}

impl Contents {
    fn add(&mut self, tuple: &Tuple, slot: usize, row: usize) {
        let Self {
            paths,
            elements,
            whole,
            ..
        } = self;
        if tuple.toasted_length(slot) > 0 {
            whole.values.insert(row as u64);
        } else {
            whole.values.extend(tuple.bytes(slot).map(xxh3_64));
        }
        whole.rows += usize::from(tuple.toasted_length(slot) > 0 || tuple.bytes(slot).is_some());
        if self.container == Container::Array {
            if !Container::has_plain_elements(self.attribute.type_id, self.attribute.collation) {
                return;
            }
            let type_id = types::element_type(types::base_type(self.attribute.type_id))
                .expect("it is an array");
            Container::each_element(tuple, slot, |element| {
                let item = Place::ROOT.element().holds(element);
                let label = || {
                    format!(
                        "{{{}}}",
                        serde_json::Value::from(datum::to_text(element, type_id))
                    )
                };
                Met::note(elements, item, row, || {
                    (element.len() <= MAX_LABEL_BYTES).then(|| Derivation::Holds {
                        item,
                        label: label(),
                    })
                });
            });
            return;
        }
        let read = self.container.with_document(tuple, slot, |root| {
            document::walk(root?, &mut |place, steps, value| {
                let encoded = document::encode(value);
                if steps.iter().all(Option::is_some) {
                    let keys =
                        || Vec::from_iter(steps.iter().flatten().map(|key| text::from_bytes(key)));
                    // No text can hold a zero byte, though `json` can spell one.
                    let is_nameable = steps
                        .iter()
                        .flatten()
                        .all(|key| key.len() <= MAX_LABEL_BYTES && !key.contains(&0));
                    let path = || {
                        is_nameable.then(|| Derivation::Path {
                            keys: keys(),
                            is_numeric: false,
                        })
                    };
                    if let Some(met) = Met::note(paths, place.exists(), row, path) {
                        met.numbers += usize::from(encoded[0] == document::NUMBER);
                        met.values
                            .extend((met.values.len() < 1000).then(|| xxh3_64(&encoded)));
                    }
                } else if encoded[0] < document::ARRAY {
                    let item = place.holds(&encoded);
                    Met::note(elements, item, row, || {
                        Some(Derivation::Holds {
                            item,
                            label: label(steps, &encoded)?,
                        })
                    });
                }
            });
            Some(())
        });
        self.unread += usize::from(read.is_err());
    }

    fn finish(self, rows: usize, discovery: &mut Discovery, merits: &mut Vec<(usize, Found)>) {
        // What is known of the others would pass for all that there is.
        if self.unread as f64 > MAX_UNREAD * rows as f64 {
            return;
        }
        let found = |derivation, is_aside| {
            Some(Found {
                derived: Derived::new(vec![self.attribute.clone()], derivation, None)?,
                is_aside,
            })
        };
        discovery.roots.extend(match self.container {
            Container::Array => found(Derivation::Length, false),
            _ => found(
                Derivation::Path {
                    keys: Vec::new(),
                    is_numeric: false,
                },
                true,
            ),
        });
        if self.container == Container::Array {
            discovery.roots.extend(found(Derivation::HoldsOther, true));
        }
        discovery.unique_containers.extend(
            self.whole
                .is_nearly_unique()
                .then_some(self.attribute.number),
        );
        // A path says more than one element does.
        let mut candidates: Vec<_> = (self.paths.into_iter().map(|met| (rows, met)))
            .chain(self.elements.into_iter().map(|met| (0, met)))
            .collect();
        candidates.sort_by_key(|(_, (item, _))| *item);
        for (bonus, (_, mut met)) in candidates
            .into_iter()
            .filter(|(_, (_, met))| met.rows as f64 >= min_rows(rows))
        {
            if let Some(Derivation::Path { is_numeric, .. }) = &mut met.derivation {
                *is_numeric = 2 * met.numbers > met.rows;
            }
            let is_constant = met.rows == rows && met.values.len() <= 1;
            let is_aside = is_constant
                || (met.values.len() >= 1000 && met.rows < 1100)
                || (met.values.len() < 1000 && met.is_nearly_unique());
            let merit = if is_constant { 0 } else { bonus + met.rows };
            merits.extend(
                met.derivation
                    .and_then(|derivation| found(derivation, is_aside))
                    .map(|found| (merit, found)),
            );
        }
    }
}

/// Adds the columns for a `tsvector` or a range. A word has the merit that an array's element has.
fn add_parts(
    dissected: &Dissected,
    rows: usize,
    discovery: &mut Discovery,
    merits: &mut Vec<(usize, Found)>,
) {
    let found = |part, is_aside| {
        Some(Found {
            derived: dissected.column(part)?,
            is_aside,
        })
    };
    for part in dissected.whole.basic_parts() {
        // The others are read mostly for their own distributions and their tallies.
        let is_aside = !matches!(part, Part::First | Part::Last | Part::WordCount);
        discovery.roots.extend(found(part.clone(), is_aside));
    }
    if !dissected.is_expression() && is_nearly_unique(dissected.different.len(), dissected.values) {
        discovery.unique_containers.push(dissected.inputs[0].number);
    }
    for (with_word, part) in dissected.frequent_words(min_rows(rows)) {
        let is_constant = with_word == rows;
        let merit = if is_constant { 0 } else { with_word };
        merits.extend(found(part, is_constant).map(|found| (merit, found)));
    }
}

/// A column's sampled values. One that is too long to keep counts as NULL.
struct Compared<'a> {
    modelled: &'a ModelledAttribute,
    values: Vec<Option<SmallVec<[u8; 16]>>>,
}

impl Compared<'_> {
    /// The logarithm of the factor by which independence misjudges the comparison.
    fn misjudgement(&self, other: &Self) -> f64 {
        let mut comparator = self.modelled.column_type.comparator();
        let rows = self.values.len();
        let mut counts = [[0.0; 3]; 2];
        for (row, own) in self.values.iter().enumerate() {
            // Rows far apart, at no fixed distance, stand for independent ones.
            for (counts, partner) in counts
                .iter_mut()
                .zip([row, (scan::lot(0, row) * rows as f64) as usize])
            {
                if let Some((a, b)) = own.as_ref().zip(other.values[partner].as_ref()) {
                    counts[Sign::from(comparator.compare(a, b)) as usize] += 1.0;
                }
            }
        }
        // Nobody asks which of two labels is the greater.
        let outcomes = if self.modelled.column_type.kind() == code_model::Kind::Continuous {
            0..3
        } else {
            1..2
        };
        let misjudgement = |outcome: usize| {
            let (real, independent): (f64, f64) = (counts[0][outcome], counts[1][outcome]);
            let floor = 0.02 * rows as f64;
            let is_beyond_noise =
                (real - independent).abs() > 4.0 * (real + independent + 1.0).sqrt();
            if is_beyond_noise {
                ((real + floor) / (independent + floor)).ln().abs()
            } else {
                0.0
            }
        };
        outcomes.map(misjudgement).fold(0.0, f64::max)
    }
}

fn comparisons(columns: &[Compared]) -> Vec<Found> {
    let mut pairs = Vec::new();
    for (position, b) in columns.iter().enumerate() {
        interrupts::check();
        let comparable = columns[..position].iter().filter(|a| {
            a.modelled
                .column_type
                .is_comparable_with(&b.modelled.column_type)
        });
        pairs.extend(comparable.map(|a| (Scratch::new().run(|| a.misjudgement(b)), [a, b])));
    }
    pairs.retain(|(misjudgement, _)| *misjudgement > MIN_MISJUDGEMENT.ln());
    pairs.sort_by(|a, b| b.0.total_cmp(&a.0));
    let found = |(_, pair): (f64, [&Compared; 2])| {
        let inputs = pair
            .map(|column| column.modelled.attribute.clone())
            .to_vec();
        Some(Found {
            derived: Derived::new(inputs, Derivation::Comparison, None)?,
            is_aside: true,
        })
    };
    pairs
        .into_iter()
        .take(MAX_COMPARISONS)
        .filter_map(found)
        .collect()
}

/// `chosen` are the columns that the user allows, of which `modelled` have an order.
pub fn discover(
    relation: &Relation,
    members: &[Relation],
    chosen: &[Attribute],
    modelled: &[ModelledAttribute],
    expressions: &[Derived],
) -> Discovery {
    let contents = |attribute: &Attribute| {
        Some(Contents {
            container: Container::of(attribute)?,
            attribute: attribute.clone(),
            whole: Met::default(),
            unread: 0,
            paths: FxHashMap::default(),
            elements: FxHashMap::default(),
        })
    };
    let mut containers: Vec<Contents> = chosen
        .iter()
        .filter_map(contents)
        .take(MAX_CONTAINERS)
        .collect();
    let mut dissected: Vec<Dissected> = (chosen.iter().filter_map(Dissected::of_attribute))
        .chain(
            expressions
                .iter()
                .filter_map(|own| Dissected::of_expression(relation, own)),
        )
        .take(MAX_CONTAINERS)
        .collect();
    let has_peer = |own: &&ModelledAttribute| {
        let peers = modelled
            .iter()
            .filter(|other| own.column_type.is_comparable_with(&other.column_type));
        Container::of(&own.attribute).is_none() && peers.take(2).count() == 2
    };
    let mut compared: Vec<Compared> = (modelled.iter().filter(has_peer).take(MAX_COMPARED_COLUMNS))
        .map(|modelled| Compared {
            modelled,
            values: Vec::new(),
        })
        .collect();
    let attributes = containers
        .iter()
        .map(|contents| &contents.attribute)
        .chain(compared.iter().map(|column| &column.modelled.attribute))
        .chain(dissected.iter().flat_map(|own| &own.inputs));
    let attributes: Vec<Attribute> = attributes.cloned().collect();
    let mut discovery = Discovery::default();
    if attributes.is_empty() {
        return discovery;
    }

    let mut rows = 0;
    let _ = Reader::new(
        Portion::all_of(members.iter().map(Relation::oid)),
        &attributes,
        SAMPLE,
    )
    .scan(|_, _, tuple| {
        rows += 1;
        containers
            .iter_mut()
            .enumerate()
            .for_each(|(slot, contents)| contents.add(tuple, slot, rows));
        for (slot, column) in (containers.len()..).zip(&mut compared) {
            let bytes = Some(slot)
                .filter(|&slot| tuple.toasted_length(slot) == 0)
                .and_then(|slot| tuple.bytes(slot));
            let stored = bytes
                .filter(|bytes| bytes.len() <= 64)
                .and_then(|bytes| column.modelled.column_type.to_stored(bytes));
            column.values.push(stored.map(SmallVec::from_slice));
        }
        let mut slot = containers.len() + compared.len();
        for own in &mut dissected {
            own.add(tuple, slot);
            slot += own.inputs.len();
        }
        // The table may hold far more rows than its statistics say.
        if rows < 2 * SAMPLE.rows as usize {
            Ok(())
        } else {
            Err(())
        }
    });

    let mut merits = Vec::new();
    containers
        .into_iter()
        .for_each(|contents| contents.finish(rows, &mut discovery, &mut merits));
    for own in &dissected {
        add_parts(own, rows, &mut discovery, &mut merits);
    }
    merits.sort_by_key(|(merit, _)| std::cmp::Reverse(*merit));
    discovery.columns = comparisons(&compared)
        .into_iter()
        .chain(merits.into_iter().map(|(_, found)| found))
        .collect();
    discovery
}
