//! From a tuple to the values of a model's columns, and the items of its tallies.

use pgrx::pg_sys as oids;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::{SmallVec, smallvec};

use super::column_type::ColumnType;
use super::container::Container;
use super::derivation::{Derivation, Part, Sign};
use super::document;
use super::document::{Encoded, Place};
use super::model_column::{Derived, ModelColumn};
use super::order::Comparator;
use super::parts::{PartReader, Whole};
use crate::pg::attribute::Attribute;
use crate::pg::scan::Tuple;
use crate::pg::{Oid, jsonb, text};

/// A document or an array, and the model's columns that derive from it.
struct Origin {
    container: Container,
    slot: usize,
    /// Each with its keys.
    paths: Vec<(usize, Vec<Vec<u8>>)>,
    /// The places of `paths`, whose items the tally need not count.
    covered: FxHashSet<Place>,
    others: Vec<usize>,
    flagged: FxHashSet<u64>,
    items: Vec<u64>,
}

/// A `tsvector` or a range, and the model's columns that are its parts.
struct Dissection<'a> {
    /// The column that holds it whole.
    whole: usize,
    reader: PartReader,
    parts: Vec<(usize, &'a Part)>,
}

/// Where a tally's items are, by a position among the origins or the dissections.
enum Tally<'a> {
    OfOrigin(usize),
    OfPart { dissection: usize, part: &'a Part },
}

pub struct Extractor<'a> {
    columns: &'a [ModelColumn],
    attributes: Vec<Attribute>,
    /// For each column, its inputs' places in a tuple.
    slots: Vec<SmallVec<[usize; 2]>>,
    origins: Vec<Origin>,
    dissections: Vec<Dissection<'a>>,
    /// In the order of the columns that stand for them.
    tallies: Vec<Tally<'a>>,
    comparisons: Vec<(usize, ColumnType, Comparator)>,
    /// The current row's value in each derived column.
    values: Vec<Option<Encoded>>,
}

impl<'a> Extractor<'a> {
    /// It lasts as long as the current memory context.
    pub fn new(columns: &'a [ModelColumn]) -> Self {
        let (mut attributes, mut known) = (Vec::<Attribute>::new(), FxHashMap::default());
        let mut slot_of = |input: &Attribute| {
            *known.entry(input.number).or_insert_with(|| {
                attributes.push(input.clone());
                attributes.len() - 1
            })
        };
        let slots: Vec<SmallVec<[usize; 2]>> = columns
            .iter()
            .map(|column| column.inputs().iter().map(&mut slot_of).collect())
            .collect();
        let derived = || {
            columns
                .iter()
                .enumerate()
                .filter_map(|(index, column)| Some((index, column.derived()?)))
        };
        let origin = |(root, of_root): (usize, &Derived)| {
            let mut origin = Origin {
                container: Container::of(&of_root.inputs[0])?,
                slot: slots[root][0],
                paths: Vec::new(),
                covered: FxHashSet::default(),
                others: Vec::new(),
                flagged: FxHashSet::default(),
                items: Vec::new(),
            };
            for (index, derived) in
                derived().filter(|(index, _)| slots[*index][0] == slots[root][0])
            {
                match &derived.derivation {
                    Derivation::Path { keys, .. } => {
                        origin
                            .paths
                            .push((index, keys.iter().map(|key| text::to_bytes(key)).collect()));
                        origin.covered.extend(derived.place);
                    }
                    Derivation::Holds { item, .. } => {
                        origin.others.push(index);
                        origin.flagged.insert(*item);
                    }
                    Derivation::Length | Derivation::HoldsOther => origin.others.push(index),
                    _ => {}
                }
            }
            Some(origin)
        };
        let comparison = |(index, derived): (usize, &Derived)| {
            let column_type = ColumnType::of(&derived.inputs[0]).ok()?;
            let comparator = column_type.comparator();
            Some((index, column_type, comparator))
        };
        let dissections =
            Vec::from_iter((0..columns.len()).filter_map(|whole| Dissection::of(columns, whole)));
        let (mut origins, mut tallies) = (Vec::new(), Vec::new());
        for (root, derived) in derived().filter(|(_, derived)| derived.derivation.has_tally()) {
            if let Derivation::Part { part, .. } = &derived.derivation {
                let is_whole = |own: &Dissection| columns[root].is_part_of(&columns[own.whole]);
                let dissection = dissections.iter().position(is_whole);
                tallies.extend(dissection.map(|dissection| Tally::OfPart { dissection, part }));
            } else if let Some(origin) = origin((root, derived)) {
                tallies.push(Tally::OfOrigin(origins.len()));
                origins.push(origin);
            }
        }
        Self {
            origins,
            dissections,
            tallies,
            comparisons: derived()
                .filter(|(_, derived)| derived.derivation == Derivation::Comparison)
                .filter_map(comparison)
                .collect(),
            values: vec![None; columns.len()],
            columns,
            attributes,
            slots,
        }
    }

    /// What a tuple must hold, in this order.
    pub fn attributes(&self) -> &[Attribute] {
        &self.attributes
    }

    pub fn slots(&self, column: usize) -> &[usize] {
        &self.slots[column]
    }

    pub fn tallies(&self) -> usize {
        self.tallies.len()
    }

    /// Derives what needs no code but ours. Expressions and key classes are for the caller to `set`,
    /// which gives an expression's parts too.
    #[inline]
    pub fn load(&mut self, tuple: &Tuple) {
        for (column, column_type, comparator) in &mut self.comparisons {
            let [a, b] =
                [0, 1].map(|side| column_type.to_stored(tuple.bytes(self.slots[*column][side])?));
            self.values[*column] = Sign::of(a, b, comparator).map(|sign| smallvec![sign as u8]);
        }
        for origin in &mut self.origins {
            origin.load(tuple, self.columns, &mut self.values);
        }
        self.dissect(tuple, |type_id| type_id != oids::TSVECTOROID);
    }

