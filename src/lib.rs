//! The PostgreSQL extension. The method itself is in the `code-model` crate, and what its models
//! say about a query in `code-estimate`.
//!
//! Data flows one way, and so do imports: `scripts/imports.py` lists the modules in their order.
//! Only `pg` touches PostgreSQL's own structures.

mod advisor;
mod autopilot;
mod cache;
mod catalog;
mod citus;
mod clauses;
mod columns;
mod drift;
mod error;
mod fresh;
mod functions;
mod guard;
mod inspect;
mod links;
mod pg;
mod planner;
mod preload;
mod ration;
mod settings;
mod training;

use pgrx::pg_guard;

pgrx::pg_module_magic!(name, version);
pgrx::extension_sql_file!("../sql/code.sql", name = "code");

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    settings::define();
    let handlers = pg::hooks::Handlers {
        planner: planner::HANDLERS,
        invalidated: |relation| {
            cache::invalidate(relation);
            guard::choices::invalidate(relation);
        },
        analyzed: drift::note_analyze,
        dropping: catalog::clean_up,
    };
    pg::hooks::install(handlers, guard::HANDLERS);
    pg::session::reserve_settings(c"code");
    pg::session::ask_for_query_ids();
    if pg::session::is_preloading() {
        preload::note_shared_preload();
        guard::reserve_memory();
        autopilot::register();
        // This asks the processor for its instructions, which is slow in a virtual machine.
        // Backends inherit the answer.
        drop(code_model::Estimator::default());
    }
}
