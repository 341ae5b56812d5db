//! One join's size, from its two sides.

use std::rc::Rc;

use super::by_class::ByClass;
use super::graph::{JoinGraph, Junction, Set};
use super::unlinked;
use super::unlinked::Overlap;
use crate::estimate::scan::ScanEstimate;
use crate::pg::expr::Form;
use crate::pg::planner::{AnyRel, Clause, ColumnOf, Join, JoinKind, RelSet};

/// The weighted spreads that each join pays for, so that planning stays a small multiple of core's.
const SPREADS_PER_JOIN: f64 = 0.25;
/// No estimate is sure enough to say that fewer of the rows have no match.
const LEAST_UNMATCHED: f64 = 1e-4;
/// A column that adds fewer combinations than this factor to a key is decided by it.
const MAX_IMPLIED: f64 = 1.5;

pub struct JoinSize {
    pub rows: f64,
    /// For each modelled clause: its share of all pairs, and that of the left rows with a match.
    pub selectivities: Vec<(Clause, f64, f64)>,
    pub method: &'static str,
}

/// An equality between two columns, with its number in the graph.
pub(super) type Equated = (Clause, [ColumnOf; 2], usize);

impl JoinGraph {
    fn equated(&self, clause: Clause) -> Option<Equated> {
        let columns = clause.equated()?;
        let [a, b] = columns.map(|column| self.equality_of.get(&column).copied());
        Some((clause, columns, a.filter(|_| a == b)?))
    }

    /// The junctions that `open` equates wholly, and that both sides have a table at. Their clauses are taken out.
    pub(super) fn crossings(
        &self,
        open: &mut Vec<Equated>,
        sides: [&RelSet; 2],
    ) -> Vec<(&Junction, Vec<Clause>)> {
        let (tables, all) = (sides.map(|side| self.tables_in(side)), open.clone());
        let mut crossings = Vec::new();
        for junction in &self.junctions {
            let is_at = |tables: &Set| {
                junction
                    .ports
                    .iter()
                    .any(|&port| tables >> self.ports[port].0 & 1 == 1)
            };
            if tables.iter().all(is_at)
                && junction
                    .equalities
                    .iter()
                    .all(|equality| all.iter().any(|own| own.2 == *equality))
            {
                let clauses: Vec<Clause> = open
                    .extract_if(.., |own| junction.equalities.contains(&own.2))
                    .map(|own| own.0)
                    .collect();
                crossings.extend((!clauses.is_empty()).then_some((junction, clauses)));
            }
        }
        crossings
    }

    /// For each class, the share of a table's rows that pass those of `clauses` that read it alone.
    /// An outer join keeps such clauses on its left side to itself.
    fn passing(
        &self,
        junction: &Junction,
        left: &RelSet,
        clauses: &[Clause],
    ) -> Option<(ByClass, Vec<Clause>)> {
        junction.ports.iter().find_map(|&port| {
            let own = &self.ports[port].1;
            left.contains(own.scan.rel.range_index()).then_some(())?;
            let (mut split, _) = own.scan.of_clauses(clauses.to_vec());
            let mut region = split.region();
            (!split.modelled.is_empty() && region.and(&own.scan.region)).then_some(())?;
            let (passing, all) = (own.spread(&region, &[]), own.spread(&own.scan.region, &[]));
            let mean = passing.total() / all.total().max(f64::MIN_POSITIVE);
            let shares = ByClass::from_fn(mean, |class| {
                if all.classes[class] > 0.0 {
                    (passing.classes[class] / all.classes[class]).min(1.0)
                } else {
                    mean
                }
            });
            Some((
                shares,
                split
                    .modelled
                    .iter()
                    .map(|modelled| modelled.clause)
                    .collect(),
            ))
        })
    }

    /// Each side is its relations and its rows. Only the `passing` share of the left one can match.
    fn along_link(
        &self,
        junction: &Junction,
        sides: [(&RelSet, f64); 2],
        kind: JoinKind,
        passing: Option<&ByClass>,
    ) -> Option<Overlap> {
        let mut shapes = [
            self.shape(sides[0].0, junction)?,
            self.shape(sides[1].0, junction)?,
        ];
        let totals = [0, 1].map(|side| {
            shapes[side].total.max(if shapes[side].is_nullable {
                sides[side].1
            } else {
                0.0
            })
        });
        totals.iter().all(|&total| total > 0.0).then_some(())?;
        if let Some(passing) = passing {
            Rc::make_mut(&mut Rc::make_mut(&mut shapes[0]).rows).multiply(passing);
        }
        let matched = |own: usize| {
            let mut rows = (*shapes[1 - own].rows).clone();
            rows.scale(sides[1 - own].1 / totals[1 - own]);
            shapes[own]
                .rows
                .dot(&self.presence(shapes[1 - own].anchor, &rows))
                / totals[own]
        };
        Some(Overlap {
            selectivity: self.pairs_by_key(junction, &shapes[0].rows, &shapes[1].rows)
                / totals[0]
                / totals[1],
            matched: [
                if kind == JoinKind::Inner {
                    1.0
                } else {
                    matched(0)
                },
                if kind == JoinKind::Full {
                    matched(1)
                } else {
                    1.0
                },
            ],
        })
    }

