//! A query level's modelled tables, and the junctions at which their keys meet.

use std::cell::{Cell, OnceCell};
use std::cmp::Reverse;
use std::ops::Range;
use std::rc::Rc;

use code_model::{CLASSES, KeyClasses};
use smallvec::SmallVec;

use super::agreement::{Agreements, Narrowing};
use super::key::{Key, ScaledWeights};
use super::shape::{Column, Equalities, JoinKind, SpecialJoin};
use super::unlinked::Overlap;
use crate::by_class::ByClass;
use crate::filter::Filter;
use crate::index_set::IndexSet;
use crate::memo::Memo;
use crate::regions::Regions;
use crate::table::ColumnNumber;
use crate::tuning::FIRST_SPREADS_PER_KEY;

/// A position in [`JoinGraph::keys`].
pub(super) type KeyId = usize;

/// Keys of several tables that the query makes equal, and whose models share their classes.
pub(super) struct Junction {
    /// A referenced key comes first.
    pub keys: Range<KeyId>,
    /// The equalities that the key's columns are in, less those with a constant.
    pub equalities: SmallVec<[usize; 2]>,
    /// The key's columns that equal a constant, by their positions in the key.
    fixed_columns: SmallVec<[usize; 2]>,
    pub agreements: Agreements,
    totals: OnceCell<Box<KeyTotals>>,
    narrowed_totals: OnceCell<Box<KeyTotals>>,
}

impl Junction {
    /// The numbers of the fixed columns in one key's table.
    fn fixed_numbers(&self, key: &Key) -> impl Iterator<Item = ColumnNumber> {
        (self.fixed_columns.iter()).map(|&position| key.numbers[position])
    }

    /// How many of the query's equalities it accounts for. An agreed one counts by its share.
    pub fn width(&self) -> f64 {
        self.equalities.len() as f64 + self.agreements.strongest()
    }
}

/// The distinct keys at a junction.
pub(super) struct KeyTotals {
    pub count: ByClass,
    /// One over `count`, or 0.
    pub inverse: ByClass,
    /// The share of each class's keys that have the constants, if some columns are fixed.
    pub fixed_share: ByClass,
}

impl KeyTotals {
    /// The pairs of rows from `a` and `b` that have the same key.
    pub fn pairs(&self, a: &ByClass, b: &ByClass) -> f64 {
        self.inverse.weighted_dot(a, b)
    }
}

/// What the tables beyond one of a table's keys multiply its rows by.
pub(super) struct Fanout {
    pub mean: f64,
    /// `None` if all classes are close to the mean.
    pub by_bin: Option<ScaledWeights>,
}

/// The join of some tables, seen from one junction.
pub(super) struct RowsByKeyClass {
    /// Up to a common factor, unless `is_nullable`.
    pub rows: Rc<ByClass>,
    pub total: f64,
    /// The key that the junction's others were joined to.
    pub anchor: KeyId,
    /// That key's table is on the nullable side of an outer join, whose other rows are not in
    /// `rows`.
    pub is_nullable: bool,
    /// All its rows have keys that the junction's narrowing leaves.
    pub is_narrowed: bool,
}

/// A rehearsal supposes that one of a table's filtered rows has the heaviest key. `users.name = $1`
/// finds one row whatever the value, but it may be the user who wrote half of the posts.
pub struct HeavyRow {
    pub table: usize,
    /// How sure of that a plan for the very value could be. Only what it would see can make a
    /// custom plan the better one.
    pub chance: f64,
}

pub(super) struct Member {
    pub filter: Rc<Filter>,
    pub keys: SmallVec<[KeyId; 4]>,
}

/// It remembers what it has computed, since the planner asks about every subset of the tables.
#[derive(Default)]
pub struct JoinGraph {
    members: Vec<Member>,
    /// The members' places in the range table.
    pub(super) tables: IndexSet,
    pub(super) keys: Vec<Key>,
    /// For each key, its table's place in the range table, and its junction's position.
    pub(super) table_of: Vec<usize>,
    junction_of: Vec<usize>,
    /// The widest first.
    pub(super) junctions: Vec<Junction>,
    pub(super) equalities: Equalities,
    pub(super) special_joins: Vec<SpecialJoin>,
    heavy_rows: Vec<HeavyRow>,
    /// How many more weighted spreads the planning of this level can afford.
    pub(super) spreads_left: Cell<f64>,

