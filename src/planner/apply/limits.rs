//! Costs a plan that stops early by where its rows lie.
//!
//! Core costs `LIMIT k` as the path's startup cost plus k ÷ rows of the rest, as if the matches
//! were spread evenly. We move the startup cost so that this sum is the cost of the expected walk.

use code_estimate::tuning::{CHEAP_SORT, MAX_CAUTION, NARROW_RIVAL, NOTABLE_COST, WASTED_ROW};
use code_estimate::{Guess, Relation, Walk, WalkQuestion};

use crate::pg::planner::{
    AnyRel, IndexPath, JoinMethod, PartitionOrder, Path, PathKind, Paths, Rel, Root, WantedRows,
};
use crate::pg::session;
use crate::planner::decision::{Decision, WalkDecision};
use crate::planner::describe::order;
use crate::planner::level::{Level, WalkKey};

/// How many rows are wanted of a relation.
#[derive(Clone, Copy)]
struct Demand {
    wanted: WantedRows,
    /// The share of each path's run that core will charge.
    even_share: f64,
    /// Another plan would fetch only a small part of the table.
    has_narrow_rival: bool,
}

/// A scan that advances as the rows are given, and how far.
#[derive(Clone, Copy)]
struct Driver<'p> {
    rel: Rel<'p>,
    index: Option<IndexPath<'p>>,
    table_rows: f64,
    walk: Walk,
}

fn wanted_of(level: &Level, top: AnyRel) -> Option<WantedRows> {
    top.root
        .wanted_rows(top.rows())
        .filter(|_| level.policy.costs_limits && top.is_top())
}

/// Whether the path can give its first rows before it has read all, though perhaps through an
/// incremental sort.
fn can_stop_early(path: Path, root: Root) -> bool {
    let order = path.sortedness(root);
    path.required_rels().is_empty() && (order.sorted_keys > 0 || order.wanted_keys == 0)
}

/// `path` scans `rel`, which is `relation` itself or one of its tables.
fn driver<'p>(
    level: &Level,
    relation: &Relation,
    rel: Rel<'p>,
    path: Path<'p>,
    wanted: f64,
) -> Option<Driver<'p>> {
    let (table, index) = (level.table(rel.range_index())?, path.index());
    let order = order::of_path(&table, rel, path)?;
    let key = WalkKey {
        table: rel.range_index(),
        order: order.clone(),
        index: index.map(IndexPath::index),
        is_under_join: matches!(relation, Relation::Join(_)),
    };
    let walk = level.walks.get(key, || {
        let clauses = rel.clauses();
        let guess = |position: usize| {
            let clause = clauses.get(position).copied();
            let equated =
                clause.and_then(|clause| table.columns().leaf(clause.equality()?.operand));
            Guess {
                selectivity: rel.selectivity(clause),
                equated_column: equated.map(|(column, _)| column),
            }
        };
        relation.walk(&WalkQuestion {
            table: rel.range_index(),
            order: &order,
            wanted,
            is_applied_by_index: &|position| {
                index
                    .zip(clauses.get(position))
                    .is_some_and(|(index, &clause)| index.applies(clause))
            },
            guess: &guess,
        })
    })?;
    Some(Driver {
        rel,
        index,
        table_rows: table.scan.rows(),
        walk,
    })
}

/// Makes core's interpolation give the walk's cost. `startup` is the path's cost before any row.
/// Returns how much dearer than core's own that is.
fn charge(level: &Level, path: Path, startup: f64, driver: Driver, demand: Demand) -> f64 {
    let (settings, walk) = (session::cost_settings(), driver.walk);
    let (total, even_share) = (path.total_cost(), demand.even_share.min(1.0));
    let rows = driver.table_rows * driver.index.map_or(1.0, IndexPath::selectivity);
    level.record.add(|| {
        let (alias, index) = (driver.rel.alias(), driver.index.map(IndexPath::index));
        Decision::Walk(WalkDecision {
            alias,
            index,
            walk,
            rows,
            wanted: demand.wanted.rows,
            even_share,
        })
    });

    let cost_of = |share: f64| startup + share * (total - startup);
    let wasted_rows = ((walk.share + walk.risk) * rows - demand.wanted.rows).max(0.0);
    let mut cost =
        cost_of(walk.share + walk.risk) + WASTED_ROW * settings.cpu_tuple_cost * wasted_rows;
    if !demand.has_narrow_rival {
        let sequential = settings.seq_page_cost * f64::from(driver.rel.pages())
            + settings.cpu_tuple_cost * driver.table_rows;
        cost = cost.min(cost_of(walk.share).max(MAX_CAUTION * sequential));
    }
    cost = cost.min(total);

    let by_core = cost_of(even_share);
    if cost >= by_core && even_share < 1.0 {
        let raised = (cost - even_share * total) / (1.0 - even_share);
        path.set_costs(raised.max(path.startup_cost()), total);
    } else if cost < by_core && demand.wanted.is_hard_limit && walk.is_located() {
        // No row is read after the limit, so the path may be costed as if it ended there.
        path.set_costs(startup, startup + (cost - startup) / even_share);
    }
    cost - by_core
}

fn matches_in(level: &Level, rel: Rel) -> f64 {
    let relation = level.relation(rel.range_index());
    relation
        .as_ref()
        .and_then(Relation::filter)
        .map_or(rel.rows(), |filter| filter.matches())
}