    /// The same for the two tables that `pair` reads, whatever else the sides hold.
    fn of_two_tables(
        &self,
        junction: &Junction,
        pair: [ColumnOf; 2],
        kind: JoinKind,
    ) -> Option<Overlap> {
        self.pairs.get((pair, kind), || {
            let [left, right] =
                pair.map(|(range_index, _)| Some(self.tables[self.table_of(range_index)?].rel));
            let (left, right) = (AnyRel::from(left?), AnyRel::from(right?));
            self.along_link(
                junction,
                [(&left.rels(), left.rows()), (&right.rels(), right.rows())],
                kind,
                None,
            )
        })
    }

    pub(super) fn pairs_by_key(&self, junction: &Junction, a: &ByClass, b: &ByClass) -> f64 {
        self.keys(junction).inverse.weighted_dot(a, b)
    }

    /// Whether in both tables the `key` decides `other`, as an order decides its tenant. They are then
    /// taken to agree on it.
    fn implies(&self, key: &[[ColumnOf; 2]], other: [ColumnOf; 2]) -> bool {
        let on_side = |side: usize| {
            let (scan, column) = self.column(other[side])?;
            let mut columns: Vec<usize> = key
                .iter()
                .map(|pair| Some(self.column(pair[side])?.1))
                .collect::<Option<_>>()?;
            let keys = scan.distinct_unfiltered(&columns);
            columns.push(column);
            Some(scan.distinct_unfiltered(&columns) < MAX_IMPLIED * keys)
        };
        [0, 1].map(on_side) == [Some(true); 2]
    }

    /// The usable column of a modelled table.
    fn column(&self, (range_index, number): ColumnOf) -> Option<(&ScanEstimate, usize)> {
        let scan = &self.tables[self.table_of(range_index)?];
        let (column, _) = scan.estimator.binding.column(number)?;
        scan.is_usable(column).then_some((scan, column))
    }

    /// Equalities between the same two tables, each with its left side's column first.
    fn without_link(&self, pairs: &[[ColumnOf; 2]]) -> Option<Overlap> {
        let columns: Vec<_> = pairs
            .iter()
            .map(|pair| Some([self.column(pair[0])?, self.column(pair[1])?]))
            .collect::<Option<_>>()?;
        let by_counts = || {
            let [a, b] = [0, 1].map(|side| Vec::from_iter(columns.iter().map(|pair| pair[side].1)));
            unlinked::of_counts([(columns[0][0].0, &a), (columns[0][1].0, &b)])
        };
        let [only] = columns[..] else {
            return Some(by_counts());
        };
        let by_values = || {
            // Values that one side has gained since training are on the other side too, as far as anyone knows.
            let doubt = only
                .iter()
                .map(|(scan, column)| scan.drift.of_column(*column).max(scan.drift.joint))
                .fold(0.0, f64::max);
            let is_sampled = only
                .iter()
                .any(|(scan, _)| scan.estimator.model().scale() > 1.0);
            let Some(known) = unlinked::of_values(only) else {
                return Some(by_counts());
            };
            let floor = (doubt > 0.0 || is_sampled).then(by_counts).unwrap_or(known);
            let share = if is_sampled { 1.0 } else { doubt };
            Some(Overlap {
                selectivity: known.selectivity.max(share * floor.selectivity),
                matched: [0, 1].map(|side| known.matched[side].max(share * floor.matched[side])),
            })
        };
        self.overlaps.get(pairs[0], by_values)
    }

