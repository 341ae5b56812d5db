//! Finds the links that a schema does not declare: by the columns' names, and then by their values.

use rustc_hash::FxHashMap;

use crate::links::{Link, Links};
use crate::pg::attribute::Attribute;
use crate::pg::memory::Scratch;
use crate::pg::primary_key::PrimaryKey;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::{Attno, Oid, inheritance, interrupts, scan, security, spi, types};

/// Every table's primary key of one column, of a type that keys have.
const KEYS: &str = "
    SELECT c.oid, c.relnamespace, c.relname::text, a.attnum::int FROM pg_constraint k
    JOIN pg_class c ON c.oid = k.conrelid JOIN pg_attribute a ON (a.attrelid, ARRAY[a.attnum]) = (c.oid, k.conkey)
    WHERE k.contype = 'p' AND NOT c.relispartition AND c.oid >= 16384
      AND a.atttypid = ANY ('{int2,int4,int8,text,varchar,uuid}'::regtype[])";
const TESTED_VALUES: usize = 1000;
/// The share of those that must be keys of the target.
const MIN_MATCHING: f64 = 0.9;

/// The keys, by the names that a column which refers to each might have.
pub struct Keys(FxHashMap<(Oid, String), Vec<(Oid, Attribute)>>);

fn stems(table: &str) -> impl Iterator<Item = String> {
    let singulars = [("s", ""), ("es", ""), ("ies", "y"), ("", "")].into_iter();
    singulars.filter_map(move |(plural, singular)| {
        Some(format!("{}{singular}", table.strip_suffix(plural)?))
    })
}

impl Keys {
    pub fn read() -> Self {
        let mut keys = FxHashMap::<_, Vec<_>>::default();
        for row in spi::select_in_catalog(KEYS) {
            let (Some(table), Some(schema), Some(name), Some(number)) =
                (row[0].oid(), row[1].oid(), row[2].text(), row[3].int())
            else {
                continue;
            };
            let Some(key) = Attribute::find(table, number as Attno) else {
                continue;
            };
            let (name, own) = (name.to_lowercase(), key.name().to_lowercase());
            let mut names: Vec<String> = stems(&name)
                .flat_map(|stem| [format!("{stem}_{own}"), format!("{stem}{own}"), stem])
                .collect();
            names.extend(
                stems(&name)
                    .any(|stem| own.starts_with(&stem))
                    .then_some(own),
            );
            names.into_iter().for_each(|name| {
                keys.entry((schema, name))
                    .or_default()
                    .push((table, key.clone()))
            });
        }
        Self(keys)
    }

    /// The undeclared links from `relation` whose values both the current user and its owner may
    /// count, and which those values bear out.
    pub fn likely_links(&self, relation: &Relation, links: &Links) -> Vec<Link> {
        let of_column = |attribute: Attribute| {
            let name = attribute.name().to_lowercase();
            // `owner_user_id` may refer to users.
            let endings = std::iter::once(0)
                .chain(name.match_indices('_').map(|(at, _)| at + 1))
                .map(|at| &name[at..]);
            let keys = endings
                .filter_map(|ending| self.0.get(&(relation.schema(), ending.to_owned())))
                .flatten();
            let mut candidates = keys.map(|(table, key)| {
                Link::new(
                    relation.oid(),
                    &[attribute.number],
                    *table,
                    &[key.number],
                    true,
                )
            });
            candidates.find(|link| {
                (link.relation, &link.columns) != (link.domain.table, &link.domain.columns)
                    && types::is_built_in(attribute.type_id)
                    && link.flaw().is_none()
                    && [security::current_user(), relation.owner()]
                        .into_iter()
                        .all(|user| link.is_visible_to(user))
                    && is_borne_out(link) == Some(true)
            })
        };
        let is_free = |attribute: &Attribute| {
            !links.touching(relation.oid()).any(|link| {
                link.relation == relation.oid() && link.columns.contains(&attribute.number)
            })
        };
        relation
            .attributes()
            .into_iter()
            .filter(is_free)
            .filter_map(of_column)
            .collect()
    }
}

/// Whether nearly all of the column's first values are keys of the target. `None` if a table is
/// locked or has just changed.
///
/// This reads both tables directly. Planning a query would run functions that their owners chose,
/// such as those in an index's expression, and no one role may run those of both.
fn is_borne_out(link: &Link) -> Option<bool> {
    let (column, key) = (link.attributes()?.pop()?, link.domain.attributes()?.pop()?);
    let mut missing = first_values(link.relation, &column)?;
    let (tested, scratch) = (missing.len() as f64, Scratch::new());
    for member in inheritance::with_descendants(link.domain.table) {
        interrupts::check();
        let table = Relation::peek(member, Lock::Read)?;
        if let Some(mut keys) = PrimaryKey::open(&table, &key.counterpart(member)?, column.type_id)
        {
            scratch.run(|| missing.retain(|value| !keys.contains(value)));
        }
    }
    let matching = tested - missing.len() as f64;
    Some(tested > 0.0 && matching >= MIN_MATCHING * tested)
}

/// Up to [`TESTED_VALUES`] that are not NULL, from the relation and its partitions or children.
fn first_values(relation: Oid, column: &Attribute) -> Option<Vec<Vec<u8>>> {
    struct Enough;
    let mut values = Vec::new();
    for member in inheritance::with_descendants(relation) {
        let table = Relation::peek(member, Lock::Read)?;
        if table.kind() != Kind::Stored || !table.is_readable() {
            continue;
        }
        let scanned = scan::table(&table, &[column.counterpart(member)?], |tuple| {
            values.extend(tuple.bytes(0).map(<[u8]>::to_vec));
            if values.len() < TESTED_VALUES {
                Ok(())
            } else {
                Err(Enough)
            }
        });
        if scanned.is_err() {
            break;
        }
    }
    Some(values)
}