    /// By a key, and its own table with those that are joined to it through its other keys.
    pub(super) rows_behind: Memo<(KeyId, IndexSet), Rc<ByClass>>,
    /// By a key, and the tables that it leads to.
    pub(super) fanouts: Memo<(KeyId, IndexSet), Rc<Fanout>>,
    /// By a junction's first key, and the joined tables.
    pub(super) rows_by_class: Memo<(KeyId, IndexSet), Option<Rc<RowsByKeyClass>>>,
    /// Of two tables alone, along a link.
    pub(super) linked_pairs: Memo<([Column; 2], JoinKind), Option<Overlap>>,
    pub(super) unlinked_pairs: Memo<[Column; 2], Overlap>,
}

/// Keys that could form a junction.
struct Candidate {
    /// For each of their columns.
    equalities: SmallVec<[usize; 2]>,
    keys: Vec<Key>,
}

impl JoinGraph {
    /// `filters` are on the modelled tables of a query level's `FROM` clause.
    pub fn new(
        filters: Vec<Rc<Filter>>,
        equalities: Equalities,
        special_joins: Vec<SpecialJoin>,
    ) -> Self {
        let candidates = candidates(&filters, &equalities);
        let mut graph = Self {
            tables: filters
                .iter()
                .map(|filter| filter.scan.range_index)
                .collect(),
            members: filters
                .into_iter()
                .map(|filter| Member {
                    filter,
                    keys: SmallVec::new(),
                })
                .collect(),
            equalities,
            special_joins,
            ..Self::default()
        };
        graph
            .members
            .sort_by_key(|member| member.filter.scan.range_index);
        let mut taken = Vec::new();
        for candidate in candidates {
            if !taken.contains(&candidate.equalities) {
                taken.push(candidate.equalities.clone());
                graph.add_junction(candidate);
            }
        }
        graph.sort_junctions();
        graph
            .spreads_left
            .set(FIRST_SPREADS_PER_KEY * graph.keys.len() as f64);
        graph
    }

    pub fn supposing(self, heavy_rows: Vec<HeavyRow>) -> Self {
        Self { heavy_rows, ..self }
    }

    pub(super) fn heavy_row(&self, table: usize) -> Option<&HeavyRow> {
        self.heavy_rows.iter().find(|row| row.table == table)
    }

    fn add_junction(
        &mut self,
        Candidate {
            equalities,
            mut keys,
        }: Candidate,
    ) {
        keys.sort_by_key(|key| !key.is_referenced);
        let first = self.keys.len();
        for key in keys {
            let member = self.position_of(key.table()).expect("a key is a member's");
            self.members[member].keys.push(self.keys.len());
            self.table_of.push(key.table());
            self.keys.push(key);
        }
        let is_fixed = |equality: usize| self.equalities.is_fixed(equality);
        self.junctions.push(Junction {
            keys: first..self.keys.len(),
            agreements: Agreements::of(&self.keys[first..], &self.equalities),
            fixed_columns: (0..equalities.len())
                .filter(|&position| is_fixed(equalities[position]))
                .collect(),
            equalities: equalities
                .into_iter()
                .filter(|&equality| !is_fixed(equality))
                .collect(),
            totals: OnceCell::new(),
            narrowed_totals: OnceCell::new(),
        });
    }

    /// Tickets meet their people at the person, though both refer to a tenant too. So a junction
    /// that accounts for another's equality comes before it.
    fn sort_junctions(&mut self) {
        self.junctions
            .sort_by(|a, b| b.width().total_cmp(&a.width()));
        self.junction_of = vec![0; self.keys.len()];
        for (position, junction) in self.junctions.iter().enumerate() {
            self.junction_of[junction.keys.clone()].fill(position);
        }
    }

    fn position_of(&self, table: usize) -> Option<usize> {
        self.members
            .binary_search_by_key(&table, |member| member.filter.scan.range_index)
            .ok()
    }

