//! Hooks and callbacks. Each is chained, and inert for a relation without a model.
//!
//! A hook's own frame has nothing to drop, so an error in an earlier hook jumps through it
//! unchanged. Only our part runs under [`guard`].

use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, AttrNumber as Attno, Datum, Oid, SysCacheIdentifier};

use super::errors::guard;
use super::planner;
use super::planner::{EntryId, Rel, Root};
use crate::pg::planner::{AnyRel, Counts, Join, Planned, Unplanned};

/// What the extension does on each event.
pub struct Handlers {
    /// The planner has opened a table.
    pub relation_opened: fn(Rel, Oid),
    /// Core reads a table's statistics. Called only if no other extension's path hook runs before ours.
    pub statistics_read: fn(Root, EntryId),
    /// Core reads a column's statistics, and no other extension has any for it.
    pub distinct_values: fn(Root, EntryId, Attno) -> Option<Counts>,
    /// Core has built one way's paths for a join. Returns whether it had them built again, in
    /// which case earlier hooks have already run.
    pub join_built: fn(Join) -> bool,
    /// Core has built the paths that group a query level's rows, and then its final ones.
    pub groups_built: fn(AnyRel),
    pub level_planned: fn(Root),
    /// A statement is planned with its parameters' values. It is known by the address of its
    /// text. Neither of these two may call PostgreSQL.
    pub planned_with_values: fn(usize, Planned),
    pub was_planned_with_values: fn(usize) -> bool,
    /// Such a statement now has a plan for any values.
    pub generic_plan_made: fn(&Unplanned, Planned),
    /// Core has built a relation's paths. Earlier hooks run after this.
    pub paths_built: fn(Rel),
    /// One relation's definition changed, or for `None` anything may have. Must not touch catalogs.
    pub invalidated: fn(Option<Oid>),
    /// Some table was analysed. Must not touch catalogs.
    pub analyzed: fn(),
    pub dropping: fn(Dropped),
}

pub enum Dropped {
    Relation(Oid),

    /// This extension.
    Extension,
}

struct Installed {
    handlers: Handlers,
    relation_info: pg_sys::get_relation_info_hook_type,
    relation_stats: pg_sys::get_relation_stats_hook_type,
    pathlist: pg_sys::set_rel_pathlist_hook_type,
    join_pathlist: pg_sys::set_join_pathlist_hook_type,
    upper_paths: pg_sys::create_upper_paths_hook_type,
    planner: pg_sys::planner_hook_type,
    object_access: pg_sys::object_access_hook_type,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

fn installed() -> &'static Installed {
    INSTALLED.get().expect("hooks are set after this is")
}

pub fn install(handlers: Handlers) {
    let none = Datum::null();
    // SAFETY: this runs once, while the library loads, and the library is never unloaded.
    unsafe {
        INSTALLED.get_or_init(|| Installed {
            handlers,
            relation_info: pg_sys::get_relation_info_hook,
            relation_stats: pg_sys::get_relation_stats_hook,
            pathlist: pg_sys::set_rel_pathlist_hook,
            join_pathlist: pg_sys::set_join_pathlist_hook,
            upper_paths: pg_sys::create_upper_paths_hook,
            planner: pg_sys::planner_hook,
            object_access: pg_sys::object_access_hook,
        });
        pg_sys::get_relation_info_hook = Some(relation_info);
        pg_sys::get_relation_stats_hook = Some(relation_stats);
        pg_sys::set_rel_pathlist_hook = Some(pathlist);
        pg_sys::set_join_pathlist_hook = Some(join_pathlist);
        pg_sys::create_upper_paths_hook = Some(upper_paths);
        pg_sys::planner_hook = Some(planner);
        pg_sys::object_access_hook = Some(object_access);
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), none);
        pg_sys::CacheRegisterSyscacheCallback(
            SysCacheIdentifier::ENUMOID as c_int,
            Some(enum_changed),
            none,
        );
        pg_sys::CacheRegisterSyscacheCallback(
            SysCacheIdentifier::STATRELATTINH as c_int,
            Some(statistics_changed),
            none,
        );
    }
    super::compat::install_explain_option();
}

unsafe extern "C-unwind" fn relation_info(
    root: *mut pg_sys::PlannerInfo,
    relation: Oid,
    is_parent: bool,
    rel: *mut pg_sys::RelOptInfo,
) {
    let Installed {
        handlers,
        relation_info,
        ..
    } = installed();
    // SAFETY: the arguments are the planner's.
    unsafe {
        if let Some(previous) = relation_info {
            previous(root, relation, is_parent, rel);
        }
        guard(|| (handlers.relation_opened)(Root::new(root).wrap(rel), relation));
    }
}

/// Only this hook runs after `baserestrictinfo` is filled and before rows are estimated.
unsafe extern "C-unwind" fn relation_stats(
    root: *mut pg_sys::PlannerInfo,
    entry: *mut pg_sys::RangeTblEntry,
    column: pg_sys::AttrNumber,
    variable: *mut pg_sys::VariableStatData,
) -> bool {
    let Installed {
        handlers,
        relation_stats,
        ..
    } = installed();
    // SAFETY: the arguments are the planner's. Some callers leave `variable` uninitialised.
    unsafe {
        let outermost = pg_sys::set_rel_pathlist_hook;
        if outermost.is_some_and(|hook| hook as *const () == pathlist as *const ()) {
            guard(|| (handlers.statistics_read)(Root::new(root), EntryId::of(entry)));
        }
        relation_stats.is_some_and(|previous| previous(root, entry, column, variable))
            || guard(|| {
                let counts =
                    (handlers.distinct_values)(Root::new(root), EntryId::of(entry), column);
                counts.is_some_and(|counts| {
                    planner::statistics::supply(&*entry, column, counts, &mut *variable)
                })
            })
    }
}

