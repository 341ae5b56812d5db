//! Hooks and callbacks. Each is chained, and inert for a relation without a model.
//!
//! A hook's own frame has nothing to drop, so an error in an earlier hook jumps through it
//! unchanged. Only our part runs under [`guard`].

use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};

use super::errors::guard;
use super::expr::NodeId;
use super::neighbours::{self, Neighbours};
use super::plan_cache::{self, Prepared};
use super::planner::{
    self, Counts, Ending, Join, Paths, Planned, Rel, Root, StatisticsRead, UpperStep,
};
use super::{compat, execution, hedge, list};

/// What the extension does at each step of planning, in the order of those steps.
pub struct PlannerHandlers {
    /// A statement is about to be planned. The result goes to `has_open_parameters`. Neither of the
    /// two may call PostgreSQL, since every statement passes through them.
    pub planning_begins: fn() -> u64,
    pub table_opened: fn(Rel, Oid),
    /// Core is about to size a table. Called only if no other extension's path hook runs before
    /// ours.
    pub sizing_begins: fn(StatisticsRead),
    /// Called if no other extension has statistics for the column.
    pub distinct_values: fn(StatisticsRead) -> Option<Counts>,
    /// Core has built a relation's paths. The hooks of extensions that were loaded earlier run
    /// next.
    pub scans_built: fn(&mut Paths),
    /// Whether `join_built` has anything to do in this query level. It may not call PostgreSQL.
    pub sizes_joins: fn(Root) -> bool,
    /// Core has built one way's paths for a join. Returns whether it had them built again, in which
    /// case the earlier extensions' hooks have already run.
    pub join_built: fn(&mut Join) -> bool,
    /// Core has built the paths of a step that follows a query level's joins, and then its final ones.
    pub step_built: fn(UpperStep, &Paths),
    pub level_planned: fn(&Paths),
    /// Just before that, if the level stops early.
    pub stops_early: fn(Ending),
    /// Whether a model has met a parameter with no value, since `planning_begins` gave this number.
    pub has_open_parameters: fn(u64) -> bool,
    /// If so, and the plan cache is about to choose between this plan and custom ones.
    pub generic_plan_made: fn(u64, &Prepared, Planned),
}

/// What the extension does on each event.
pub struct Handlers {
    pub planner: PlannerHandlers,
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
    join_search: pg_sys::join_search_hook_type,
    upper_paths: pg_sys::create_upper_paths_hook_type,
    planner: pg_sys::planner_hook_type,
    object_access: pg_sys::object_access_hook_type,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

fn installed() -> &'static Installed {
    INSTALLED.get().expect("hooks are set after this is")
}

