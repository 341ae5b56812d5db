//! One copy of each model for all backends.
//!
//! A library that is not in `shared_preload_libraries` gets no shared memory of its own, so the
//! copy is a file that every backend maps. It is only a cache: whoever finds it missing or damaged
//! writes it from the catalog. It holds column values, so it lies inside its database's directory,
//! which DROP DATABASE removes whether or not this library is loaded, in a folder whose name makes
//! backups skip it.
//!
//! A relation's files keep their names from one model to the next, so they are replaced and removed
//! without listing the folder. A [trailer](super::trailer) says which model each belongs to.

use std::cell::Cell;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use pgrx::{PgXactCallbackEvent, register_xact_callback};
use rustc_hash::FxHashSet;

use super::seal::{self, Stamp};
use super::trailer::{self, Origin, Source};
use crate::error;
use crate::pg::mapping::{self, Mapping};
use crate::pg::sys_scan::Version;
use crate::pg::{Oid, session};
use crate::ration::{Rate, Ration};

const PREFIX: &str = "code.";
/// A file up to this size is summed in some microseconds, so its seal is not relied on.
const ALWAYS_SUMMED_BYTES: u64 = 128 << 10;
/// A look at a mapped file's times takes a tenth as long as a short plan. So a connection's
/// looks are rationed, and only a busy one uses the file without a look.
const LOOK_RATE: Rate = Rate {
    interval: 10_000,
    saved: 64,
};

/// The suffix of the [`Companion`] that lists the drifted columns that queries ask about.
pub const WANTED_SUFFIX: &str = "wanted";

/// The suffix of the [`Companion`] that holds the appended segments.
pub const SEGMENTS_SUFFIX: &str = "segments";

/// The suffix of the [`Companion`] that holds the verdict on one of a model's members.
pub fn verdict_suffix(member: Oid) -> String {
    format!("drift.{}", member.to_u32())
}

/// The suffix of the [`Companion`] that holds a model of a member's newest rows.
pub fn new_rows_suffix(member: Oid) -> String {
    format!("new.{}", member.to_u32())
}

fn directory() -> PathBuf {
    session::database_directory().join("pgsql_tmp")
}

/// Files are not synced, so those from before the server's start may be torn, and are never read.
fn current_prefix() -> String {
    format!("{PREFIX}{}.", session::server_start())
}

fn model_path(relation: Oid) -> PathBuf {
    directory().join(format!("{}{}", current_prefix(), relation.to_u32()))
}

/// Readers see the old file or the new. Returns the new one.
fn replace(path: &Path, content: &[u8], origin: Origin) -> std::io::Result<File> {
    let draft = path.with_added_extension(format!("draft{}", std::process::id()));
    let write = || {
        let mut file = mapping::create(&draft)?;
        file.write_all(content)?;
        file.write_all(&trailer::of(content, origin))?;
        std::fs::rename(&draft, path)?;
        Ok(file)
    };
    write().inspect_err(|_| _ = std::fs::remove_file(&draft))
}

/// A model's bytes, mapped from its file.
pub struct SharedModel {
    mapping: Mapping,
    path: PathBuf,
    origin: Origin,
    /// The file as it was when it was last found to be right.
    stamp: Cell<Stamp>,
    looks: Cell<Ration>,
}

impl SharedModel {
    /// `None` unless the relation's file holds this version of its model, undamaged.
    pub(super) fn map(origin: Origin) -> Option<Self> {
        Self::map_file(model_path(origin.relation), origin)
    }

    fn map_file(path: PathBuf, origin: Origin) -> Option<Self> {
        let file = File::open(&path).ok()?;
        let model = Self::of_file(&file, path, origin)?;
        // On a standby, the file of an earlier version is still there.
        if !trailer::names(&model.mapping, origin) {
            return None;
        }
        let stamp = model.stamp.get();
        if !model.is_right(stamp) {
            let path = model.path.display();
            error::log(format!(
                "file \"{path}\" is damaged, and is written again from the catalog"
            ));
            return None;
        }
        if stamp.length > ALWAYS_SUMMED_BYTES && !stamp.is_sealed() {
            seal::apply(&file);
        }
        Some(model)
    }

    /// Writes a committed model that has been checked, in place of whatever file the relation has.
    /// If several backends do so at once, all but the last soon find theirs replaced.
    pub(super) fn publish(origin: Origin, model: &[u8]) -> Option<Self> {
        Self::publish_file(model_path(origin.relation), origin, model)
    }

