//! The PostgreSQL extension. The method itself is in the `code-model` crate.
//!
//! Training: `functions` → `training` → `catalog`. Planning: `catalog` → `cache` → `planner`.
//! Only `pg` touches PostgreSQL's own structures.

mod cache;
mod catalog;
mod column;
mod error;
mod freshness;
mod functions;
mod pg;
mod planner;
mod preload;
mod settings;
mod training;
mod worker;

use pgrx::pg_guard;

pgrx::pg_module_magic!(name, version);
pgrx::extension_sql_file!("../sql/code.sql", name = "code");

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    settings::define();
    pg::hooks::install(pg::hooks::Handlers {
        relation_opened: planner::relation_opened,
        statistics_read: planner::statistics_read,
        paths_built: planner::paths_built,
        invalidated: cache::invalidate,
        analyzed: cache::note_analyze,
        dropping: catalog::clean_up,
    });
    if pg::session::is_preloading() {
        preload::note_shared_preload();
        worker::register();
    }
}
