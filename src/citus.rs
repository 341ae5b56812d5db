//! Where Citus keeps a table's shards, and running SQL on the nodes that hold them.
//!
//! The SQL runs as the current user, on connections of its own, so it commits by itself.

use crate::pg::value::Value;
use crate::pg::{Oid, relation, spi, text};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Node {
    host: String,
    port: i64,
}

/// One copy of a shard. A reference table has one shard, with a copy on each node.
#[derive(Debug, Clone)]
pub struct Placement {
    pub shard: i64,
    /// Quoted, with its schema.
    pub name: String,
    pub node: Node,
    /// The same for the shards that hold the same keys of co-located tables.
    keys: String,
    is_reference: bool,
}

/// A statement that gives one value.
pub struct Command<'a> {
    pub node: &'a Node,
    pub sql: String,
}

impl std::fmt::Display for Node {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{}:{}", self.host, self.port)
    }
}

impl Placement {
    pub fn literal(&self) -> String {
        text::quote_literal(&self.name)
    }

    /// Whether Citus joins it with `other` on their node.
    pub fn is_joined_with(&self, other: &Self) -> bool {
        self.node == other.node && (other.is_reference || self.keys == other.keys)
    }
}

impl std::fmt::Display for Placement {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "shard {} on {}", self.name, self.node)
    }
}

pub fn is_installed() -> bool {
    relation::find("pg_catalog", "pg_dist_partition").is_some()
}

/// In the order of their shards. There are none unless Citus manages the table.
pub fn placements(table: Oid) -> Vec<Placement> {
    if !is_installed() {
        return Vec::new();
    }
    // shard_name leaves the schema out if that is public.
    let sql = format!(
        "SELECT s.shardid, format('%s.%I', c.relnamespace::regnamespace, parts[cardinality(parts)]),
                n.nodename, n.nodeport, concat(t.colocationid, ' ', s.shardminvalue), t.repmodel = 't'
         FROM pg_dist_partition t JOIN pg_class c ON c.oid = t.logicalrelid
         JOIN pg_dist_shard s USING (logicalrelid) JOIN pg_dist_placement p USING (shardid)
         JOIN pg_dist_node n USING (groupid), parse_ident(shard_name(c.oid, s.shardid)) AS parts
         WHERE c.oid = {} AND n.isactive AND n.noderole = 'primary'
         ORDER BY s.shardid, n.nodeid",
        table.to_u32()
    );
    let placement = |row: Vec<Value>| {
        Some(Placement {
            shard: row[0].int()?,
            name: row[1].text()?.to_owned(),
            node: Node {
                host: row[2].text()?.to_owned(),
                port: row[3].int()?,
            },
            keys: row[4].text()?.to_owned(),
            is_reference: row[5].bool()?,
        })
    };
    spi::select_in_catalog(&sql)
        .into_iter()
        .filter_map(placement)
        .collect()
}

/// Each command's value or error, in their order. The nodes work at the same time, and each on one
/// command at a time, since a training may take all the memory that it is allowed.
pub fn run(commands: &[Command]) -> Vec<Result<String, String>> {
    let mut results = vec![Err(String::new()); commands.len()];
    let mut waiting = Vec::from_iter(0..commands.len());
    while !waiting.is_empty() {
        let mut round: Vec<usize> = Vec::new();
        waiting.retain(|&next| {
            let is_busy = round
                .iter()
                .any(|&own| commands[own].node == commands[next].node);
            round.extend((!is_busy).then_some(next));
            is_busy
        });
        let list = |item: fn(&Command) -> String| {
            Vec::from_iter(round.iter().map(|&own| item(&commands[own]))).join(", ")
        };
        let rows = spi::select_in_catalog(&format!(
            "SELECT success, result FROM master_run_on_worker(ARRAY[{}], ARRAY[{}], ARRAY[{}], true)",
            list(|command| text::quote_literal(&command.node.host)),
            list(|command| command.node.port.to_string()),
            list(|command| text::quote_literal(&command.sql)),
        ));
        for (&own, row) in round.iter().zip(rows) {
            let text = row[1].text().unwrap_or_default().to_owned();
            results[own] = if row[0].bool() == Some(true) {
                Ok(text)
            } else {
                Err(text)
            };
        }
    }
    results
}