    /// Derives the parts of `tsvector` columns. That reads each value whole, which the drift check has no time for.
    #[inline]
    pub fn load_words(&mut self, tuple: &Tuple) {
        self.dissect(tuple, |type_id| type_id == oids::TSVECTOROID);
    }

    #[inline]
    fn dissect(&mut self, tuple: &Tuple, is_wanted: impl Fn(Oid) -> bool) {
        for dissection in &mut self.dissections {
            let whole = self.columns[dissection.whole].attribute();
            if whole.is_some_and(|whole| is_wanted(whole.column_type.type_id)) {
                let bytes = tuple.bytes(self.slots[dissection.whole][0]);
                dissection.load(bytes, &mut self.values);
            }
        }
    }

    #[inline]
    pub fn set(&mut self, column: usize, value: Option<&[u8]>) {
        self.values[column] = value.map(|value| match value {
            // A key's class is one byte, which is not worth a call of memcpy.
            &[only] => smallvec![only],
            _ => Encoded::from_slice(value),
        });
        if let Some(dissection) = self.dissections.iter_mut().find(|own| own.whole == column) {
            dissection.load(value, &mut self.values);
        }
    }

    /// For the tuple that was loaded last.
    #[inline(always)]
    pub fn value<'t>(&'t self, tuple: &'t Tuple, column: usize) -> Option<&'t [u8]> {
        match &self.columns[column] {
            ModelColumn::Attribute(modelled)
                if modelled.column_type.type_id == oids::JSONBOID
                    && self.toasted_length(tuple, column) > document::MAX_BYTES =>
            {
                Some(&jsonb::EMPTY_OBJECT)
            }
            ModelColumn::Attribute(modelled) => modelled
                .column_type
                .to_stored(tuple.bytes(self.slots[column][0])?),
            _ => self.values[column].as_deref(),
        }
    }

    /// The length of a column's value if it is compressed or stored apart, or else 0.
    #[inline]
    pub fn toasted_length(&self, tuple: &Tuple, column: usize) -> usize {
        self.columns[column]
            .attribute()
            .map_or(0, |_| tuple.toasted_length(self.slots[column][0]))
    }

    pub fn items(&self, tally: usize) -> &[u64] {
        match self.tallies[tally] {
            Tally::OfOrigin(origin) => &self.origins[origin].items,
            Tally::OfPart { dissection, part } => self.dissections[dissection].reader.items(part),
        }
    }
}

impl<'a> Dissection<'a> {
    /// `None` if the column has no parts.
    fn of(columns: &'a [ModelColumn], whole: usize) -> Option<Self> {
        let column_type = columns[whole].column_type()?;
        if !column_type.is_container && column_type.type_id != oids::TSVECTOROID {
            return None;
        }
        let part = |(index, column): (usize, &'a ModelColumn)| match &column.derived()?.derivation {
            Derivation::Part { part, .. } if column.is_part_of(&columns[whole]) => {
                Some((index, part))
            }
            _ => None,
        };
        let parts = Vec::from_iter(columns.iter().enumerate().filter_map(part));
        if parts.is_empty() {
            return None;
        }
        let reader = PartReader::new(Whole::of(column_type.type_id)?);
        Some(Self {
            whole,
            reader,
            parts,
        })
    }

    fn load(&mut self, bytes: Option<&[u8]>, values: &mut [Option<Encoded>]) {
        self.reader.load(bytes);
        for &(column, part) in &self.parts {
            values[column] = self.reader.value(part);
        }
    }
}

impl Origin {
    fn load(&mut self, tuple: &Tuple, columns: &[ModelColumn], values: &mut [Option<Encoded>]) {
        let Self { items, covered, .. } = self;
        items.clear();
        let length = match self.container {
            Container::Array => Container::each_element(tuple, self.slot, |element| {
                items.push(Place::ROOT.element().holds(element))
            })
            .inspect(|&length| match length {
                _ if length > document::MAX_NODES => items.push(document::CUT),
                // NULL is an element that no list holds.
                _ if length > items.len() => items.push(Place::ROOT.element().exists()),
                _ => {}
            }),
            container => {
                let read = container.with_document(tuple, self.slot, |root| {
                    for (column, keys) in &self.paths {
                        let found = root.and_then(|root| {
                            keys.iter().try_fold(root, |parent, key| parent.get(key))
                        });
                        values[*column] = found.map(document::encode);
                    }
                    Some(document::walk(root?, &mut |place, _, value| {
                        if !covered.contains(&place) {
                            items.extend([place.exists(), place.holds(&document::encode(value))]);
                        }
                    }))
                });
                let is_cut = read.unwrap_or_else(|_| {
                    for (column, keys) in &self.paths {
                        values[*column] = keys.is_empty().then(|| smallvec![document::OBJECT]);
                    }
                    Some(true)
                });
                items.extend((is_cut == Some(true)).then_some(document::CUT));
                is_cut.map(|_| 0)
            }
        };
        items.sort_unstable();
        items.dedup();
        for &column in &self.others {
            values[column] = length.map(|length| {
                match columns[column].derived().map(|derived| &derived.derivation) {
                    Some(Derivation::Holds { item, .. }) => {
                        smallvec![items.binary_search(item).is_ok().into()]
                    }
                    Some(Derivation::HoldsOther) => {
                        smallvec![items.iter().any(|item| !self.flagged.contains(item)).into()]
                    }
                    _ => Encoded::from_slice(&(length as i32).to_le_bytes()),
                }
            });
        }
    }
}
