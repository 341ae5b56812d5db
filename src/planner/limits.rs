//! Costs a plan that stops early by where its rows lie.
//!
//! Core costs `LIMIT k` as the path's startup cost plus k ÷ rows of the rest, as if the matches were
//! spread evenly. We move the startup cost so that this sum is the cost of the expected walk.

use std::cell::RefCell;

use code_model::Weights;

use super::level::Level;
use crate::estimate::{Order, ScanEstimate, TracedStep, Walk, trace_of};
use crate::pg::planner::{AnyRel, IndexPath, Path, PathKind, Rel, Root};
use crate::pg::{Oid, relation, session};
use crate::settings;

/// What each row that a walk reads in vain adds, in rows' costs. Core's costs favour a walk, whose
/// pages it takes to be read in order, over fetching a few rows that it takes to be on disk.
const WASTED_ROW: f64 = 12.0;
/// Caution adds no more than brings a walk to this share of a sequential scan's cost. Beyond that,
/// the rival reads so much of the table that its loss is not bounded either.
const MAX_CAUTION: f64 = 0.5;
/// That does not hold of a rival whose index finds at most this share of the rows.
const NARROW: f64 = 0.05;
/// A plan this cheap is not worth a look for a cheaper one.
const NEGLIGIBLE_COST: f64 = 150.0;

/// How many rows are wanted of a relation.
#[derive(Clone, Copy)]
struct Demand {
    wanted: f64,
    rows: f64,
    /// The share of each path's run that core will charge.
    fraction: f64,
    /// No row is read after those, so a path may be costed as if it ended there.
    is_final: bool,
    /// Another plan would fetch only a small part of the table.
    has_narrow_rival: bool,
}

fn wanted_rows(top: AnyRel) -> Option<(f64, bool)> {
    top.root
        .wanted_rows(top.rows())
        .filter(|_| settings::ENABLE_LIMITS.get())
}

/// Whether the path could be stopped early, and whether it then needs no sorting.
fn streams(path: Path, root: Root) -> Option<bool> {
    let (sorted, wanted) = path.sorted_keys(root);
    (path.required_rels().is_empty() && (sorted > 0 || wanted == 0)).then_some(sorted == wanted)
}

fn order_of(scan: &ScanEstimate, path: Path) -> Option<(Order, Option<IndexPath>)> {
    let estimator = &scan.estimator;
    match path.kind() {
        PathKind::Sequential => Some((Order::of_pages(estimator, false), None)),
        PathKind::Index(index) => Some((Order::of_index(estimator, index), Some(index))),
        PathKind::Bitmap(index) => Some((Order::of_pages(estimator, false), Some(index?))),
        PathKind::Append => Some((Order::wanted(estimator, scan.rel), None)),
        PathKind::Join { .. } | PathKind::Other => None,
    }
}

/// Makes core's interpolation give the walk's cost. `startup` is the path's cost before any row.
/// Returns that cost over core's own.
fn charge(
    path: Path,
    startup: f64,
    (scan, index): (&ScanEstimate, Option<IndexPath>),
    walk: Walk,
    demand: Demand,
) -> f64 {
    let (row_cost, page_cost) = session::row_and_page_costs();
    let (total, fraction) = (path.total_cost(), demand.fraction.min(1.0));
    let read = scan.drift.rows * index.map_or(1.0, IndexPath::selectivity);
    let cost_of = |share: f64| startup + share * (total - startup);
    let cautious = cost_of(walk.share + walk.risk)
        + WASTED_ROW * row_cost * ((walk.share + walk.risk) * read - demand.wanted).max(0.0);
    let sequential = page_cost * f64::from(scan.rel.pages()) + row_cost * scan.drift.rows;
    let most = if demand.has_narrow_rival {
        total
    } else {
        cost_of(walk.share).max(MAX_CAUTION * sequential)
    };
    let cost = cautious.min(most).min(total);
    if cost >= cost_of(fraction) && fraction < 1.0 {
        path.set_costs(
            ((cost - fraction * total) / (1.0 - fraction)).max(path.startup_cost()),
            total,
        );
    } else if cost < cost_of(fraction) && demand.is_final && walk.is_located {
        path.set_costs(startup, startup + (cost - startup) / fraction);
    }
    cost / cost_of(fraction)
}

