//! What a path will do before it has given the wanted rows.
//!
//! Core supposes that a tenth of the rows takes a tenth of every step. Here the demand is followed
//! down the path. Where a model knows that a scan must read more or less than that, the difference
//! is added to the cost. The work is also bounded from both sides, since a hedge is needed only
//! where the bounds are far apart.

use std::rc::Rc;

use code_estimate::choice::{Candidate, Driver};
use code_estimate::tuning::NEGLIGIBLE_WORK;
use code_estimate::{Amount, IndexSet, Precision, Relation, Walk};

use super::demand::{Demand, Pace};
use super::{fetching, merges, walks};
use crate::pg::interrupts;
use crate::pg::planner::{Flow, IndexPath, JoinFlow, JoinMethod, Path, PathKind, Root};
use crate::planner::level::Level;
use crate::planner::statement;

/// A query level, which may be that of a subquery in the path.
#[derive(Clone)]
struct Scope<'p> {
    root: Root<'p>,
    level: Option<Rc<Level>>,
}

impl<'p> Scope<'p> {
    fn of(root: Root<'p>) -> Self {
        Self {
            root,
            level: statement::level(root),
        }
    }

    fn relation(&self, path: Path<'p>) -> Option<Relation> {
        let (level, rel) = (self.level.as_ref()?, path.rel(self.root));
        match rel.as_base() {
            Some(base) => level.relation(base.range_index()),
            None => level.join(rel.rels()).map(|join| join.relation),
        }
    }

    /// A join's rows are never sure: a filter on one value behaves as that value's whole class does.
    fn knows_rows(&self, path: Path<'p>) -> bool {
        let Some(rel) = path.rel(self.root).as_base() else {
            return false;
        };
        let precision = self.relation(path).map(|known| known.rows().precision);
        let is_whole_table = || rel.relation().is_some() && rel.clauses().is_empty();
        path.required_rels().is_empty()
            && (precision.is_some_and(|precision| precision <= Precision::Fitted)
                || is_whole_table())
    }

    fn rows(&self, path: Path<'p>) -> Amount {
        if self.knows_rows(path) {
            Amount::exactly(path.all_rows())
        } else {
            Amount::guessed(path.all_rows(), f64::INFINITY)
        }
    }
}

/// Whether the models are asked where the matches lie. That is most of the time that this takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    Bounds,
    Walks,
}

pub struct Forecast<'p> {
    pub candidate: Candidate,
    /// Over what core would charge.
    pub extra_cost: f64,
    /// It reads a table that has a model, even one that does not serve this query.
    pub reads_trained_table: bool,
    /// Its bitmap scans that a hedge would run as plain index scans.
    pub bitmaps_to_replace: Vec<Path<'p>>,
}

/// `path` belongs to `root`, and `wanted` of its rows are read.
pub fn forecast<'p>(root: Root<'p>, path: Path<'p>, wanted: f64, detail: Detail) -> Forecast<'p> {
    let pace = match detail {
        Detail::Bounds => Pace::Even,
        Detail::Walks => Pace::AskTheModel,
    };
    let (scope, demand) = (Scope::of(root), Demand::of_rows(wanted, path, pace));
    let mut found = Findings::default();
    let work = found.work(&scope, path, demand);
    let mut whole_work = work;
    if found.stops_early && detail == Detail::Walks {
        whole_work = Findings::default().work(&scope, path, Demand::ALL);
    }
    let driver = found.driver.map(|driver| Driver {
        is_alone: found.scans == 1,
        ..driver
    });
    Forecast {
        candidate: Candidate {
            cost: path.cost_of_share(demand.share) + found.extra_cost,
            whole_cost: path.total_cost(),
            work,
            whole_work,
            is_walk: found.stops_early && !found.is_parallel,
            is_located: found.is_located,
            has_unbounded_step: found.has_unbounded_step,
            driver,
        },
        extra_cost: found.extra_cost,
        reads_trained_table: found.reads_trained_table,
        bitmaps_to_replace: found.bitmaps_to_replace,
    }
}

/// What has come to light on the way down a path.
#[derive(Default)]
struct Findings<'p> {
    extra_cost: f64,
    scans: usize,
    /// Both are of the first scan.
    driver: Option<Driver>,
    stops_early: bool,
    is_parallel: bool,
    is_located: bool,
    has_unbounded_step: bool,
    reads_trained_table: bool,
    bitmaps_to_replace: Vec<Path<'p>>,
}

fn run_cost(path: Path) -> f64 {
    path.total_cost() - path.startup_cost()
}

