//! Links, and the keys that they share.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::catalog::{Note, Notes, Record, Remark};
use crate::columns::KeyReader;
use crate::pg::attribute::Attribute;
use crate::pg::relation::Lock;
use crate::pg::value::Value;
use crate::pg::{Attno, Oid, compat, security, spi, types};

/// The most keys of one table that get a class.
pub(super) const MAX_ENDS: usize = 32;

/// A referenced key, which all the links to it share.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Domain {
    pub table: Oid,
    /// In ascending order.
    pub columns: Vec<Attno>,
}

#[derive(Debug, Clone)]
pub struct Link {
    pub relation: Oid,
    /// In the order of the domain's.
    pub columns: Vec<Attno>,
    pub domain: Domain,
    pub is_declared: bool,
}

/// One table's key in a domain.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct End {
    pub columns: Vec<Attno>,
    pub domain: Domain,
    pub is_referenced: bool,
}

/// Some or all of a database's links, each once.
pub struct Links {
    links: Vec<Link>,
    /// For each table, the positions of the links that it is at either end of.
    by_table: FxHashMap<Oid, Vec<usize>>,
}

pub(super) fn attributes(relation: Oid, numbers: &[Attno]) -> Option<Vec<Attribute>> {
    numbers
        .iter()
        .map(|&number| Attribute::find(relation, number))
        .collect()
}

impl Domain {
    /// `None` if one was dropped.
    pub fn attributes(&self) -> Option<Vec<Attribute>> {
        attributes(self.table, &self.columns)
    }
}

impl Link {
    pub fn new(
        relation: Oid,
        columns: &[Attno],
        target: Oid,
        target_columns: &[Attno],
        is_declared: bool,
    ) -> Self {
        let mut pairs: Vec<_> = target_columns
            .iter()
            .copied()
            .zip(columns.iter().copied())
            .collect();
        pairs.sort_unstable();
        let (target_columns, columns) = pairs.into_iter().unzip();
        Self {
            relation,
            columns,
            domain: Domain {
                table: target,
                columns: target_columns,
            },
            is_declared,
        }
    }

    /// For a note that it was declared or removed.
    pub fn of_note(note: &Note) -> Option<Self> {
        let (target, target_columns) = note.target.as_ref()?;
        Some(Self::new(
            note.relation,
            &note.columns,
            *target,
            target_columns,
            true,
        ))
    }

    pub fn to_note(&self, remark: Remark) -> Note {
        Note {
            columns: self.columns.clone(),
            target: Some((self.domain.table, self.domain.columns.clone())),
            ..Note::new(self.relation, remark)
        }
    }

    pub fn is_same(&self, other: &Self) -> bool {
        (self.relation, &self.columns, &self.domain)
            == (other.relation, &other.columns, &other.domain)
    }

    /// `None` if one was dropped.
    pub fn attributes(&self) -> Option<Vec<Attribute>> {
        attributes(self.relation, &self.columns)
    }

    /// False once a table or a column of it is dropped.
    fn exists(&self) -> bool {
        self.attributes().is_some() && self.domain.attributes().is_some()
    }

    /// Why no training can learn it, if none can.
    pub fn flaw(&self) -> Option<String> {
        let pairs = self
            .attributes()?
            .into_iter()
            .zip(self.domain.attributes()?);
        pairs.into_iter().find_map(|(own, theirs)| {
            let [a, b] = [&own, &theirs].map(|attribute| types::type_name(attribute.type_id));
            match own.is_virtual || theirs.is_virtual {
                true => Some("a virtual generated column cannot be read".to_owned()),
                false => (!KeyReader::can_match(&own, &theirs))
                    .then(|| format!("types {a} and {b} share no hash function")),
            }
        })
    }

    /// Its two ends, the referencing one first, each after its table.
    pub fn ends(&self) -> [(Oid, End); 2] {
        let end = |columns: &[Attno], is_referenced| End {
            columns: columns.to_vec(),
            domain: self.domain.clone(),
            is_referenced,
        };
        [
            (self.relation, end(&self.columns, false)),
            (self.domain.table, end(&self.domain.columns, true)),
        ]
    }

    /// Whether `user` could count the rows on both sides.
    pub fn is_visible_to(&self, user: Oid) -> bool {
        self.exists()
            && (self.ends().iter())
                .all(|(table, end)| security::may_count(*table, &end.columns, user))
    }

    /// Whether `user` may have both sides read: by ANALYZE, or by a query of their own.
    pub fn is_permitted(&self, user: Oid) -> bool {
        self.exists()
            && self.ends().iter().all(|(table, end)| {
                compat::may_analyze(*table, user) || security::may_count(*table, &end.columns, user)
            })
    }
}

