//! Columns that are equal in the rows that a link joins, though they are no part of its key.
//!
//! A ticket has the tenant of its person. Taken as independent of the link, that counts twice:
//!
//! - `ticket.tenant = person.tenant` would drop nearly all joined rows, and drops none. Such an
//!   equality is *agreed*: it passes the share of the joined rows that training has measured.
//! - `ticket.tenant = 7 AND person.tenant = 7` would have the tenant's tickets look for their people
//!   among everybody's. Both tables are *narrowed* to the same keys, and meet among those alone.

use smallvec::SmallVec;

use super::key::Key;
use super::shape::{Column, Equalities};
use crate::index_set::IndexSet;
use crate::regions::Regions;
use crate::table::ColumnNumber;
use crate::tuning::ALIKE_VALUES;

/// What the agreements of one junction's keys mean for a query.
#[derive(Default)]
pub(super) struct Agreements {
    pub equalities: Vec<AgreedEquality>,
    pub narrowing: Option<Narrowing>,
}

pub(super) struct AgreedEquality {
    /// Its number in the graph's equalities.
    pub equality: usize,
    pub columns: [Column; 2],
    /// Of the two tables' joined rows, those that pass it.
    pub share: f64,
    /// The link implies it.
    pub is_carried: bool,
}

/// Several tables' filters on the columns that they all carry.
pub(super) struct Narrowing {
    /// The first, which is the referenced one if that is among them, tells which keys are left.
    pub tables: SmallVec<[usize; 4]>,
    /// The first table's.
    pub columns: SmallVec<[ColumnNumber; 2]>,
}

/// A column of one of the junction's tables that agrees with one of the referenced table, or is it.
struct Twin<'a> {
    key: &'a Key,
    number: ColumnNumber,
    /// The model's column for `number`.
    column: usize,
    referenced: ColumnNumber,
    share: f64,
    is_carried: bool,
    equality: Option<usize>,
    /// Those that pass the table's filter, if that limits them.
    values: Option<Regions>,
}

impl AgreedEquality {
    /// Its columns with the left side's first, if each side has one.
    pub fn across(&self, sides: [&IndexSet; 2]) -> Option<[Column; 2]> {
        let [a, b] = self.columns;
        [[a, b], [b, a]]
            .into_iter()
            .find(|[left, right]| sides[0].contains(left.table) && sides[1].contains(right.table))
    }
}

impl Agreements {
    /// A referenced key must come first among `keys`.
    pub fn of(keys: &[Key], equalities: &Equalities) -> Self {
        let twins = twins(keys, equalities);
        Self {
            equalities: agreed_equalities(&twins, equalities),
            narrowing: narrowing(&twins, equalities),
        }
    }

    /// The greatest share that passes one of the equalities, or 0.
    pub fn strongest(&self) -> f64 {
        let shares = self.equalities.iter().map(|agreed| agreed.share);
        shares.fold(0.0, f64::max)
    }

    pub fn narrows(&self, table: usize) -> bool {
        (self.narrowing.as_ref()).is_some_and(|narrowing| narrowing.tables.contains(&table))
    }
}

impl<'a> Twin<'a> {
    /// `None` if the query says nothing of the column, or may not use it.
    fn new(
        key: &'a Key,
        trained_number: ColumnNumber,
        referenced: ColumnNumber,
        equalities: &Equalities,
    ) -> Option<Self> {
        let scan = key.scan();
        let number = scan.table.own_number(trained_number)?;
        let column = scan.table.column(number)?;
        let values = key.filter.region.on_column(column);
        let equality = equalities.of(Column {
            table: key.table(),
            number,
        });
        let is_mentioned = values.is_some() || equality.is_some();
        (is_mentioned && scan.is_joinable(column)).then_some(Self {
            key,
            number,
            column,
            referenced,
            share: 1.0,
            is_carried: true,
            equality,
            values,
        })
    }

    fn is_twin_of(&self, other: &Self) -> bool {
        self.referenced == other.referenced && self.key.table() != other.key.table()
    }

