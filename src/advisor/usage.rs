//! The evidence that queries use a table's columns. Correcting an estimate that nobody asks for
//! gains nothing.

use rustc_hash::{FxHashMap, FxHashSet};

use super::statements::Statement;
use crate::pg::value::Value;
use crate::pg::{Oid, inheritance, relation, spi};
use crate::{cache, drift};

/// The columns of each index and foreign key. A unique column finds its row with no estimate, and
/// nearly every table has one, so its index is no evidence.
const KEYS: &str = "
    SELECT relation, ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = relation AND attnum = ANY (numbers))
    FROM (SELECT indrelid, (indkey::int2[])[0 : indnkeyatts - 1] FROM pg_index WHERE indnkeyatts > 1 OR NOT indisunique
          UNION ALL SELECT conrelid, conkey FROM pg_constraint WHERE contype = 'f') AS keys (relation, numbers)";

/// How sure it is that queries use two columns together. Later variants are surer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    None,
    OneIsUsed,
    EachIsUsed,
    InOneKey,
    InOneStatement,
}

type Names = FxHashSet<String>;

/// What is known of a whole database.
pub struct Workload {
    keys: FxHashMap<Oid, Vec<Names>>,
    statements: Vec<Statement>,
}

/// What is known of one table, with its partitions or children. By default that is nothing.
#[derive(Default)]
pub struct Usage<'a> {
    keys: Vec<&'a Names>,
    /// For each statement that reads the table, the words in its conditions.
    conditions: Vec<&'a Names>,
    /// The columns that plans have asked its model about, since they drifted.
    wanted: Names,
}

impl Workload {
    pub fn read(statements: Vec<Statement>) -> Self {
        let mut keys = FxHashMap::<Oid, Vec<Names>>::default();
        for row in spi::select_in_catalog(KEYS) {
            if let (Some(table), Some(columns)) = (row[0].oid(), row[1].array()) {
                let names = columns.iter().filter_map(Value::text).map(str::to_owned);
                keys.entry(table).or_default().push(names.collect());
            }
        }
        Self { keys, statements }
    }

    pub fn of_table(&self, table: Oid) -> Usage<'_> {
        let members = inheritance::with_descendants(table);
        let names: Names = members.iter().copied().filter_map(relation::name).collect();
        Usage {
            keys: (members.iter())
                .filter_map(|member| self.keys.get(member))
                .flatten()
                .collect(),
            conditions: (self.statements.iter())
                .filter(|statement| !statement.in_sources.is_disjoint(&names))
                .map(|statement| &statement.in_conditions)
                .collect(),
            wanted: wanted_columns(table),
        }
    }
}

fn wanted_columns(table: Oid) -> Names {
    let Some(binding) = cache::binding(table) else {
        return Names::default();
    };
    (binding.loaded.attributes())
        .filter(|&(column, _)| drift::is_wanted(&binding.loaded, column))
        .map(|(_, modelled)| modelled.attribute.name())
        .collect()
}

impl Usage<'_> {
    pub fn evidence(&self, pair: [&str; 2]) -> Evidence {
        let has_both = |names: &&Names| pair.iter().all(|&column| names.contains(column));
        if self.conditions.iter().any(has_both) {
            return Evidence::InOneStatement;
        }
        if self.keys.iter().any(has_both) {
            return Evidence::InOneKey;
        }
        match pair.map(|column| self.is_used(column)) {
            [true, true] => Evidence::EachIsUsed,
            [false, false] => Evidence::None,
            _ => Evidence::OneIsUsed,
        }
    }

    fn is_used(&self, column: &str) -> bool {
        let mut mentions = self.keys.iter().chain(&self.conditions);
        self.wanted.contains(column) || mentions.any(|names| names.contains(column))
    }
}
