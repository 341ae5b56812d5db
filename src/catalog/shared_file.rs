//! One copy of each model for all backends.
//!
//! A library that is not in `shared_preload_libraries` gets no shared memory of its own, so the
//! copy is a file that every backend maps. It lies among the temporary files, which backups skip
//! and a restart removes. It is only a cache: whoever misses it writes it from the catalog.

use std::io::Write;
use std::path::PathBuf;

use pgrx::{PgXactCallbackEvent, register_xact_callback};

use crate::pg::mapping::{self, Mmap};
use crate::pg::sys_scan::Version;
use crate::pg::{Oid, session};

/// Relative to the data directory, where a backend runs.
const DIRECTORY: &str = "base/pgsql_tmp";

fn database_prefix(database: Oid) -> String {
    format!("pgsql_tmp_code.{}.", database.to_u32())
}

fn relation_prefix(relation: Oid) -> String {
    format!(
        "{}{}.",
        database_prefix(session::database()),
        relation.to_u32()
    )
}

fn name(relation: Oid, version: Version) -> String {
    format!(
        "{}{}.{}",
        relation_prefix(relation),
        version.xmin,
        version.position
    )
}

fn path(name: &str) -> PathBuf {
    [DIRECTORY, name].iter().collect()
}

pub fn map(relation: Oid, version: Version) -> Option<Mmap> {
    mapping::map_immutable(&path(&name(relation, version))).ok()
}

/// Writes a committed model that has been checked, in place of the relation's older ones.
pub fn publish(relation: Oid, version: Version, model: &[u8]) -> Option<Mmap> {
    let name = name(relation, version);
    let (draft, published) = (path(&format!("{name}.{}", std::process::id())), path(&name));
    let written = mapping::create(&draft).and_then(|mut file| file.write_all(model));
    // A link fails if another backend was first, so that both end up with the same file.
    let _ = written.and_then(|()| std::fs::hard_link(&draft, &published));
    let _ = std::fs::remove_file(&draft);
    let prefix = relation_prefix(relation);
    remove(|file| file.starts_with(&prefix) && !file.starts_with(&name));
    map(relation, version)
}

/// The memory is freed once every backend has let go of its mapping.
pub fn remove_at_commit(relation: Oid) {
    let prefix = relation_prefix(relation);
    register_xact_callback(PgXactCallbackEvent::Commit, move || {
        remove(|file| file.starts_with(&prefix));
    });
}

pub fn remove_database(database: Oid) {
    let prefix = database_prefix(database);
    remove(|file| file.starts_with(&prefix));
}

/// Removes the files of this database's relations that have no model any more.
pub fn remove_all_but(relations: &[Oid]) {
    let prefix = database_prefix(session::database());
    let kept: Vec<String> = relations
        .iter()
        .map(|&relation| relation_prefix(relation))
        .collect();
    remove(|file| file.starts_with(&prefix) && !kept.iter().any(|kept| file.starts_with(kept)));
}

/// A file that cannot be removed now goes at the next restart.
fn remove(is_unwanted: impl Fn(&str) -> bool) {
    for file in std::fs::read_dir(DIRECTORY).into_iter().flatten().flatten() {
        if file.file_name().to_str().is_some_and(&is_unwanted) {
            let _ = std::fs::remove_file(file.path());
        }
    }
}
