//! The PostgreSQL extension. The method itself is in the `code-model` crate, and what its models
//! say about a query in `code-estimate`.
//!
//! Data flows one way, and so do imports: `scripts/imports.py` lists the modules in their order.
//! Only `pg` touches PostgreSQL's own structures.

mod advisor;
mod autopilot;
mod cache;
mod catalog;
mod clauses;
mod columns;
mod drift;
mod error;
mod functions;
mod inspect;
mod links;
mod pg;
mod planner;
mod preload;
mod settings;
mod training;

use pgrx::pg_guard;

pgrx::pg_module_magic!(name, version);
pgrx::extension_sql_file!("../sql/code.sql", name = "code");

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    settings::define();
    pg::hooks::install(pg::hooks::Handlers {
        planner: planner::HANDLERS,
        invalidated: cache::invalidate,
        analyzed: drift::note_analyze,
        dropping: catalog::clean_up,
    });
    if pg::session::is_preloading() {
        preload::note_shared_preload();
        autopilot::register();
        // This asks the processor for its instructions, which is slow in a virtual machine.
        // Backends inherit the answer.
        drop(code_model::Estimator::default());
    }
}