impl<'p> Findings<'p> {
    fn work(&mut self, scope: &Scope<'p>, path: Path<'p>, demand: Demand) -> Amount {
        interrupts::check_stack_depth();
        match path.flow(scope.root) {
            Flow::Scan => self.scan(scope, path, demand),
            Flow::Join(join) => self.join(scope, path, join, demand),
            Flow::Append(inputs) if matches!(demand.pace, Pace::AskTheModel) => {
                self.append(scope, path, &inputs, demand)
            }
            Flow::Append(inputs) | Flow::Merge(inputs) => {
                let of_input = |input: Path<'p>| {
                    // A merge takes a row from each input before it gives any.
                    let rows = demand.rows.min(demand.share * input.all_rows()).max(1.0);
                    let part = Demand {
                        rows: if demand.stops_early() {
                            rows
                        } else {
                            demand.rows
                        },
                        ..demand
                    };
                    self.work(scope, input, part)
                };
                inputs.into_iter().map(of_input).sum()
            }
            Flow::Pass(input) => self.work(scope, input, demand),
            Flow::Sift(input) => self.work(scope, input, demand.sifted()),
            Flow::Block(input) => self.work(scope, input, Demand::ALL),
            Flow::Gather(input) => {
                self.is_parallel = true;
                self.work(scope, input, demand).indivisible()
            }
            // Its own level has corrected its cost already.
            Flow::Limit(input) => {
                let rows = demand.rows.min(path.rows());
                self.work(scope, input, Demand::of_rows(rows, input, Pace::Even))
            }
            Flow::Subquery { root, input } => {
                let rel = path.rel(scope.root).as_base();
                let has_filter = rel.is_none_or(|rel| !rel.clauses().is_empty());
                let demand = if has_filter { demand.sifted() } else { demand };
                self.work(&Scope::of(root), input, demand)
            }
            Flow::Opaque => {
                self.scans += 1;
                self.has_unbounded_step = true;
                Amount::guessed(path.rows(), f64::INFINITY).indivisible()
            }
        }
    }

    fn scan(&mut self, scope: &Scope<'p>, path: Path<'p>, mut demand: Demand) -> Amount {
        let rel = (path.rel(scope.root).as_base()).expect("a scan reads a table");
        let (relation, clauses) = (scope.relation(path), rel.clauses());
        let mut applied = IndexSet::default();
        for (position, &clause) in clauses.iter().enumerate() {
            if path.indexes().iter().any(|index| index.applies(clause)) {
                applied.insert(position);
            }
        }
        if applied.len() < clauses.len() {
            demand = demand.sifted();
        }

        if let (Pace::AskTheModel, Some(level), Some(relation)) =
            (demand.pace, &scope.level, &relation)
            && let Some(walk) = walks::of(
                level,
                relation,
                rel,
                path,
                demand.share,
                demand.wanted(path),
            )
        {
            self.charge(walk, (walk.share - demand.share) * run_cost(path));
            demand.pace = Pace::Found(walk);
        }
        let share = match demand.pace {
            Pace::Found(walk) => walk.share,
            Pace::AskTheModel | Pace::Even => demand.share,
        };

        let fetched = fetching::rows(rel, path, relation.as_ref(), &applied);
        let mut read = demand.part_of(fetched, share);
        if demand.stops_early()
            && let Some(level) = &scope.level
        {
            let for_commonest = demand.rows / walks::greatest_selectivity(level, rel, &applied);
            read.least = read
                .least
                .max(for_commonest.min(fetched.least).min(read.expected));
        }
        // Reading statistics takes too long for a short walk, or a query that is too short for a model.
        let is_whole_range = !demand.stops_early() && !applied.is_empty();
        let asks_for_scatter =
            relation.is_some() && (is_whole_range || read.expected > NEGLIGIBLE_WORK);
        self.reads_trained_table |= relation.is_some_and(|relation| relation.is_trained());
        self.scans += 1;
        if self.scans == 1 {
            self.stops_early = demand.stops_early();
            self.driver = Some(Driver {
                table: rel.entry_id().short(),
                index_clauses: (!matches!(path.kind(), PathKind::Sequential)).then_some(applied),
                is_alone: false,
            });
        }
        let scatter = asks_for_scatter
            .then(|| fetching::scatter(rel, path))
            .flatten();
        let work = fetching::work(rel, path, read, scatter.unwrap_or(1.0));
        if !matches!(path.kind(), PathKind::Bitmap(_)) {
            return work;
        }
        // A plain scan for one key reads the same pages in the same order, and builds nothing first.
        let is_unsure = fetched.least < fetched.most;
        let is_unwanted = is_unsure || path.index().is_some_and(IndexPath::finds_one_key);
        if is_unwanted && !self.is_parallel && path.has_plain_scan() {
            self.bitmaps_to_replace.push(path);
            return work;
        }
        // The whole bitmap is built before the first row, and that cannot be paused.
        self.has_unbounded_step |= is_unsure;
        let entries = rel.tuples() * path.share_in_bitmaps();
        let bitmap = Amount {
            most: entries.max(fetched.most),
            ..Amount::exactly(entries)
        };
        bitmap + work
    }

    /// A longer walk than core expects is always charged. A shorter one is a bet, unless it is sure.
    fn charge(&mut self, walk: Walk, extra_cost: f64) {
        self.is_located |= walk.is_sure();
        if extra_cost > 0.0 || walk.is_sure() {
            self.extra_cost += extra_cost;
        }
    }

    /// Each input is read to its end, until one has the last wanted row.
    fn append(
        &mut self,
        scope: &Scope<'p>,
        path: Path<'p>,
        inputs: &[Path<'p>],
        demand: Demand,
    ) -> Amount {
        let (mut wanted, mut total) = (demand.wanted(path), Amount::default());
        let mut is_sure = true;
        for &input in inputs {
            let relation = scope.relation(input);
            let filter = relation.as_ref().and_then(Relation::filter);
            let matches = filter.map_or(input.all_rows(), |filter| filter.matches());
            let part = Demand {
                share: (wanted / input.all_rows().max(1.0)).min(1.0),
                pace: if wanted > 0.0 {
                    demand.pace
                } else {
                    Pace::Even
                },
                ..demand
            };
            if filter.is_some() {
                self.extra_cost += (part.share - demand.share) * run_cost(input);
            }
            let mut work = self.work(scope, input, part);
            // With luck, an earlier input has all the wanted rows.
            if !is_sure || wanted == 0.0 {
                work.least = 0.0;
            }
            total = total + work;
            is_sure &= scope.knows_rows(input);
            wanted = (wanted - matches).max(0.0);
        }
        total
    }

    fn join(
        &mut self,
        scope: &Scope<'p>,
        path: Path<'p>,
        join: JoinFlow<'p>,
        demand: Demand,
    ) -> Amount {
        let mut driving = demand.sifted();
        if matches!(demand.pace, Pace::AskTheModel) {
            driving.pace = Pace::Even;
            if let (Some(level), Some(relation)) = (&scope.level, scope.relation(path))
                && let Some((scan, walk)) = walks::under_join(
                    level,
                    &relation,
                    scope.root,
                    path,
                    demand.share,
                    demand.wanted(path),
                )
            {
                // The steps above the scan work only for the rows that it yields.
                let of_probes = (walk.yielded - demand.share) * run_cost(path);
                self.charge(
                    walk,
                    of_probes + (walk.share - walk.yielded) * run_cost(scan),
                );
                (driving.share, driving.pace) = (walk.yielded, Pace::Found(walk));
            }
        }
        let inputs = match join.method {
            JoinMethod::Hash => {
                self.work(scope, join.outer, driving) + self.work(scope, join.inner, Demand::ALL)
            }
            JoinMethod::Merge {
                sorts_outer,
                sorts_inner,
            } => {
                let skipped = merges::skipped(scope.root, path);
                let mut side = |input, is_sorted: bool, skipped: f64| {
                    if is_sorted {
                        return self.work(scope, input, Demand::ALL);
                    }
                    let in_step = Demand {
                        share: skipped + (1.0 - skipped) * driving.share,
                        pace: Pace::Even,
                        ..driving
                    };
                    self.work(scope, input, in_step)
                };
                side(join.outer, sorts_outer, skipped.of_outer)
                    + side(join.inner, sorts_inner, skipped.of_inner)
            }
            JoinMethod::NestedLoop => {
                let probes = driving.part_of(scope.rows(join.outer), driving.share);
                self.work(scope, join.outer, driving) + self.probes(scope, join, probes)
            }
        };
        inputs + demand.part_of(scope.rows(path), demand.share)
    }

    fn probes(&mut self, scope: &Scope<'p>, join: JoinFlow<'p>, probes: Amount) -> Amount {
        // Only a search by the outer row's key finds its partner at once.
        let demand = if join.wants_one_partner && !join.inner.required_rels().is_empty() {
            Demand::of_rows(1.0, join.inner, Pace::Even).sifted()
        } else {
            Demand::ALL
        };
        let mut each = self.work(scope, join.inner, demand);
        if !join.inner.is_cached() {
            return probes * each;
        }
        let from_cache = demand.part_of(scope.rows(join.inner), demand.share);
        if join.inner.required_rels().is_empty() {
            return each + probes * from_cache;
        }
        // Every key may be in the cache.
        each.least = 1.0;
        probes * each
    }
}