pub fn install(handlers: Handlers, of_guard: execution::GuardHandlers) {
    execution::install(of_guard);
    let none = Datum::null();
    // SAFETY: this runs once, while the library loads, and the library is never unloaded.
    unsafe {
        INSTALLED.get_or_init(|| Installed {
            handlers,
            relation_info: pg_sys::get_relation_info_hook,
            relation_stats: pg_sys::get_relation_stats_hook,
            pathlist: pg_sys::set_rel_pathlist_hook,
            join_pathlist: pg_sys::set_join_pathlist_hook,
            join_search: pg_sys::join_search_hook,
            upper_paths: pg_sys::create_upper_paths_hook,
            planner: pg_sys::planner_hook,
            object_access: pg_sys::object_access_hook,
        });
        let earlier = neighbours::Hooks::now();
        pg_sys::get_relation_info_hook = Some(relation_info);
        pg_sys::get_relation_stats_hook = Some(relation_stats);
        pg_sys::set_rel_pathlist_hook = Some(pathlist);
        pg_sys::set_join_pathlist_hook = Some(join_pathlist);
        pg_sys::join_search_hook = Some(join_search);
        pg_sys::create_upper_paths_hook = Some(upper_paths);
        pg_sys::planner_hook = Some(planner);
        pg_sys::object_access_hook = Some(object_access);
        neighbours::note_installed(earlier);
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
        pg_sys::CacheRegisterSyscacheCallback(
            SysCacheIdentifier::PROCOID as c_int,
            Some(function_changed),
            none,
        );
    }
    compat::install_explain_option();
    hedge::register();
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
        guard(|| (handlers.planner.table_opened)(Root::new(root).wrap(rel), relation));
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
    // SAFETY: the arguments are the planner's. Some callers leave `variable` uninitialised, so its
    // node is read as any bits, and never followed.
    unsafe {
        let read = StatisticsRead {
            root: Root::new(root),
            entry: NodeId::of(entry),
            number: column,
            asked_for: NodeId::of((&raw const (*variable).var).read_volatile()),
        };
        if neighbours::for_scans() < Neighbours::Outside {
            guard(|| (handlers.planner.sizing_begins)(read));
        }
        relation_stats.is_some_and(|previous| previous(root, entry, column, variable))
            || guard(|| {
                let counts = (handlers.planner.distinct_values)(read);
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
        guard(|| (handlers.planner.scans_built)(&mut Paths::new(Root::new(root), rel)));
        if let Some(previous) = pathlist {
            previous(root, rel, range_index, entry);
        }
        if Root::new(root).is_min_or_max() {
            guard(|| {
                if let Some(ending) = Ending::of_min_or_max(&mut Paths::new(Root::new(root), rel)) {
                    (handlers.planner.stops_early)(ending);
                }
            });
        }
    }
}

/// Before 17, core keeps a join that has a one-time filter from all extensions, since a foreign or
/// custom path would lose that filter. We add no such path. So where we are the only ones to be
/// called, core's flag for such filters is cleared during the search, in which nothing else reads
/// it.
unsafe extern "C-unwind" fn join_search(
    root: *mut pg_sys::PlannerInfo,
    levels: c_int,
    rels: *mut pg_sys::List,
) -> *mut pg_sys::RelOptInfo {
    unsafe extern "C-unwind" {
        // Without pgrx's wrappers, so that their errors pass through unchanged.
        fn standard_join_search(
            root: *mut pg_sys::PlannerInfo,
            levels: c_int,
            rels: *mut pg_sys::List,
        ) -> *mut pg_sys::RelOptInfo;
        fn geqo(
            root: *mut pg_sys::PlannerInfo,
            levels: c_int,
            rels: *mut pg_sys::List,
        ) -> *mut pg_sys::RelOptInfo;
    }
    let Installed {
        handlers,
        join_search,
        ..
    } = installed();
    // SAFETY: the arguments are core's, and this frame has nothing to drop. After an error the
    // planner's state is discarded. The choice of search mirrors `make_rel_from_joinlist`.
    unsafe {
        let has_filters = (*root).hasPseudoConstantQuals;
        if compat::HIDES_GATED_JOINS
            && has_filters
            && neighbours::for_joins() < Neighbours::Outside
            && (handlers.planner.sizes_joins)(Root::new(root))
            && !Root::new(root).rels().any(Rel::is_foreign)
        {
            (*root).hasPseudoConstantQuals = false;
        }
        let is_genetic = pg_sys::enable_geqo && levels >= pg_sys::geqo_threshold;
        let joined = join_search.unwrap_or(if is_genetic {
            geqo
        } else {
            standard_join_search
        })(root, levels, rels);
        (*root).hasPseudoConstantQuals |= has_filters;
        joined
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
    let installed = installed();
    // SAFETY: the arguments are core's, the list holds its clauses, and this frame has nothing to
    // drop.
    unsafe {
        let has_neighbour = neighbours::for_join_search() != Neighbours::None
            || neighbours::for_joins() == Neighbours::Outside;
        let was_rebuilt = guard(|| {
            let paths = Paths::new(Root::new(root), rel);
            (installed.handlers.planner.join_built)(&mut Join::new(
                paths,
                [outer, inner],
                join_type,
                &*extra,
                has_neighbour,
            ))
        });
        let Some(previous) = installed.join_pathlist.filter(|_| !was_rebuilt) else {
            return;
        };
        // See `join_search`: core would not have called the other extension for this join.
        let is_gated = list::pointers::<pg_sys::RestrictInfo>((*extra).restrictlist)
            .any(|clause| (*clause).pseudoconstant);
        if !(compat::HIDES_GATED_JOINS && is_gated) {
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
        let built =
            |step| (handlers.planner.step_built)(step, &Paths::new(Root::new(root), output));
        guard(|| match stage {
            pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG => built(UpperStep::GroupBy),
            pg_sys::UpperRelationKind::UPPERREL_WINDOW => built(UpperStep::Window),
            pg_sys::UpperRelationKind::UPPERREL_DISTINCT => built(UpperStep::Distinct),
            pg_sys::UpperRelationKind::UPPERREL_SETOP => built(UpperStep::SetOperation),
            pg_sys::UpperRelationKind::UPPERREL_FINAL => {
                let mut paths = Paths::new(Root::new(root), output);
                if let Some(ending) = Ending::of_level(&mut paths, input, &*extra.cast()) {
                    (handlers.planner.stops_early)(ending);
                }
                (handlers.planner.level_planned)(&paths);
            }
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
        plan_cache::lift_outdated_vetoes();
        let mark = (handlers.planner.planning_begins)();
        let planned = execution::plan(query, text, options, values, || {
            planner.unwrap_or(standard_planner)(query, text, options, values)
        });
        if values.is_null() && (handlers.planner.has_open_parameters)(mark) {
            guard(|| {
                if let Some(prepared) = Prepared::awaiting_choice(text) {
                    (handlers.planner.generic_plan_made)(mark, &prepared, Planned::new(planned));
                }
            });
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
    plan_cache::note_invalidation();
    // SAFETY: this frame has nothing to drop.
    unsafe { guard(|| (installed().handlers.invalidated)(super::types::valid(relation))) }
}

unsafe extern "C-unwind" fn function_changed(_argument: Datum, _cache: c_int, _hash: u32) {
    plan_cache::note_invalidation();
}

unsafe extern "C-unwind" fn enum_changed(_argument: Datum, _cache: c_int, _hash: u32) {
    // SAFETY: this frame has nothing to drop.
    unsafe { guard(|| (installed().handlers.invalidated)(None)) }
}

unsafe extern "C-unwind" fn statistics_changed(_argument: Datum, _cache: c_int, _hash: u32) {
    // SAFETY: this frame has nothing to drop.
    unsafe { guard(installed().handlers.analyzed) }
}
