//! One copy of each model for all backends.
//!
//! A library that is not in `shared_preload_libraries` gets no shared memory of its own, so the
//! copy is a file that every backend maps. It is only a cache: whoever misses it writes it from the
//! catalog. It holds column values, so it lies inside its database's directory, which DROP DATABASE
//! removes whether or not this library is loaded, in a folder whose name makes backups skip it.

use std::io::Write;
use std::path::PathBuf;

use pgrx::{PgXactCallbackEvent, register_xact_callback};

use crate::pg::mapping::{self, Mmap};
use crate::pg::sys_scan::Version;
use crate::pg::{Oid, session};

fn directory() -> PathBuf {
    session::database_directory().join("pgsql_tmp")
}

const PREFIX: &str = "code.";

/// Files are not synced, so those from before the server's start may be torn, and are never read.
fn relation_prefix(relation: Oid) -> String {
    format!("{PREFIX}{}.{}.", session::server_start(), relation.to_u32())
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
    directory().join(name)
}

pub fn exists(relation: Oid, version: Version) -> bool {
    path(&name(relation, version)).exists()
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

/// Removes the files of this database's relations that have no model any more.
pub fn remove_all_but(relations: &[Oid]) {
    let kept: Vec<String> = relations
        .iter()
        .map(|&relation| relation_prefix(relation))
        .collect();
    remove(|file| !kept.iter().any(|kept| file.starts_with(kept)));
}

/// Also removes the files from before the server's start. One that cannot be removed now goes later.
fn remove(is_unwanted: impl Fn(&str) -> bool) {
    let current = format!("{PREFIX}{}.", session::server_start());
    let is_unwanted =
        |name: &str| name.starts_with(PREFIX) && (!name.starts_with(&current) || is_unwanted(name));
    for file in std::fs::read_dir(directory())
        .into_iter()
        .flatten()
        .flatten()
    {
        if file.file_name().to_str().is_some_and(is_unwanted) {
            let _ = std::fs::remove_file(file.path());
        }
    }
}

/// A small file that goes with a model's, and that any backend may replace.
pub struct Companion(PathBuf);

impl Companion {
    pub fn new(relation: Oid, version: Version, suffix: &str) -> Self {
        Self(path(&format!("{}.{suffix}", name(relation, version))))
    }

    pub fn read(&self) -> Option<Vec<u8>> {
        std::fs::read(&self.0).ok()
    }

    /// Readers see the old content or the new. A failure only costs them work.
    pub fn write(&self, content: &[u8]) {
        let draft = self.0.with_added_extension(std::process::id().to_string());
        let written = mapping::create(&draft).and_then(|mut file| file.write_all(content));
        if written
            .and_then(|()| std::fs::rename(&draft, &self.0))
            .is_err()
        {
            let _ = std::fs::remove_file(&draft);
        }
    }
}
