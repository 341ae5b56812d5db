//! One join's size, from its two sides.

use std::rc::Rc;

use code_model::{Precision, chance_of_any};
use smallvec::{SmallVec, smallvec};

use super::agreement::AgreedEquality;
use super::graph::{JoinGraph, Junction};
use super::shape::{Column, JoinKind};
use super::step::{ClauseShares, Effort, JoinEstimate, JoinMethod, JoinSide, JoinStep};
use super::unlinked::{self, Overlap};
use crate::by_class::ByClass;
use crate::estimate::Estimate;
use crate::index_set::IndexSet;
use crate::tuning::{LEAST_UNMATCHED, MAX_IMPLIED, SPREADS_PER_JOIN};

/// A clause that equates a column of the left side with one of the right.
#[derive(Clone, Copy)]
pub(super) struct Equated {
    pub position: usize,
    /// The left side's first.
    pub columns: [Column; 2],
    /// Its number in the graph's equalities.
    pub equality: usize,
}

pub(super) type EquatedList = SmallVec<[Equated; 4]>;

impl Equated {
    fn tables(&self) -> [usize; 2] {
        self.columns.map(|column| column.table)
    }
}

/// A junction at which both sides have a key, with the clauses that equate those keys.
pub(super) struct Crossing<'a> {
    pub junction: &'a Junction,
    pub clauses: EquatedList,
    /// Clauses on columns that agree along the link, and the share of the joined rows that pass.
    pub agreed: EquatedList,
    pub agreed_share: f64,
}

impl Crossing<'_> {
    /// Takes the clauses that the junction's agreements account for out of `open`.
    fn take_agreed(&mut self, open: &mut EquatedList, sides: [&IndexSet; 2]) {
        let is_across = |agreed: &&AgreedEquality| agreed.across(sides).is_some();
        let agreements = &self.junction.agreements;
        for agreed in agreements.equalities.iter().filter(is_across) {
            let clauses = take(open, |clause| clause.equality == agreed.equality);
            if !clauses.is_empty() {
                self.agreed.extend(clauses);
                self.agreed_share *= agreed.share;
            }
        }
    }
}

/// The tables that the links so far make agree on one equality.
struct Agreeing {
    equality: usize,
    /// The columns of the first such link, the left side's first.
    first: [Column; 2],
    tables: IndexSet,
}

/// Some of a join's clauses, estimated together.
struct Part {
    positions: SmallVec<[usize; 4]>,
    overlap: Overlap,
}

/// As in [`JoinEstimate`].
struct Size {
    rows: f64,
    matched: Option<f64>,
}

/// An outer join's clauses that read only its left side. They decide which rows can have a match.
struct LeftConditions {
    positions: SmallVec<[usize; 4]>,
    /// For each class, the share of the rows that pass.
    passing: ByClass,
}

impl JoinGraph {
    /// `None` if the models know nothing about the join's clauses.
    pub fn estimate(&self, step: &JoinStep) -> Option<JoinEstimate> {
        let earned = match step.effort {
            Effort::Trial => 0.0,
            Effort::Shared => SPREADS_PER_JOIN,
            Effort::Full => self.keys.len() as f64,
        };
        self.spreads_left.update(|left| left.max(0.0) + earned);

        let mut open = self.equated(step);
        let extremes = self.take_extremes(step, &mut open);
        let mut parts = self.linked_parts(step, &mut open);
        let method = if parts.is_empty() {
            JoinMethod::Values
        } else {
            JoinMethod::KeyClasses
        };
        open.extend(extremes);
        open.retain(|clause| {
            let part = listed_part(step, clause.position);
            let is_open = part.is_none();
            parts.extend(part);
            is_open
        });
        if step.may_count_distinct {
            self.add_unlinked_parts(step, open, &mut parts);
        }
        let size = self
            .size(step, &parts)
            .filter(|size| size.rows.is_finite())?;

        let mut shares = Vec::new();
        for Part { positions, overlap } in &parts {
            let root = |joint: f64| joint.clamp(0.0, 1.0).powf(1.0 / positions.len() as f64);
            let (of_pairs, of_left_rows) = (root(overlap.selectivity), root(overlap.matched[0]));
            shares.extend(positions.iter().map(|&position| ClauseShares {
                position,
                of_pairs,
                of_left_rows,
            }));
        }
        let [left, right] = step.sides.map(|side| side.rows.precision);
        let precision = left.max(right).max(Precision::Fitted);
        Some(JoinEstimate {
            rows: Estimate {
                value: size.rows,
                precision,
            },
            matched: size.matched,
            method,
            shares,
        })
    }