/// The rows that are wanted of a partition, if any, when `wanted` are of its table.
fn wanted_of_partition(level: &Level, rel: Rel, wanted: f64) -> Option<f64> {
    let order = rel.top().partition_order();
    if order == PartitionOrder::Merged {
        // A merge takes a row from each partition before it gives any.
        return Some((wanted * rel.rows() / rel.top().rows()).max(1.0));
    }
    let before = level.matches_before.get_or_init(|| {
        let mut sums = vec![0.0];
        for leaf in rel
            .root
            .rels()
            .filter(|leaf| !leaf.is_parent() && !leaf.is_dummy())
        {
            let sum = sums[sums.len() - 1];
            sums.resize(leaf.range_index() + 1, sum);
            sums.push(sum + matches_in(level, leaf));
        }
        sums
    });
    let read_first = match order {
        PartitionOrder::Backward => before.last()? - before.get(rel.range_index() + 1)?,
        _ => *before.get(rel.range_index())?,
    };
    (wanted > read_first).then_some(wanted - read_first)
}

/// For a table or a partition that is all of its query level's FROM clause.
pub fn correct_scan(level: &Level, paths: &mut Paths) {
    let Some(rel) = paths
        .rel
        .as_base()
        .filter(|rel| !rel.is_foreign() && !rel.is_dummy())
    else {
        return;
    };
    let (Some(mut wanted), Some(relation)) = (
        wanted_of(level, rel.top().into()),
        level.relation(rel.range_index()),
    ) else {
        return;
    };
    let even_share = wanted.rows / rel.top().rows();
    if !rel.is_base() {
        let Some(rows) = wanted_of_partition(level, rel, wanted.rows) else {
            return;
        };
        wanted = WantedRows {
            rows,
            is_hard_limit: false,
        };
    }
    let Some(cheapest) = paths.iter().next() else {
        return;
    };
    let has_narrow_rival = cheapest
        .index()
        .is_some_and(|index| index.selectivity() <= NARROW_RIVAL);
    let fetch_and_sort = cheapest.total_cost()
        + session::cost_settings().cpu_tuple_cost * rel.rows() * rel.rows().log2();

    // Returns whether a walk that needs no order has turned out much longer than core thinks.
    let recost = |path: Path| {
        let (by_core, order) = (
            path.cost_of_share(even_share.min(1.0)),
            path.sortedness(rel.root),
        );
        let has_lost_anyway = rel.is_base() && fetch_and_sort < by_core.min(CHEAP_SORT);
        if has_lost_anyway || !can_stop_early(path, rel.root) {
            return false;
        }
        let Some(driver) = driver(level, &relation, rel, path, wanted.rows) else {
            return false;
        };
        let is_hard_limit = wanted.is_hard_limit && order.sorted_keys == order.wanted_keys;
        let demand = Demand {
            wanted: WantedRows {
                is_hard_limit,
                ..wanted
            },
            even_share,
            has_narrow_rival,
        };
        let dearer = charge(level, path, path.startup_cost(), driver, demand);
        order.wanted_keys == 0 && dearer > by_core.max(NOTABLE_COST)
    };
    let mut has_misled = false;
    for path in paths.iter() {
        has_misled |= recost(path);
    }
    // A path with a higher total cost may have lost to such a walk, and deserves another look.
    if has_misled {
        paths.reconsider(|path| _ = recost(path));
    }
}

/// The scans that advance as a join gives its rows.
struct Pipeline<'p> {
    scans: Vec<Path<'p>>,
    /// The cost of what is done before the first row.
    startup: f64,
}

/// `None` if the join reads a whole side that drives it before it gives any row.
fn pipeline<'p>(mut path: Path<'p>, root: Root) -> Option<Pipeline<'p>> {
    let (mut scans, mut startup) = (Vec::new(), 0.0);
    while let PathKind::Join {
        outer,
        inner,
        method,
    } = path.kind()
    {
        match method {
            JoinMethod::Merge { sorts_outer: true } => return None,
            // A merge walks along both of its sides.
            JoinMethod::Merge { .. } if inner.sortedness(root).sorted_keys > 0 => scans.push(inner),
            _ => {}
        }
        startup += if method == JoinMethod::Hash {
            inner.total_cost()
        } else {
            inner.startup_cost()
        };
        path = outer;
    }
    scans.push(path);
    Some(Pipeline {
        scans,
        startup: startup + path.startup_cost(),
    })
}

/// For the join of all a query level's tables. This runs again whenever the join gets more paths.
pub fn correct_join(level: &Level, paths: &Paths, join: &Relation) {
    let Some(wanted) = wanted_of(level, paths.rel) else {
        return;
    };
    let demand = Demand {
        wanted: WantedRows {
            is_hard_limit: false,
            ..wanted
        },
        even_share: wanted.rows / paths.rel.rows(),
        has_narrow_rival: false,
    };
    let root = paths.rel.root;
    for path in paths.iter().filter(|&path| can_stop_early(path, root)) {
        let Some(Pipeline { scans, startup }) = pipeline(path, root) else {
            continue;
        };
        let modelled = scans.into_iter().filter_map(|scan| {
            let rel = scan
                .rel(root)
                .as_base()
                .filter(|rel| join.filter_on(rel.range_index()).is_some())?;
            Some((rel, scan))
        });
        // The scans advance in step, so a join that keeps most rows of one is as safe as that scan.
        let is_bet = modelled
            .clone()
            .all(|(rel, _)| join.thins(rel.range_index()));
        let drivers = modelled.filter_map(|(rel, scan)| {
            let mut driver = driver(level, join, rel, scan, wanted.rows)?;
            if is_bet {
                driver.walk = driver.walk.thinned_by_join(join.rows().precision);
            }
            Some(driver)
        });
        let reach = |driver: &Driver| driver.walk.share + driver.walk.risk;
        if let Some(longest) = drivers.max_by(|a, b| reach(a).total_cmp(&reach(b))) {
            charge(
                level,
                path,
                startup.min(path.startup_cost()),
                longest,
                demand,
            );
        }
    }
}
