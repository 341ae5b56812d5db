//! The planner hooks. This is the only code that writes to core.

mod alternatives;
mod generic;
mod groups;
mod indexes;
mod intersections;
mod joins;
mod limits;
mod merges;
mod postponement;
mod probes;
mod scans;
mod steps;
mod tables;

use super::statement;
use crate::pg::hooks::PlannerHandlers;
use crate::pg::planner::Paths;

pub const HANDLERS: PlannerHandlers = PlannerHandlers {
    planning_begins: statement::last_number,
    table_opened: tables::table_opened,
    sizing_begins: postponement::begin,
    distinct_values: groups::distinct_values,
    scans_built: tables::scans_built,
    sizes_joins: joins::sizes_joins,
    join_built: joins::join_built,
    step_built: steps::built,
    stops_early: limits::choose,
    level_planned,
    has_open_parameters: statement::has_open_parameters,
    generic_plan_made: generic::judge,
};

fn level_planned(paths: &Paths) {
    alternatives::count_loops(paths);
    joins::record_chosen(paths);
}
