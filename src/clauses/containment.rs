//! What documents and arrays contain: `@>`, `?`, `&&`, `= ANY` and their kin.
//!
//! A frequent path or element has a column, and is estimated jointly with the others. A rarer one
//! has only its count in the container's tally, and is taken to be independent.

use code_estimate::{Precision, Reason};
use code_model::{Region, ValueRange, ValueSet};
use pgrx::pg_sys as oids;
use smallvec::SmallVec;

use super::operand::Columns;
use super::paths;
use super::paths::DocumentPath;
use crate::columns::document::Place;
use crate::columns::{Derivation, Derived, document};
use crate::pg::Attno;
use crate::pg::expr::Constant;
use crate::pg::jsonb::Json;

/// The most keys and elements of a constant.
pub const MAX_PARTS: usize = 64;

/// The rows for which a clause is true, and those for which it is not NULL.
pub struct Outcome {
    pub holds: Region,
    pub known: Region,
    pub columns: SmallVec<[usize; 2]>,
    pub precision: Precision,
}

impl Outcome {
    pub fn always_null() -> Self {
        Self {
            holds: Region::nothing(),
            known: Region::nothing(),
            columns: SmallVec::new(),
            precision: Precision::Counted,
        }
    }

    pub fn negated(self) -> Result<Self, Reason> {
        let mut holds = self.holds.complement().ok_or(Reason::TooLarge)?;
        holds
            .and(&self.known)
            .then_some(Self { holds, ..self })
            .ok_or(Reason::TooLarge)
    }
}

/// One document or array column.
pub struct Contents<'a> {
    columns: Columns<'a>,
    column: (usize, Attno),
    root: usize,
    tally: usize,
    read: SmallVec<[usize; 2]>,
    precision: Precision,
    parts: usize,
}

/// The rows that are in all of the parts, or in any.
pub fn fold(
    parts: impl IntoIterator<Item = Result<Region, Reason>>,
    needs_all: bool,
) -> Result<Region, Reason> {
    let start = if needs_all {
        Region::everything()
    } else {
        Region::nothing()
    };
    parts.into_iter().try_fold(start, |mut all, part| {
        let fits = if needs_all {
            all.and(&part?)
        } else {
            all.or(&part?)
        };
        fits.then_some(all).ok_or(Reason::TooLarge)
    })
}

impl<'a> Contents<'a> {
    pub fn of(columns: Columns<'a>, column: (usize, Attno)) -> Option<Self> {
        let root = columns
            .derived(column, |derived| derived.derivation.is_root_of_container())
            .filter(|&root| columns.permitted(root).is_ok())?;
        let tally = columns.binding.loaded.tally_of(root)?;
        Some(Self {
            columns,
            column,
            root,
            tally,
            read: SmallVec::new(),
            precision: Precision::Counted,
            parts: 0,
        })
    }

    /// Whether the model stores every value of the column itself, so that any operator can be tried
    /// on them.
    pub fn is_verbatim(&self) -> bool {
        self.columns
            .binding
            .column(self.column.1)
            .is_some_and(|(column, _)| self.columns.dictionary(column).is_verbatim())
    }

    fn of_column(&mut self, column: usize, values: ValueSet) -> Region {
        if !self.read.contains(&column) {
            self.read.push(column);
        }
        Region::column(column, values)
    }

    fn path(&self, place: Place) -> Option<usize> {
        self.columns
            .derived(self.column, |derived| derived.place == Some(place))
    }

    fn flag(&mut self, column: usize, is_set: bool) -> Region {
        let values = paths::range_of(self.columns.dictionary(column), &[is_set.into()]);
        self.of_column(column, values.into())
    }

    fn share_holding(&self, item: u64) -> f64 {
        self.columns.segment.model().share_holding(self.tally, item)
    }

    fn holding(&mut self, item: u64) -> Result<Region, Reason> {
        self.parts += 1;
        if self.parts > MAX_PARTS {
            return Err(Reason::TooLarge);
        }
        let is_flag = |derived: &Derived| matches!(derived.derivation, Derivation::Holds { item: own, .. } if own == item);
        if let Some(column) = self.columns.derived(self.column, is_flag) {
            return Ok(self.flag(column, true));
        }
        // An item that is hardly ever met may lie past the limits.
        let cut = self.share_holding(document::CUT);
        if cut > document::NEGLIGIBLE && self.share_holding(item) < document::NEGLIGIBLE * cut {
            return Err(Reason::ValuesIncomplete);
        }
        let present = self
            .columns
            .dictionary(self.root)
            .selectivity(&ValueRange::NOT_NULL.into());
        let share = self.share_holding(item) / present.max(f64::MIN_POSITIVE);
        if share > 0.0 {
            self.precision = Precision::Independent;
        }
        let root = self.of_column(self.root, ValueRange::NOT_NULL.into());
        fold(
            [
                Ok(root),
                Ok(Region::chance(item as u32 ^ self.root as u32, share)),
            ],
            true,
        )
    }

    fn exists(&mut self, place: Place) -> Result<Region, Reason> {
        match self.path(place) {
            Some(column) => Ok(self.of_column(column, ValueRange::NOT_NULL.into())),
            None => self.holding(place.exists()),
        }
    }

    fn holds(&mut self, place: Place, encoded: &[u8]) -> Result<Region, Reason> {
        match self.path(place) {
            Some(column) => Ok(self.of_column(
                column,
                paths::range_of(self.columns.dictionary(column), encoded).into(),
            )),
            None => self.holding(place.holds(encoded)),
        }
    }