    pub(super) fn member(&self, table: usize) -> Option<&Member> {
        Some(&self.members[self.position_of(table)?])
    }

    /// The filter on a column's table, and the model's column, if that is usable.
    pub(super) fn usable_column(&self, column: Column) -> Option<(&Filter, usize)> {
        let filter = self.filter_with(column)?;
        Some((filter, filter.scan.usable_column(column.number)?))
    }

    /// Its position. A subquery is a member once for each table that its columns come from.
    pub(super) fn member_with(&self, column: Column) -> Option<usize> {
        let mut scans = self.members.iter().map(|member| &member.filter.scan);
        scans.position(|scan| scan.range_index == column.table && scan.has(column.number))
    }

    pub(super) fn filter_with(&self, column: Column) -> Option<&Rc<Filter>> {
        Some(&self.members[self.member_with(column)?].filter)
    }

    pub(super) fn nesting(&self) -> usize {
        let of_members = self.members.iter().map(|member| member.filter.nesting());
        of_members.max().unwrap_or(0)
    }

    /// The same query level, with other filters in the place of one table's.
    pub(super) fn with(&self, table: usize, filters: &[Rc<Filter>]) -> Self {
        let own = self.members.iter().map(|member| &member.filter);
        let others = own.filter(|filter| filter.scan.range_index != table);
        let filters = others.chain(filters).cloned().collect();
        Self::new(filters, self.equalities.clone(), self.special_joins.clone())
    }

    pub(super) fn junction(&self, key: KeyId) -> &Junction {
        &self.junctions[self.junction_of[key]]
    }

    /// Whether one of `tables` has a key at the junction.
    pub(super) fn reaches(&self, tables: &IndexSet, junction: &Junction) -> bool {
        junction
            .keys
            .clone()
            .any(|key| tables.contains(self.table_of[key]))
    }

    pub(super) fn totals<'a>(&self, junction: &'a Junction) -> &'a KeyTotals {
        junction.totals.get_or_init(|| {
            let keys = &self.keys[junction.keys.clone()];
            let fixed_share = fixed_share(&keys[0], junction.fixed_numbers(&keys[0]));
            let mut count = distinct_keys(keys);
            count.multiply(&fixed_share);
            let inverse = ByClass::from_fn(0.0, |class| {
                if count.classes[class] > 0.0 {
                    1.0 / count.classes[class].max(1.0)
                } else {
                    0.0
                }
            });
            Box::new(KeyTotals {
                count,
                inverse,
                fixed_share,
            })
        })
    }

    /// The keys among which two sets of rows meet: all, unless both are narrowed to the same few.
    pub(super) fn totals_among<'a>(
        &self,
        junction: &'a Junction,
        are_both_narrowed: bool,
    ) -> &'a KeyTotals {
        match &junction.agreements.narrowing {
            Some(narrowing) if are_both_narrowed => junction
                .narrowed_totals
                .get_or_init(|| Box::new(self.narrowed_totals(junction, narrowing))),
            _ => self.totals(junction),
        }
    }

    fn narrowed_totals(&self, junction: &Junction, narrowing: &Narrowing) -> KeyTotals {
        let id = (junction.keys.clone())
            .find(|&key| self.table_of[key] == narrowing.tables[0])
            .expect("a narrowed table has a key there");
        let (key, all_keys) = (
            &self.keys[id],
            distinct_keys(&self.keys[junction.keys.clone()]),
        );
        let numbers = junction
            .fixed_numbers(key)
            .chain(narrowing.columns.iter().copied());
        let (trained_share, passing) = (fixed_share(key, numbers), self.filtered_rows(id));
        // The filter may find rows that training did not see, and their keys are among those left.
        let fixed_share = ByClass::from_fn(1.0, |class| {
            let (rows, passing) = (key.table_rows().classes[class], passing.classes[class]);
            let of_trained = if rows > 0.0 {
                trained_share.classes[class]
            } else {
                0.0
            };
            let least = passing / rows.max(all_keys.classes[class]).max(f64::MIN_POSITIVE);
            of_trained.max(least).min(1.0)
        });
        let mut count = all_keys;
        count.multiply(&fixed_share);
        // A small tenant may be expected to have a fraction of a key in a class. Its rows there are
        // as much of a fraction, so the count is not raised to one.
        let inverse = ByClass::from_fn(0.0, |class| {
            if count.classes[class].is_normal() {
                1.0 / count.classes[class]
            } else {
                0.0
            }
        });
        KeyTotals {
            count,
            inverse,
            fixed_share,
        }
    }
}