    fn equated(&self, step: &JoinStep) -> EquatedList {
        let is_left = |column: Column| step.sides[0].tables.contains(column.table);
        let describe = |(position, clause): (usize, &Option<[Column; 2]>)| {
            let [a, b] = (*clause)?;
            let equality = self.equalities.of(a)?;
            if self.equalities.of(b) != Some(equality)
                || self.equalities.is_fixed(equality)
                || is_left(a) == is_left(b)
            {
                return None;
            }
            let columns = if is_left(a) { [a, b] } else { [b, a] };
            Some(Equated {
                position,
                columns,
                equality,
            })
        };
        step.clauses
            .iter()
            .enumerate()
            .filter_map(describe)
            .collect()
    }

    /// In `(SELECT key, max(x) ... GROUP BY key)` joined back on both columns, each group finds one
    /// row, whatever the key's fan-out. Counts of distinct values say that, so no link is used.
    fn take_extremes(&self, step: &JoinStep, open: &mut EquatedList) -> EquatedList {
        let is_extreme = |column: &Column| {
            (self.filter_with(*column)).is_some_and(|filter| filter.is_extreme(column.number))
        };
        if open.len() < 2 || !step.may_count_distinct {
            return EquatedList::new();
        }
        let with_extreme = open
            .iter()
            .find(|clause| clause.columns.iter().any(is_extreme));
        let tables = with_extreme.map(Equated::tables);
        take(open, |clause| Some(clause.tables()) == tables)
    }

    /// The junctions whose whole key `open` equates between the sides. It takes their clauses out.
    pub(super) fn crossings(
        &self,
        open: &mut EquatedList,
        sides: [&IndexSet; 2],
    ) -> SmallVec<[Crossing<'_>; 2]> {
        let equated: SmallVec<[usize; 4]> = open.iter().map(|clause| clause.equality).collect();
        let mut crossings = SmallVec::new();
        for junction in &self.junctions {
            if junction
                .equalities
                .iter()
                .all(|equality| equated.contains(equality))
                && sides.iter().all(|side| self.reaches(side, junction))
            {
                let clauses = take(open, |clause| {
                    junction.equalities.contains(&clause.equality)
                });
                if !clauses.is_empty() {
                    let mut crossing = Crossing {
                        junction,
                        clauses,
                        agreed: EquatedList::new(),
                        agreed_share: 1.0,
                    };
                    crossing.take_agreed(open, sides);
                    crossings.push(crossing);
                }
            }
        }
        crossings
    }

    /// A part for each link between the sides. Their clauses are taken out of `open`.
    fn linked_parts(&self, step: &JoinStep, open: &mut EquatedList) -> Vec<Part> {
        let has_other_clauses = step.clauses.len() > open.len();
        let crossings = self.crossings(open, step.sides.map(|side| side.tables));
        let counted_twice = self.selectivity_counted_twice(step, &crossings);
        let mut parts = Vec::new();
        for Crossing {
            junction,
            mut clauses,
            agreed,
            agreed_share,
        } in crossings
        {
            let first = clauses[0];
            if step.may_count_distinct {
                let implied = take(open, |other| {
                    other.tables() == first.tables() && self.implies(&clauses, other)
                });
                clauses.extend(implied);
            }
            let mut conditions = None;
            if step.kind != JoinKind::Inner && has_other_clauses && parts.is_empty() {
                conditions = self.left_conditions(step, junction);
            }
            let overlap = if step.effort == Effort::Trial && conditions.is_none() {
                self.of_two_tables(junction, first.columns, step.kind)
            } else {
                let passing = conditions.as_ref().map(|conditions| &conditions.passing);
                self.along_link(junction, step.sides, step.kind, passing)
            };
            let Some(overlap) = overlap else {
                open.extend(clauses.into_iter().chain(agreed));
                continue;
            };
            let mut positions: SmallVec<_> = clauses.iter().map(|clause| clause.position).collect();
            if let Some(conditions) = conditions {
                positions.extend(conditions.positions);
            }
            parts.push(Part { positions, overlap });
            if !agreed.is_empty() {
                parts.push(Part {
                    positions: agreed.iter().map(|clause| clause.position).collect(),
                    overlap: Overlap {
                        selectivity: agreed_share,
                        matched: [1.0; 2],
                    },
                });
            }
        }
        if let Some(first) = parts.first_mut() {
            first.overlap.selectivity /= counted_twice;
        }
        parts
    }