    /// `@>`
    fn contains(&mut self, place: Place, part: Json, depth: usize) -> Result<Region, Reason> {
        if depth > document::MAX_DEPTH {
            return Err(Reason::TooLarge);
        }
        let mut members = Vec::new();
        part.all_members(|key, member| {
            members.push(self.contains(
                key.map_or(place.element(), |key| place.key(key)),
                member,
                depth + 1,
            ));
            members.len() <= MAX_PARTS
        });
        if members.is_empty() {
            self.holds(place, &document::encode(part))
        } else {
            fold(members, true)
        }
    }

    /// `?`: a key of an object, or a string in an array.
    fn has_key(&mut self, place: Place, key: &[u8]) -> Result<Region, Reason> {
        let as_element = place.element().holds(&document::encode(Json::String(key)));
        let has_arrays = self.path(place).map_or_else(
            || self.share_holding(place.holds(&[document::ARRAY])) > 0.001,
            |column| {
                self.columns
                    .dictionary(column)
                    .locate(|stored| stored.cmp(&[document::ARRAY]))
                    .code()
                    .is_some()
            },
        );
        let as_key = self.exists(place.key(key));
        if has_arrays {
            fold([as_key, self.holding(as_element)], false)
        } else {
            as_key
        }
    }

    fn finish(mut self, place: Place, holds: Region) -> Result<Outcome, Reason> {
        let known = match place == Place::ROOT {
            true => Region::column(self.root, ValueRange::NOT_NULL.into()),
            false => self.exists(place)?,
        };
        Ok(Outcome {
            holds,
            known,
            columns: self.read,
            precision: self.precision,
        })
    }

    /// `path function constant`, for a function of `jsonb`'s.
    pub fn of_document(
        mut self,
        path: DocumentPath,
        function: u32,
        constants: &[Constant],
    ) -> Result<Outcome, Reason> {
        let place = path.place;
        let holds = match (function, constants) {
            (oids::F_JSONB_CONTAINS, [document]) => match Json::binary(&document.bytes)
                .ok_or(Reason::Unsupported)?
            {
                part @ (Json::Array(_) | Json::Object(_)) => self.contains(place, part, path.depth),
                scalar => fold(
                    [place, place.element()]
                        .map(|place| self.holds(place, &document::encode(scalar))),
                    false,
                ),
            },
            (oids::F_JSONB_CONTAINS, _) => Err(Reason::Unsupported),
            _ => fold(
                Vec::from_iter(constants.iter().map(|key| self.has_key(place, &key.bytes))),
                function == oids::F_JSONB_EXISTS_ALL,
            ),
        }?;
        self.finish(place, holds)
    }

    /// A path that has no column, as text, is one of `constants`. With none, it is anything but
    /// NULL.
    pub fn of_rare_path(
        mut self,
        path: DocumentPath,
        constants: Option<&[Constant]>,
    ) -> Result<Outcome, Reason> {
        let holds = match constants {
            None => self.exists(path.place)?,
            Some(constants) => {
                let spellings = constants
                    .iter()
                    .flat_map(|constant| paths::spellings(&constant.bytes));
                let share: f64 = spellings
                    .map(|encoded| self.share_holding(path.place.holds(&encoded)))
                    .sum();
                let of_present = share
                    / self
                        .share_holding(path.place.exists())
                        .max(f64::MIN_POSITIVE);
                let id = constants.iter().fold(0, |id, constant| {
                    id ^ path.place.holds(&constant.bytes) as u32
                });
                fold(
                    [self.exists(path.place), Ok(Region::chance(id, of_present))],
                    true,
                )?
            }
        };
        self.finish(path.place, holds)
    }

    /// The array holds all of the elements, or any.
    pub fn of_elements(
        mut self,
        elements: &[Constant],
        needs_all: bool,
    ) -> Result<Outcome, Reason> {
        let present = Region::column(self.root, ValueRange::NOT_NULL.into());
        let parts = Vec::from_iter(
            elements
                .iter()
                .map(|element| self.holding(Place::ROOT.element().holds(&element.bytes))),
        );
        let holds = if parts.is_empty() && needs_all {
            present
        } else {
            fold(parts, needs_all)?
        };
        self.finish(Place::ROOT, holds)
    }

    /// `<@`: the array holds nothing but these elements.
    pub fn of_subset(mut self, elements: &[Constant]) -> Result<Outcome, Reason> {
        let mut listed: Vec<u64> = elements
            .iter()
            .map(|element| Place::ROOT.element().holds(&element.bytes))
            .collect();
        let mut parts = vec![Ok(self.of_column(self.root, ValueRange::NOT_NULL.into()))];
        for (column, derived) in self.columns.binding.derived_from(&[self.column.1]) {
            if let Derivation::Holds { item, .. } = derived.derivation {
                let before = listed.len();
                listed.retain(|&own| own != item);
                parts.extend((listed.len() == before).then(|| Ok(self.flag(column, false))));
            }
        }
        let other = self
            .columns
            .derived(self.column, |derived| {
                derived.derivation == Derivation::HoldsOther
            })
            .ok_or(Reason::NotModelled)?;
        // An array with other elements passes only if the list has each of them.
        let with_others = self
            .columns
            .dictionary(other)
            .selectivity(&paths::range_of(self.columns.dictionary(other), &[1]).into());
        let covered = listed
            .iter()
            .map(|&item| self.share_holding(item))
            .sum::<f64>()
            / with_others.max(f64::MIN_POSITIVE);
        if covered > 0.0 {
            self.precision = Precision::Independent;
        }
        parts.push(fold(
            [
                Ok(self.flag(other, false)),
                Ok(Region::chance(other as u32, covered.min(1.0).powf(1.5))),
            ],
            false,
        ));
        let holds = fold(parts, true)?;
        self.finish(Place::ROOT, holds)
    }
}