fn trace(scan: &ScanEstimate, index: Option<IndexPath>, walk: Walk, demand: Demand) {
    if let Some(trace) = trace_of(scan.rel.root) {
        let read = scan.drift.rows * index.map_or(1.0, IndexPath::selectivity);
        let along = index.map_or("the table".to_owned(), |index| {
            relation::visible_name(index.index())
        });
        let mut note = format!(
            "a walk along {along} reads {:.0} of {read:.0} rows to find {:.0}; spread evenly, it would read {:.0}",
            walk.share * read,
            demand.wanted,
            (demand.wanted / demand.rows).min(1.0) * read
        );
        if walk.risk > 0.0 {
            note += &format!(
                "; {:.0} more are charged for the risk of a longer one",
                walk.risk * read
            );
        }
        trace.step(TracedStep {
            kind: "limit",
            relations: scan.rel.alias(),
            is_modelled: walk.is_located,
            rows: walk.share * read,
            note,
        });
    }
}

/// What is wanted of a table, or of one of its partitions.
fn demand_on(level: &Level, rel: Rel) -> Option<Demand> {
    let (wanted, is_final) = wanted_rows(rel.top().into())?;
    let (top, rows) = (rel.top(), rel.rows());
    AnyRel::from(top).is_top().then_some(())?;
    let fraction = wanted / top.rows();
    if top == rel {
        return Some(Demand {
            wanted,
            rows,
            fraction,
            is_final,
            has_narrow_rival: false,
        });
    }
    let wanted = match top.partition_order() {
        // A merge takes a row from each partition before it gives any.
        None => (fraction * rows).max(1.0),
        Some(is_backward) => {
            let before = level.rows_before.get_or_init(|| {
                let leaves = rel
                    .root
                    .rels()
                    .filter(|leaf| !leaf.is_parent() && !leaf.is_dummy());
                leaves
                    .scan(0.0, |sum, leaf| {
                        Some((
                            leaf.range_index(),
                            std::mem::replace(sum, *sum + matches_of(level, leaf)),
                        ))
                    })
                    .collect()
            });
            let all: f64 = before
                .iter()
                .max_by_key(|(index, _)| **index)
                .and_then(|(&last, sum)| Some(sum + matches_of(level, rel.root.rel(last)?)))?;
            let before = *before.get(&rel.range_index())?;
            Some(
                wanted
                    - if is_backward {
                        all - before - matches_of(level, rel)
                    } else {
                        before
                    },
            )
            .filter(|&left| left > 0.0)?
        }
    };
    Some(Demand {
        wanted,
        rows,
        fraction,
        is_final: false,
        has_narrow_rival: false,
    })
}

/// Not raised to one, since many partitions with no match must not add up to some.
fn matches_of(level: &Level, rel: Rel) -> f64 {
    level.scan(rel.range_index()).map_or(rel.rows(), |scan| {
        (scan.drift.rows * scan.selectivity).min(rel.rows())
    })
}

pub fn correct_scan(level: &Level, scan: &ScanEstimate) {
    let rel = scan.rel;
    let Some(mut demand) = demand_on(level, rel).filter(|_| !rel.is_foreign() && !rel.is_dummy())
    else {
        return;
    };
    demand.rows = matches_of(level, rel).max(f64::MIN_POSITIVE);
    let paths = AnyRel::from(rel).paths();
    demand.has_narrow_rival = paths.first().is_some_and(|path| matches!(path.kind(), PathKind::Index(index) | PathKind::Bitmap(Some(index)) if index.selectivity() <= NARROW));
    let sorting = session::row_and_page_costs().0 * rel.rows() * rel.rows().log2();
    let cheapest = sorting + paths.first().map_or(0.0, |path| path.total_cost());
    let known = RefCell::new(Vec::<(Order, Option<Oid>, Option<Walk>)>::new());
    // Returns whether a walk that needs no order has turned out much longer than core thinks.
    let recost = |path: Path| {
        let is_sorted = streams(path, rel.root)?;
        let by_core = path.startup_cost()
            + demand.fraction.min(1.0) * (path.total_cost() - path.startup_cost());
        if rel.is_base()
            && cheapest < NEGLIGIBLE_COST
            && cheapest < by_core
            && trace_of(rel.root).is_none()
        {
            return None;
        }
        let (order, index) = order_of(scan, path)?;
        let remembered = known
            .borrow()
            .iter()
            .find(|own| (&own.0, own.1) == (&order, index.map(IndexPath::index)))
            .map(|own| own.2);
        let walk = remembered.unwrap_or_else(|| {
            let walk = scan.walk(&order, index, None, (demand.wanted, demand.rows));
            known
                .borrow_mut()
                .push((order, index.map(IndexPath::index), walk));
            walk
        })?;
        trace(scan, index, walk, demand);
        let factor = charge(
            path,
            path.startup_cost(),
            (scan, index),
            walk,
            Demand {
                is_final: demand.is_final && is_sorted,
                ..demand
            },
        );
        Some(path.sorted_keys(rel.root).1 == 0 && (factor - 1.0) * by_core > by_core.max(10.0))
    };
    // A path with a higher total cost may have lost to such a walk, and deserves another look.
    if paths
        .into_iter()
        .filter_map(recost)
        .fold(false, |any, is_longer| any | is_longer)
    {
        rel.recost_all_paths(|path| _ = recost(path));
    }
}

