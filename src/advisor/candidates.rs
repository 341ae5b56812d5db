//! The tables of a database that could have a model.

use rustc_hash::FxHashSet;

use crate::catalog::Catalog;
use crate::error;
use crate::error::UNDEFINED_SCHEMA;
use crate::inspect::shards::Shards;
use crate::links::{Link, Links};
use crate::pg::relation::{Lock, Relation};
use crate::pg::value::Value;
use crate::pg::{Oid, inheritance, relation, security, spi};

/// A partition or child is served by its parent's model. Scans are counted on its indexes too.
const TABLES: &str = "
    WITH scans AS (
        SELECT coalesce(pg_partition_root(c.oid)::oid, c.oid) AS root,
               sum(pg_stat_get_numscans(coalesce(x.indexrelid, c.oid)) + pg_stat_get_numscans(c.oid)) AS scans
        FROM pg_class c LEFT JOIN pg_index x ON x.indrelid = c.oid WHERE c.relkind IN ('r', 'm') GROUP BY 1)
    SELECT c.oid, n.nspname::text, coalesce(s.scans, 0)::float8, has_schema_privilege(n.oid, 'USAGE'),
           EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid)
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace LEFT JOIN scans s ON s.root = c.oid
    WHERE c.relkind IN ('r', 'p', 'm') AND NOT pg_is_other_temp_schema(n.oid)
      AND n.nspname NOT IN ('pg_catalog', 'information_schema', 'code_catalog')
    ORDER BY c.oid";

pub struct Candidate {
    pub relation: Oid,
    pub schema: String,
    pub scans: f64,
    /// The current user may use its schema.
    pub is_visible: bool,
    pub has_parent: bool,
}

pub fn all() -> Vec<Candidate> {
    let candidate = |row: Vec<Value>| {
        Some(Candidate {
            relation: row[0].oid()?,
            schema: row[1].text()?.to_owned(),
            scans: row[2].float()?,
            is_visible: row[3].bool()?,
            has_parent: row[4].bool()?,
        })
    };
    spi::select_in_catalog(TABLES)
        .into_iter()
        .filter_map(candidate)
        .collect()
}

/// As the planner sees it, with its partitions. A table that is locked counts as its statistics say.
pub fn rows_of(relation: Oid) -> f64 {
    let rows = |oid| match Relation::peek(oid, Lock::Read).map(|table| table.size()) {
        Some(size) if size.pages == 0 => 0.0,
        Some(size) => size.rows,
        None => relation::counted_rows(oid),
    };
    inheritance::with_descendants(relation)
        .into_iter()
        .map(rows)
        .sum()
}

/// `large`, and then the tables that are linked to one of those.
pub fn with_linked(large: Vec<Oid>, links: &Links) -> Vec<Oid> {
    let mut known: FxHashSet<Oid> = large.iter().copied().collect();
    let is_large =
        |link: &&Link| known.contains(&link.relation) || known.contains(&link.domain.table);
    let ends: Vec<Oid> = links
        .iter()
        .filter(is_large)
        .flat_map(|link| [link.relation, link.domain.table])
        .collect();
    large
        .into_iter()
        .chain(ends.into_iter().filter(|&table| known.insert(table)))
        .collect()
}

/// What `code_train_all` trains.
pub fn to_train(schemas: Option<&[&str]>, min_rows: f64) -> Vec<Oid> {
    let (catalog, mut candidates) = (Catalog::installed(Lock::Read), all());
    if let Some(missing) = schemas
        .into_iter()
        .flatten()
        .find(|schema| !relation::has_schema(schema))
    {
        error::raise(
            UNDEFINED_SCHEMA,
            format!("schema \"{missing}\" does not exist"),
            "Write each name as it is stored, with no identifier quotes.",
        );
    }
    candidates.retain(|own| {
        security::may_maintain(own.relation)
            && (!own.has_parent || catalog.record(own.relation).is_some())
    });
    let is_large = |own: &&Candidate| {
        schemas.is_none_or(|schemas| schemas.contains(&&*own.schema))
            && Shards::of(own.relation)
                .map_or_else(|| rows_of(own.relation), |shards| shards.rows())
                >= min_rows
    };
    let mut tables = with_linked(
        candidates
            .iter()
            .filter(is_large)
            .map(|own| own.relation)
            .collect(),
        &Links::read(),
    );
    let allowed: FxHashSet<Oid> = candidates.iter().map(|own| own.relation).collect();
    tables.retain(|table| allowed.contains(table));
    tables
}