    fn publish_file(path: PathBuf, origin: Origin, model: &[u8]) -> Option<Self> {
        let file = replace(&path, model, origin).ok()?;
        seal::apply(&file);
        let model = Self::of_file(&file, path, origin)?;
        trailer::names(&model.mapping, origin).then_some(model)
    }

    fn of_file(file: &File, path: PathBuf, origin: Origin) -> Option<Self> {
        Some(Self {
            stamp: Cell::new(Stamp::of(&file.metadata().ok()?)),
            mapping: Mapping::of(file).ok()?,
            looks: Cell::default(),
            path,
            origin,
        })
    }

    fn is_right(&self, stamp: Stamp) -> bool {
        (stamp.length > ALWAYS_SUMMED_BYTES && stamp.is_sealed())
            || trailer::proves(&self.mapping, self.origin)
    }

    /// False once the file is damaged, removed or replaced. It must not be read then: a mapping
    /// shows every write to its file.
    pub fn is_intact(&self) -> bool {
        // Reading the trailer costs nothing, and shows at once a file that was cut or overwritten,
        // and a mapping that has turned to zeros.
        if !trailer::names(&self.mapping, self.origin) {
            return false;
        }
        let Some(left) = self.looks.get().after_turn(LOOK_RATE) else {
            return true;
        };
        self.looks.set(left);
        let Ok(metadata) = std::fs::metadata(&self.path) else {
            return false;
        };
        let (stamp, known) = (Stamp::of(&metadata), self.stamp.get());
        let is_same_file = stamp.inode == known.inode && stamp.length == known.length;
        let is_intact = stamp == known || (is_same_file && self.is_right(stamp));
        if is_intact {
            self.stamp.set(stamp);
        }
        is_intact
    }
}

impl std::ops::Deref for SharedModel {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        trailer::content(&self.mapping)
    }
}

/// The memory is freed once every backend has let go of its mapping.
pub(super) fn remove_model_at_commit(relation: Oid) {
    let model = model_path(relation);
    register_xact_callback(PgXactCallbackEvent::Commit, move || {
        let _ = std::fs::remove_file(&model);
    });
}

pub(super) fn remove_companions_at_commit(relation: Oid, members: Vec<Oid>) {
    let model = model_path(relation);
    register_xact_callback(PgXactCallbackEvent::Commit, move || {
        let of_member = |member| [verdict_suffix(member), new_rows_suffix(member)];
        for suffix in members
            .into_iter()
            .flat_map(of_member)
            .chain([WANTED_SUFFIX, SEGMENTS_SUFFIX].map(str::to_owned))
        {
            let _ = std::fs::remove_file(model.with_added_extension(suffix));
        }
    });
}

/// Removes the files of this database's relations that have no model any more, and those from
/// before the server's start. One that cannot be removed now goes later.
pub fn remove_all_but(relations: &[Oid]) {
    let kept: FxHashSet<u32> = relations.iter().map(|oid| oid.to_u32()).collect();
    let current = current_prefix();
    let relation_of = |name: &str| name.strip_prefix(&current)?.split('.').next()?.parse().ok();
    let is_unwanted = |name: &str| {
        name.starts_with(PREFIX) && !relation_of(name).is_some_and(|oid| kept.contains(&oid))
    };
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

/// A file that goes with a model's, and that any backend may replace.
pub struct Companion {
    path: PathBuf,
    origin: Origin,
}

impl Companion {
    pub fn new(relation: Oid, version: Version, suffix: &str) -> Self {
        Self {
            path: model_path(relation).with_added_extension(suffix),
            origin: Origin {
                relation,
                source: Source::Row(version),
            },
        }
    }

    /// `None` if it is missing, damaged, or of another model.
    pub fn read(&self) -> Option<Vec<u8>> {
        let file = std::fs::read(&self.path).ok()?;
        trailer::proves(&file, self.origin).then(|| trailer::content(&file).to_vec())
    }

    /// For one that holds models.
    pub fn map(&self) -> Option<SharedModel> {
        SharedModel::map_file(self.path.clone(), self.origin)
    }

    pub fn publish(&self, model: &[u8]) -> Option<SharedModel> {
        SharedModel::publish_file(self.path.clone(), self.origin, model)
    }

    /// A failure only costs the readers work.
    pub fn write(&self, content: &[u8]) {
        let _ = replace(&self.path, content, self.origin);
    }
}