    /// The planner may join events with people on their tenant alone, and only then with the tickets
    /// that link them. The two links imply that equality, so what it took off is given back.
    fn selectivity_counted_twice(&self, step: &JoinStep, crossings: &[Crossing]) -> f64 {
        let (sides, mut selectivity) = (step.sides.map(|side| side.tables), 1.0);
        if crossings.len() < 2 {
            return selectivity;
        }
        let mut met = SmallVec::<[Agreeing; 2]>::new();
        let agreements = (crossings.iter()).flat_map(|one| &one.junction.agreements.equalities);
        for agreed in agreements.filter(|agreed| agreed.is_carried) {
            let Some(columns) = agreed.across(sides) else {
                continue;
            };
            let position = met
                .iter()
                .position(|known| known.equality == agreed.equality);
            let position = position.unwrap_or_else(|| {
                met.push(Agreeing {
                    equality: agreed.equality,
                    first: columns,
                    tables: IndexSet::default(),
                });
                met.len() - 1
            });
            let Agreeing { first, tables, .. } = &mut met[position];
            for side in [0, 1] {
                let (first, column) = (first[side], columns[side]);
                if column != first && !tables.contains(column.table) {
                    let of_pair = self.selectivity_of_equal(step, agreed.equality, [first, column]);
                    selectivity *= of_pair.filter(|share| share.is_normal()).unwrap_or(1.0);
                }
                self.add_agreeing(column.table, agreed.equality, sides[side], tables);
            }
        }
        selectivity
    }

    /// Adds `table`, and those of `side` in which links alone make it agree on the equality.
    fn add_agreeing(&self, table: usize, equality: usize, side: &IndexSet, found: &mut IndexSet) {
        if found.contains(table) || !side.contains(table) {
            return;
        }
        found.insert(table);
        let agreements = (self.junctions.iter()).flat_map(|one| &one.agreements.equalities);
        for agreed in agreements.filter(|agreed| agreed.equality == equality) {
            let tables = agreed.columns.map(|column| column.table);
            if tables.contains(&table) {
                for other in tables {
                    self.add_agreeing(other, equality, side, found);
                }
            }
        }
    }

    /// Of one equality between two tables alone.
    fn selectivity_of_equal(
        &self,
        step: &JoinStep,
        equality: usize,
        columns: [Column; 2],
    ) -> Option<f64> {
        let junction = self.junctions.iter().find(|junction| {
            junction.equalities[..] == [equality]
                && (columns.iter())
                    .all(|column| self.reaches(&IndexSet::of(column.table), junction))
        });
        let overlap = match junction {
            Some(junction) => self.of_two_tables(junction, columns, JoinKind::Inner),
            None => self.of_unlinked_pair(step, columns),
        };
        overlap.map(|overlap| overlap.selectivity)
    }

    /// `None` unless both columns are usable.
    fn of_unlinked_pair(&self, step: &JoinStep, columns: [Column; 2]) -> Option<Overlap> {
        let sides = [
            self.usable_column(columns[0])?,
            self.usable_column(columns[1])?,
        ];
        Some(self.unlinked_pairs.get(columns, || {
            unlinked::of_one_equality(sides, step.surroundings.comparator(columns))
        }))
    }

    /// Whether in both tables the `key` decides `other`, as an order decides its tenant. The joined
    /// rows are then taken to agree on it.
    fn implies(&self, key: &[Equated], other: &Equated) -> bool {
        let on_side = |side: usize| {
            let (filter, column) = self.usable_column(other.columns[side])?;
            let of_key = |clause: &Equated| {
                let is_beside = clause.tables() == other.tables();
                Some(
                    self.usable_column(clause.columns[side])
                        .filter(|_| is_beside)?
                        .1,
                )
            };
            if filter.derivation.is_some()
                && (key.iter()).any(|clause| {
                    self.member_with(clause.columns[side]) != self.member_with(other.columns[side])
                })
            {
                return None;
            }
            let mut columns: Vec<usize> = key.iter().map(of_key).collect::<Option<_>>()?;
            let keys = filter.scan.distinct_in_all(&columns);
            columns.push(column);
            Some(filter.scan.distinct_in_all(&columns) < MAX_IMPLIED * keys)
        };
        on_side(0) == Some(true) && on_side(1) == Some(true)
    }