/// The sets of keys that could form junctions, the best first.
fn candidates(filters: &[Rc<Filter>], equalities: &Equalities) -> Vec<Candidate> {
    let mut candidates: Vec<Candidate> = Vec::new();
    for filter in filters {
        let table = filter.scan.range_index;
        let equality_of = |&number: &ColumnNumber| equalities.of(Column { table, number });
        for key in Key::all_of(filter, |numbers| {
            numbers.iter().all(|number| equality_of(number).is_some())
        }) {
            let of_key: SmallVec<[usize; 2]> = key.numbers.iter().filter_map(equality_of).collect();
            let known = candidates.iter_mut().find(|known| {
                known.equalities == of_key && known.keys[0].generation == key.generation
            });
            match known {
                Some(known) if known.keys.iter().any(|other| other.table() == table) => {}
                Some(known) => known.keys.push(key),
                None => candidates.push(Candidate {
                    equalities: of_key,
                    keys: vec![key],
                }),
            }
        }
    }
    candidates.retain(|candidate| {
        let keys = &candidate.keys;
        keys.len() > 1
            && candidate
                .equalities
                .iter()
                .any(|&equality| !equalities.is_fixed(equality))
            && (keys.iter().any(|key| key.is_referenced) || keys.iter().all(Key::may_know_target))
    });
    // Of several generations of classes, the one that most of the tables share is used.
    candidates.sort_by_key(|candidate| {
        Reverse((
            candidate.equalities.len(),
            candidate.keys.len(),
            candidate.keys[0].generation,
        ))
    });
    candidates
}

/// The keys in each class. The referenced table knows best, if the query reads it.
fn distinct_keys(keys: &[Key]) -> ByClass {
    let has_referenced = keys[0].is_referenced;
    let mut count = ByClass::all(0.0);
    for key in keys
        .iter()
        .filter(|key| key.is_referenced == has_referenced)
    {
        let growth = key.growth_of_keys();
        for (most, &trained) in count.classes.iter_mut().zip(&*key.counts().all) {
            *most = most.max(growth * f64::from(trained));
        }
    }
    // A referenced table that has changed has keys that only newer models of the others know.
    if has_referenced && keys[0].scan().drift.unlearned > 0.0 {
        for class in (0..CLASSES).filter(|&class| KeyClasses::is_unlisted(class)) {
            for key in keys {
                count.classes[class] = count.classes[class].max(key.counts().own[class].into());
            }
        }
    }
    count
}

/// In `a.tenant = 1 AND (a.tenant, a.id) = (b.tenant, b.a)`, both tables are filtered by the
/// constant, but a key passes or fails it only once. This is the share of each class's keys that
/// pass.
fn fixed_share(key: &Key, numbers: impl Iterator<Item = ColumnNumber>) -> ByClass {
    let mut numbers = numbers.peekable();
    if numbers.peek().is_none() {
        return ByClass::all(1.0);
    }
    let (scan, mut region) = (key.scan(), Regions::everything());
    // For constants whose values are not known yet.
    let mut average_share = 1.0;
    for column in numbers.filter_map(|number| scan.table.column(number)) {
        match key.filter.region.on_column(column) {
            Some(values) => _ = region.and(&values),
            None => average_share /= scan.main().dictionary(column).distinct().max(1.0),
        }
    }
    let (passing, all) = (key.spread(&region, &[]), key.table_rows());
    ByClass::from_fn(1.0, |class| {
        if all.classes[class] > 0.0 {
            average_share * passing.classes[class] * scan.rows() / all.classes[class]
        } else {
            average_share
        }
    })
}