/// The foreign keys whose rows in `pg_constraint` meet `condition`, oldest first.
fn foreign_keys(condition: &str) -> impl Iterator<Item = Link> + use<> {
    let numbers = |value: &Value| -> Vec<Attno> {
        let numbers = value.array().unwrap_or_default().iter();
        numbers
            .filter_map(|number| Some(number.int()? as Attno))
            .collect()
    };
    let rows = spi::select_in_catalog(&format!(
        "SELECT conrelid, conkey::int[], confrelid, confkey::int[] FROM pg_constraint
         WHERE contype = 'f' AND conparentid = 0 AND {condition} ORDER BY oid"
    ));
    rows.into_iter().filter_map(move |row| {
        let (relation, target) = (row[0].oid()?, row[2].oid()?);
        Some(Link::new(
            relation,
            &numbers(&row[1]),
            target,
            &numbers(&row[3]),
            false,
        ))
    })
}

impl Links {
    /// All of them. Work on one table takes [`Links::of`], whose cost is that table's alone.
    pub fn read() -> Self {
        Self::new(foreign_keys("true"), |notes| notes.list(None))
    }

    /// Those that `table` is at either end of.
    pub fn of(table: Oid) -> Self {
        // pg_constraint has no index on the referenced table, but a foreign key depends on both.
        let depends_on_table = format!(
            "oid = ANY (ARRAY(SELECT objid FROM pg_depend WHERE classid = 'pg_constraint'::regclass
                              AND refclassid = 'pg_class'::regclass AND refobjid = '{}'))",
            table.to_u32()
        );
        Self::new(foreign_keys(&depends_on_table), |notes| {
            notes.mentioning(table)
        })
    }

    /// Those that lead from one of `tables`.
    pub fn leaving(tables: &[Oid]) -> Self {
        let oids: Vec<String> = tables.iter().map(|oid| oid.to_u32().to_string()).collect();
        let is_on_tables = format!("conrelid = ANY ('{{{}}}')", oids.join(","));
        Self::new(foreign_keys(&is_on_tables), |notes| {
            tables
                .iter()
                .flat_map(|&table| notes.list(Some(table)))
                .collect()
        })
    }

    fn new(
        foreign_keys: impl Iterator<Item = Link>,
        read_notes: impl FnOnce(Notes) -> Vec<Note>,
    ) -> Self {
        let notes = Notes::open(Lock::Read).map_or_else(Vec::new, read_notes);
        // A note outlives its columns.
        let declared = (notes.iter().filter(|note| note.remark == Remark::Link))
            .filter_map(Link::of_note)
            .filter(Link::exists);
        let mut known = FxHashSet::default();
        let links: Vec<Link> = (foreign_keys.chain(declared))
            .filter(|link| known.insert((link.relation, link.columns.clone(), link.domain.clone())))
            .collect();
        let mut by_table = FxHashMap::<Oid, Vec<usize>>::default();
        for (position, link) in links.iter().enumerate() {
            by_table.entry(link.relation).or_default().push(position);
            if link.domain.table != link.relation {
                by_table
                    .entry(link.domain.table)
                    .or_default()
                    .push(position);
            }
        }
        Self { links, by_table }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        self.links.iter()
    }

    /// Those that a table is at either end of.
    pub fn touching(&self, table: Oid) -> impl Iterator<Item = &Link> {
        let positions = self.by_table.get(&table).into_iter().flatten();
        positions.map(|&position| &self.links[position])
    }

    /// The table's keys that a training by `user` gives classes. `columns` are those that it was
    /// limited to, and `earlier` its last model, whose links were permitted once.
    pub fn ends_of(
        &self,
        table: Oid,
        user: Oid,
        columns: Option<&[Attno]>,
        earlier: Option<&Record>,
    ) -> Vec<End> {
        let mut ends = Vec::new();
        for link in self.touching(table).filter(|link| link.flaw().is_none()) {
            for (_, end) in link.ends().into_iter().filter(|(own, _)| *own == table) {
                let was_learned = || {
                    earlier.is_some_and(|record| {
                        record
                            .key_classes(&end.columns, end.domain.table, &end.domain.columns)
                            .next()
                            .is_some()
                    })
                };
                let is_modelled = columns.is_none_or(|columns| {
                    end.columns.iter().all(|column| columns.contains(column))
                });
                if is_modelled && !ends.contains(&end) && (link.is_permitted(user) || was_learned())
                {
                    ends.push(end);
                }
            }
        }
        ends.truncate(MAX_ENDS);
        ends
    }
}