/// The scans that advance as a join gives its rows, and the cost of what is done before the first.
fn drivers(mut path: Path, root: Root) -> Option<(Vec<Path>, f64)> {
    let (mut drivers, mut startup) = (Vec::new(), 0.0);
    while let PathKind::Join {
        outer,
        inner,
        is_hashed,
        is_nested_loop,
        streams,
    } = path.kind()
    {
        streams.then_some(())?;
        // A merge walks along both of its sides.
        drivers.extend(
            Some(inner)
                .filter(|inner| !is_hashed && !is_nested_loop && inner.sorted_keys(root).0 > 0),
        );
        startup += if is_hashed {
            inner.total_cost()
        } else {
            inner.startup_cost()
        };
        path = outer;
    }
    drivers.push(path);
    Some((drivers, startup + path.startup_cost()))
}

/// For the join of all a query level's tables. This runs again whenever the join gets more paths.
pub fn correct_join(level: &Level, join: AnyRel) {
    let Some((wanted, _)) = wanted_rows(join).filter(|_| join.is_top()) else {
        return;
    };
    let demand = Demand {
        wanted,
        rows: join.rows(),
        fraction: wanted / join.rows(),
        is_final: false,
        has_narrow_rival: false,
    };
    let is_known = join
        .rels()
        .iter()
        .filter(|&index| join.root.rel(index).is_some())
        .all(|index| {
            level
                .scan(index)
                .is_ok_and(|scan| scan.guesses().next().is_none())
        });
    let thins = |scan: &ScanEstimate| join.rows() < scan.rel.rows() / 2.0;
    let walk_of = |driver: Path| {
        let range_index = driver
            .rels()
            .iter()
            .next()
            .filter(|_| driver.rels().iter().nth(1).is_none())?;
        let scan = level.scan(range_index).ok()?;
        let (order, index) = order_of(&scan, driver)?;
        let key = (range_index, order, index.map(IndexPath::index));
        let remembered = level
            .walks
            .borrow()
            .iter()
            .find(|own| own.0 == key)
            .map(|own| own.1);
        let walk = remembered.unwrap_or_else(|| {
            let by_bin = level.graph.get().map_or_else(Vec::new, |graph| {
                graph.weights_on(range_index, &join.rels())
            });
            let weights: Vec<Weights> = by_bin
                .iter()
                .map(|(column, of_bin)| Weights {
                    column: *column,
                    of_bin,
                })
                .collect();
            let walk = scan.walk(
                &key.1,
                index,
                thins(&scan).then_some(&weights),
                (wanted, join.rows()),
            );
            level.walks.borrow_mut().push((key, walk));
            walk
        });
        Some((scan, index, walk))
    };
    let recost = |path: Path| {
        streams(path, join.root)?;
        let (drivers, startup) = drivers(path, join.root)?;
        let walks: Vec<_> = drivers.into_iter().filter_map(walk_of).collect();
        // The scans advance in step, so a join that keeps most rows of one is as safe as that scan.
        let is_bet = walks.iter().all(|(scan, ..)| thins(scan));
        let (scan, index, walk) = walks
            .into_iter()
            .filter_map(|(scan, index, walk)| {
                let walk = if is_bet {
                    walk?.thinned_by_join(is_known)
                } else {
                    walk?
                };
                Some((scan, index, walk))
            })
            .max_by(|(.., a), (.., b)| (a.share + a.risk).total_cmp(&(b.share + b.risk)))?;
        trace(&scan, index, walk, demand);
        Some(charge(
            path,
            startup.min(path.startup_cost()),
            (&scan, index),
            walk,
            demand,
        ))
    };
    join.paths().into_iter().for_each(|path| _ = recost(path));
}