unsafe extern "C-unwind" fn pathlist(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    range_index: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    let Installed {
        handlers, pathlist, ..
    } = installed();
    // SAFETY: the arguments are the planner's.
    unsafe {
        guard(|| (handlers.paths_built)(Root::new(root).wrap(rel)));
        if let Some(previous) = pathlist {
            previous(root, rel, range_index, entry);
        }
    }
}

unsafe extern "C-unwind" fn join_pathlist(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    outer: *mut pg_sys::RelOptInfo,
    inner: *mut pg_sys::RelOptInfo,
    join_type: pg_sys::JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    let Installed {
        handlers,
        join_pathlist,
        ..
    } = installed();
    // SAFETY: the arguments are core's, and this frame has nothing to drop.
    unsafe {
        let was_rebuilt = guard(|| {
            (handlers.join_built)(Join::new(
                Root::new(root),
                [rel, outer, inner],
                join_type,
                &*extra,
            ))
        });
        if let Some(previous) = join_pathlist.filter(|_| !was_rebuilt) {
            previous(root, rel, outer, inner, join_type, extra);
        }
    }
}

unsafe extern "C-unwind" fn upper_paths(
    root: *mut pg_sys::PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut pg_sys::RelOptInfo,
    output: *mut pg_sys::RelOptInfo,
    extra: *mut c_void,
) {
    let Installed {
        handlers,
        upper_paths,
        ..
    } = installed();
    // SAFETY: the arguments are core's, and this frame has nothing to drop.
    unsafe {
        guard(|| match stage {
            pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG => {
                (handlers.groups_built)(AnyRel::new(Root::new(root), output))
            }
            pg_sys::UpperRelationKind::UPPERREL_FINAL => (handlers.level_planned)(Root::new(root)),
            _ => {}
        });
        if let Some(previous) = upper_paths {
            previous(root, stage, input, output, extra);
        }
    }
}

unsafe extern "C-unwind" fn planner(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    values: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    unsafe extern "C-unwind" {
        // Without pgrx's wrapper, so that its errors pass through unchanged.
        fn standard_planner(
            query: *mut pg_sys::Query,
            text: *const c_char,
            options: c_int,
            values: pg_sys::ParamListInfo,
        ) -> *mut pg_sys::PlannedStmt;
    }
    let Installed {
        handlers, planner, ..
    } = installed();
    // SAFETY: the arguments are core's, and this frame has nothing to drop.
    unsafe {
        let may_choose =
            pg_sys::plan_cache_mode == pg_sys::PlanCacheMode::PLAN_CACHE_MODE_AUTO as c_int;
        let is_generic =
            values.is_null() && may_choose && (handlers.was_planned_with_values)(text.addr());
        let unplanned = is_generic.then(|| guard(|| Unplanned::copy(query, text, options)));
        let planned = planner.unwrap_or(standard_planner)(query, text, options, values);
        if let Some(unplanned) = &unplanned {
            guard(|| (handlers.generic_plan_made)(unplanned, Planned(planned)));
        } else if values.as_ref().is_some_and(|values| values.numParams > 0) {
            (handlers.planned_with_values)(text.addr(), Planned(planned));
        }
        planned
    }
}

unsafe extern "C-unwind" fn object_access(
    access: pg_sys::ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    argument: *mut c_void,
) {
    let Installed {
        handlers,
        object_access,
        ..
    } = installed();
    // SAFETY: the arguments are passed on as they came.
    unsafe {
        if let Some(previous) = object_access {
            previous(access, class, object, part, argument);
        }
        if access == pg_sys::ObjectAccessType::OAT_DROP && part == 0 {
            guard(|| match class {
                pg_sys::RelationRelationId => (handlers.dropping)(Dropped::Relation(object)),

                pg_sys::ExtensionRelationId
                    if object == pg_sys::get_extension_oid(c"code".as_ptr(), true) =>
                {
                    (handlers.dropping)(Dropped::Extension);
                }
                _ => {}
            });
        }
    }
}

unsafe extern "C-unwind" fn relation_changed(_argument: Datum, relation: Oid) {
    // SAFETY: this frame has nothing to drop.
    unsafe { guard(|| (installed().handlers.invalidated)(super::types::valid(relation))) }
}

unsafe extern "C-unwind" fn enum_changed(_argument: Datum, _cache: c_int, _hash: u32) {
    // SAFETY: this frame has nothing to drop.
    unsafe { guard(|| (installed().handlers.invalidated)(None)) }
}

unsafe extern "C-unwind" fn statistics_changed(_argument: Datum, _cache: c_int, _hash: u32) {
    // SAFETY: this frame has nothing to drop.
    unsafe { guard(installed().handlers.analyzed) }
}