    /// Whether the query limits both to the same values, as far as two dictionaries can tell.
    fn is_limited_like(&self, other: &Self, equalities: &Equalities) -> bool {
        let fixed = |twin: &Self| twin.equality.filter(|&number| equalities.is_fixed(number));
        if fixed(self).is_some() && fixed(self) == fixed(other) {
            return true;
        }
        let (Some(own), Some(theirs)) = (self.limit(), other.limit()) else {
            return fixed(self).is_some() && fixed(other).is_some();
        };
        let start_apart = own.least.zip(theirs.least).is_some_and(|(a, b)| a != b);
        !start_apart && own.count.max(theirs.count) <= ALIKE_VALUES * own.count.min(theirs.count)
    }

    fn limit(&self) -> Option<Limit<'_>> {
        let segment = self.key.scan().busiest(self.values.as_ref()?);
        let values = &segment
            .part_of(self.values.as_ref()?)
            .values_of(self.column)?;
        let dictionary = segment.dictionary(self.column);
        let is_stored = |&code: &usize| {
            (1..dictionary.codes()).contains(&code) && !dictionary.is_interval(code)
        };
        let first = values.first_code().filter(is_stored);
        Some(Limit {
            count: dictionary.distinct_among(values).max(1.0),
            least: first.and_then(|code| Some(dictionary.value(dictionary.position_of(code)?))),
        })
    }
}

/// The values of a column that pass a filter.
struct Limit<'a> {
    count: f64,
    /// `None` unless the dictionary stores it.
    least: Option<&'a [u8]>,
}

/// Those of a referenced key come first.
fn twins<'a>(keys: &'a [Key], equalities: &Equalities) -> Vec<Twin<'a>> {
    let mut twins = Vec::new();
    for key in keys {
        let agreements = key.scan().table.agreements().iter();
        for agreement in agreements.filter(|agreement| agreement.key == key.column) {
            let twin = Twin::new(key, agreement.own, agreement.referenced, equalities);
            twins.extend(twin.map(|twin| Twin {
                share: agreement.share,
                is_carried: agreement.is_carried,
                ..twin
            }));
        }
    }
    let mut referenced: SmallVec<[_; 4]> = twins.iter().map(|twin| twin.referenced).collect();
    referenced.sort_unstable();
    referenced.dedup();
    for key in keys.iter().filter(|key| key.is_referenced) {
        let of_key = |&number: &ColumnNumber| Twin::new(key, number, number, equalities);
        twins.splice(0..0, referenced.iter().filter_map(of_key));
    }
    twins
}

fn agreed_equalities(twins: &[Twin], equalities: &Equalities) -> Vec<AgreedEquality> {
    let mut agreed = Vec::new();
    for (position, a) in twins.iter().enumerate() {
        let Some(equality) = a.equality.filter(|&number| !equalities.is_fixed(number)) else {
            continue;
        };
        for b in &twins[..position] {
            // Two columns that each agree with a third in some rows say nothing of each other.
            if a.is_twin_of(b) && b.equality == a.equality && (a.is_carried || b.is_carried) {
                agreed.push(AgreedEquality {
                    equality,
                    columns: [a, b].map(|twin| Column {
                        table: twin.key.table(),
                        number: twin.number,
                    }),
                    share: a.share * b.share,
                    is_carried: a.is_carried && b.is_carried,
                });
            }
        }
    }
    agreed
}

fn narrowing(twins: &[Twin], equalities: &Equalities) -> Option<Narrowing> {
    let carried = || twins.iter().filter(|twin| twin.is_carried);
    let tables_like = |twin: &Twin| -> SmallVec<[usize; 4]> {
        carried()
            .filter(|other| twin.is_twin_of(other) && twin.is_limited_like(other, equalities))
            .map(|other| other.key.table())
            .collect()
    };
    let (first, others) = carried()
        .map(|twin| (twin.key.table(), tables_like(twin)))
        .find(|(_, others)| !others.is_empty())?;
    let narrows_all = |twin: &&Twin| {
        let alike = tables_like(twin);
        others.iter().all(|table| alike.contains(table))
    };
    Some(Narrowing {
        columns: (carried().filter(|twin| twin.key.table() == first))
            .filter(narrows_all)
            .map(|twin| twin.number)
            .collect(),
        tables: std::iter::once(first).chain(others).collect(),
    })
}