    /// Of the first table at the junction that the left side has any on.
    fn left_conditions(&self, step: &JoinStep, junction: &Junction) -> Option<LeftConditions> {
        let keys = self.keys[junction.keys.clone()].iter();
        keys.filter(|key| step.sides[0].tables.contains(key.table()))
            .find_map(|key| {
                let mut clauses = step.surroundings.clauses_on(key.table())?;
                let mut region = clauses.region();
                if !clauses.has_modelled() || !region.and(&key.filter.region) {
                    return None;
                }
                let (passing, all) = (
                    key.spread(&region, &[]),
                    key.spread(&key.filter.region, &[]),
                );
                let mean = passing.total() / all.total().max(f64::MIN_POSITIVE);
                let share = |class: usize| {
                    if all.classes[class] > 0.0 {
                        (passing.classes[class] / all.classes[class]).min(1.0)
                    } else {
                        mean
                    }
                };
                Some(LeftConditions {
                    positions: clauses.modelled().map(|(position, _)| position).collect(),
                    passing: ByClass::from_fn(mean, share),
                })
            })
    }

    /// Only the `passing` share of the left side's rows can match.
    fn along_link(
        &self,
        junction: &Junction,
        sides: [JoinSide; 2],
        kind: JoinKind,
        passing: Option<&ByClass>,
    ) -> Option<Overlap> {
        let by_class = [
            self.rows_at(sides[0].tables, junction)?,
            self.rows_at(sides[1].tables, junction)?,
        ];
        // The rows that an outer join has filled with NULLs count too, and match nothing.
        let totals = [0, 1].map(|side| {
            let at_junction = &by_class[side];
            if at_junction.is_nullable {
                at_junction.total.max(sides[side].rows.whole())
            } else {
                at_junction.total
            }
        });
        if !totals.iter().all(|&total| total > 0.0) {
            return None;
        }
        let keys = self.totals_among(junction, by_class.iter().all(|side| side.is_narrowed));
        let mut rows = by_class.each_ref().map(|side| side.rows.clone());
        if let Some(passing) = passing {
            Rc::make_mut(&mut rows[0]).multiply(passing);
        }
        let matched = |near: usize, far: usize| {
            let mut partners = (*rows[far]).clone();
            partners.scale(sides[far].rows.whole() / totals[far]);
            rows[near].dot(&self.presence(by_class[far].anchor, &partners, keys)) / totals[near]
        };
        Some(Overlap {
            selectivity: keys.pairs(&rows[0], &rows[1]) / totals[0] / totals[1],
            // Each is computed only for the kinds of join that need it.
            matched: [
                if kind == JoinKind::Inner {
                    1.0
                } else {
                    matched(0, 1)
                },
                if kind == JoinKind::Full {
                    matched(1, 0)
                } else {
                    1.0
                },
            ],
        })
    }

    /// The same for the two tables that `columns` belong to, whatever else the sides hold.
    fn of_two_tables(
        &self,
        junction: &Junction,
        columns: [Column; 2],
        kind: JoinKind,
    ) -> Option<Overlap> {
        self.linked_pairs.get((columns, kind), || {
            let tables = columns.map(|column| IndexSet::of(column.table));
            let side = |side: usize| {
                let rows = self.member(columns[side].table)?.filter.rows();
                Some(JoinSide {
                    tables: &tables[side],
                    rows,
                })
            };
            self.along_link(junction, [side(0)?, side(1)?], kind, None)
        })
    }