    /// `None` if the models know nothing about its clauses.
    pub fn size(&self, join: Join, uses_counts: bool) -> Option<JoinSize> {
        let (kind, [left, right], (clauses, filters)) = (join.kind(), join.sides(), join.clauses());
        let rels = [left.rels(), right.rels()];
        self.spreads_left.set(
            self.spreads_left.get().max(0.0)
                + if join.is_trial() {
                    0.0
                } else if join.rel.is_top() || join.is_chosen() {
                    self.ports.len() as f64
                } else {
                    SPREADS_PER_JOIN
                },
        );

        let mut open: Vec<Equated> = clauses
            .iter()
            .filter_map(|&clause| self.equated(clause))
            .collect();
        open.retain(|(_, pair, equality)| {
            !self.is_constant[*equality]
                && rels[0].contains(pair[0].0) != rels[0].contains(pair[1].0)
        });
        open.iter_mut()
            .filter(|own| !rels[0].contains(own.1[0].0))
            .for_each(|own| own.1.reverse());
        let tables_of = |own: &Equated| own.1.map(|(range_index, _)| range_index);
        let all = open.clone();
        let (mut overlaps, mut method) = (Vec::new(), "by the columns' values and distinct counts");
        for (junction, mut own) in self.crossings(&mut open, [&rels[0], &rels[1]]) {
            let first = all.iter().find(|other| other.0 == own[0])?;
            let is_beside = |other: &Equated| tables_of(other) == tables_of(first);
            if uses_counts && open.iter().any(is_beside) {
                let key: Vec<_> = all
                    .iter()
                    .filter(|other| own.contains(&other.0))
                    .map(|other| other.1)
                    .collect();
                own.extend(
                    open.extract_if(.., |other| is_beside(other) && self.implies(&key, other.1))
                        .map(|other| other.0),
                );
            }
            let (passing, one_sided) =
                (kind != JoinKind::Inner && overlaps.is_empty() && clauses.len() > all.len())
                    .then(|| self.passing(junction, &rels[0], &clauses))
                    .flatten()
                    .unzip();
            let overlap = match () {
                _ if join.is_trial() && passing.is_none() => {
                    self.of_two_tables(junction, first.1, kind)
                }
                _ => self.along_link(
                    junction,
                    [(&rels[0], left.rows()), (&rels[1], right.rows())],
                    kind,
                    passing.as_ref(),
                ),
            };
            match overlap {
                Some(overlap) => {
                    own.extend(one_sided.into_iter().flatten());
                    overlaps.push((own, overlap));
                    method = "along a link, by key classes";
                }
                None => open.extend(all.iter().filter(|other| own.contains(&other.0))),
            }
        }
        open.retain(|own| uses_counts && own.1.iter().all(|&column| self.column(column).is_some()));
        open.sort_by_key(tables_of);
        for group in open.chunk_by(|a, b| tables_of(a) == tables_of(b)) {
            let overlap = self.without_link(&Vec::from_iter(group.iter().map(|own| own.1)));
            overlaps
                .extend(overlap.map(|overlap| (group.iter().map(|own| own.0).collect(), overlap)));
        }
        overlaps.first()?;

        let is_modelled = |clause: &Clause| overlaps.iter().any(|(own, _)| own.contains(clause));
        let others: Vec<Clause> = clauses
            .iter()
            .copied()
            .filter(|clause| !is_modelled(clause))
            .collect();
        let selectivity = overlaps
            .iter()
            .map(|(_, overlap)| overlap.selectivity)
            .product::<f64>()
            * join.inner_selectivity(&others);
        let pairs = left.rows() * right.rows() * selectivity;
        // The clause that matches fewest rows gives each of them some partners, and the others thin those.
        let matched = |side: usize, rows: f64, other_rows: f64| {
            let (_, first) = overlaps
                .iter()
                .min_by(|a, b| a.1.selectivity.total_cmp(&b.1.selectivity))
                .expect("there is one");
            let (share, passing) = (
                first.matched[side].min(1.0),
                (selectivity / first.selectivity.max(f64::MIN_POSITIVE)).min(1.0),
            );
            let partners = (first.selectivity * other_rows / share.max(f64::MIN_POSITIVE)).max(1.0);
            (rows * share * (1.0 - (1.0 - passing).powf(partners))).min(pairs)
        };
        let with_match = matched(0, left.rows(), right.rows());
        let unmatched = left.rows() - with_match;
        let mut rows = match kind {
            JoinKind::Inner => pairs,
            JoinKind::Semi => with_match,
            JoinKind::Anti => unmatched.max(LEAST_UNMATCHED * left.rows()),
            JoinKind::Left => pairs + unmatched,
            JoinKind::Full => {
                pairs + unmatched + right.rows() - matched(1, right.rows(), left.rows())
            }
        };
        let (finds_unmatched, filters): (Vec<Clause>, Vec<Clause>) = filters
            .into_iter()
            .partition(|&filter| kind == JoinKind::Left && self.finds_unmatched(filter, &rels[1]));
        if !finds_unmatched.is_empty() {
            rows = unmatched.max(LEAST_UNMATCHED * left.rows());
        }
        let of_clauses = |(own, overlap): &(Vec<Clause>, Overlap)| {
            let share = |joint: f64| joint.clamp(0.0, 1.0).powf(1.0 / own.len() as f64);
            Vec::from_iter(own.iter().map(|&clause| {
                (
                    clause,
                    share(overlap.selectivity),
                    share(overlap.matched[0]),
                )
            }))
        };
        let size = JoinSize {
            rows: rows * join.filter_selectivity(&filters),
            selectivities: overlaps.iter().flat_map(of_clauses).collect(),
            method,
        };
        size.rows.is_finite().then_some(size)
    }

    /// Whether the filter is `IS NULL` on a column of the right side that holds no NULL of its own.
    fn finds_unmatched(&self, filter: Clause, right: &RelSet) -> bool {
        let Form::IsNull {
            argument,
            negated: false,
        } = filter.expr.form()
        else {
            return false;
        };
        let column = argument
            .column()
            .filter(|column| right.contains(column.0))
            .and_then(|column| self.column(column));
        column
            .is_some_and(|(scan, column)| scan.estimator.model().columns()[column].null_rows() == 0)
    }
}