    /// Adds a part for each two tables that the remaining equalities join.
    fn add_unlinked_parts(&self, step: &JoinStep, mut open: EquatedList, parts: &mut Vec<Part>) {
        open.retain(|clause| {
            clause
                .columns
                .iter()
                .all(|&column| self.usable_column(column).is_some())
        });
        let resolve = |column: Column| self.usable_column(column).expect("the others are gone");
        // A subquery's columns may come from several tables.
        let models = |clause: &Equated| clause.columns.map(|column| self.member_with(column));
        open.sort_by_key(models);
        for clauses in open.chunk_by(|a, b| models(a) == models(b)) {
            let first = clauses[0].columns;
            let overlap = if clauses.len() == 1 {
                self.of_unlinked_pair(step, first)
                    .expect("the others are gone")
            } else {
                let columns = [0, 1].map(|side| {
                    Vec::from_iter(clauses.iter().map(|clause| resolve(clause.columns[side]).1))
                });
                unlinked::of_counts([0, 1].map(|side| (resolve(first[side]).0, &columns[side][..])))
            };
            parts.push(Part {
                positions: clauses.iter().map(|clause| clause.position).collect(),
                overlap,
            });
        }
    }

    /// `None` if there are no parts.
    fn size(&self, step: &JoinStep, parts: &[Part]) -> Option<Size> {
        let strictest = parts
            .iter()
            .map(|part| part.overlap)
            .min_by(|a, b| a.selectivity.total_cmp(&b.selectivity))?;
        let others: SmallVec<[usize; 4]> = (0..step.clauses.len())
            .filter(|position| !parts.iter().any(|part| part.positions.contains(position)))
            .collect();
        let of_parts: f64 = parts.iter().map(|part| part.overlap.selectivity).product();
        let selectivity = of_parts * step.surroundings.selectivity_of_clauses(&others);
        let side_rows = step.sides.map(|side| side.rows_to_join());
        let pairs = side_rows[0] * side_rows[1] * selectivity;

        // Take the match rate from the most selective clause, and treat the rest as independent
        // filters on each row's matches.
        let with_match = |near: usize, far: usize| {
            let match_rate = strictest.matched[near].min(1.0);
            let matches_each =
                strictest.selectivity * side_rows[far] / match_rate.max(f64::MIN_POSITIVE);
            let passing = (selectivity / strictest.selectivity.max(f64::MIN_POSITIVE)).min(1.0);
            (side_rows[near] * match_rate * chance_of_any(passing, matches_each)).min(pairs)
        };
        let unmatched = |near: usize, far: usize| side_rows[near] - with_match(near, far);

        // `LEFT JOIN ... WHERE right.id IS NULL` is an anti join that PostgreSQL may not have
        // recognised.
        let (mut kind, mut filters) = (step.kind, SmallVec::<[usize; 2]>::new());
        for (position, null_tested) in step.filters.iter().enumerate() {
            if step.kind == JoinKind::Left
                && null_tested.is_some_and(|column| self.is_null_only_if_unmatched(column, step))
            {
                kind = JoinKind::Anti;
            } else {
                filters.push(position);
            }
        }
        let rows = match kind {
            JoinKind::Inner => pairs,
            JoinKind::Semi => with_match(0, 1),
            JoinKind::Anti => unmatched(0, 1).max(LEAST_UNMATCHED * side_rows[0]),
            JoinKind::Left => pairs + unmatched(0, 1),
            JoinKind::Full => pairs + unmatched(0, 1) + unmatched(1, 0),
        };
        let is_test = matches!(step.kind, JoinKind::Semi | JoinKind::Anti) && side_rows[0] > 0.0;
        Some(Size {
            rows: rows * step.surroundings.selectivity_of_filters(&filters),
            matched: is_test.then(|| with_match(0, 1) / side_rows[0]),
        })
    }

    fn is_null_only_if_unmatched(&self, column: Column, step: &JoinStep) -> bool {
        step.sides[1].tables.contains(column.table)
            && self
                .usable_column(column)
                .is_some_and(|(filter, column)| filter.scan.null_fraction(column) == 0.0)
    }
}

fn listed_part(step: &JoinStep, position: usize) -> Option<Part> {
    let listed = step.surroundings.listed(position)?;
    let of_table = usize::from(step.sides[1].tables.contains(listed.table));
    let selectivity = listed.share / listed.values;
    let mut matched = [(selectivity * step.sides[of_table].rows.whole()).min(1.0); 2];
    matched[of_table] = listed.share;
    Some(Part {
        positions: smallvec![position],
        overlap: Overlap {
            selectivity,
            matched,
        },
    })
}

/// Moves the clauses that pass `test` out of `open`.
fn take(open: &mut EquatedList, test: impl Fn(&Equated) -> bool) -> EquatedList {
    let taken;
    (taken, *open) = open.iter().copied().partition(test);
    taken
}
