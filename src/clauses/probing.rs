//! Finds where `f(column)` passes a constant, without knowing `f` or trying every value.
//!
//! Most functions in a filter rise or fall with the column, at least in long stretches: `::date`,
//! `date_trunc`, `abs`, `coalesce`. So `f` is probed at a few values, and bisected wherever its
//! side of the constant or its direction changes. If it turns too often, the probes serve as a
//! sample.

use std::cmp::Ordering;

use code_model::{ValueRange, ValueSet};

use super::applied::{Applied, Bytes};
use super::matches::Matches;
use super::operand::{Operand, Reading};
use super::ordered::Ordered;
use crate::columns;
use crate::pg::datum::{Function, Operation, Storage};
use crate::pg::expr::{Constant, Expr};
use crate::pg::{Oid, interrupts, routine, scan};

const FIRST_PROBES: usize = 16;
const SAMPLE_PROBES: usize = 256;
pub const MAX_PROBES: usize = 1500;
/// A function that turns at more of the sample's probes than this is taken for noise.
const MAX_TURNS: usize = 48;
/// The halvings of an interval between two stored values.
const INTERVAL_STEPS: usize = 10;

/// How the function's value compares with the constant. `None` if it is NULL.
type Side = Option<Ordering>;

pub struct Prober<'a> {
    operand: &'a Operand<'a>,
    applied: Applied<'a>,
    /// Orders a result against the constant, and against another result.
    against_constant: Operation,
    against_result: Operation,
    /// The results at some positions among the stored values, in order.
    probes: Vec<(usize, Option<Bytes>)>,
    has_looked_twice: bool,
}

impl<'a> Prober<'a> {
    pub fn new(operand: &'a Operand<'a>, ordered: &Ordered, collation: Oid) -> Option<Self> {
        let applied = Applied::new(operand);
        let [own, other] = ordered.types;
        let operation = |right: Oid, storage: Storage| {
            let comparison = ordered.btree.comparison(own, right);
            Some(Operation::new(
                Vec::new(),
                Function::new(
                    comparison.filter(|&function| routine::is_compiled(function))?,
                    collation,
                ),
                [applied.storage(), storage],
                false,
            ))
        };
        Some(Self {
            against_constant: operation(
                other,
                if other == own {
                    applied.storage()
                } else {
                    Storage::of(other)
                },
            )?,
            against_result: operation(own, applied.storage())?,
            probes: Vec::new(),
            has_looked_twice: false,
            operand,
            applied,
        })
    }

    fn probe(&mut self, positions: impl IntoIterator<Item = usize>) {
        interrupts::check();
        let known = self.probes.len();
        for position in positions {
            let is_known = self.probes[..known]
                .binary_search_by_key(&position, |probe| probe.0)
                .is_ok();
            if !is_known && self.probes.last().is_none_or(|last| last.0 != position) {
                self.probes.push((
                    position,
                    self.applied
                        .of(Some(self.operand.dictionary.value(position))),
                ));
            }
        }
        self.probes.sort_by_key(|probe| probe.0);
    }

    /// The stored values at `count` rows, one at random from each equal stretch of them.
    fn spaced(&self, count: usize) -> impl Iterator<Item = usize> + use<'a> {
        let dictionary = self.operand.dictionary;
        (0..count).map(move |step| {
            dictionary.value_near((step as f64 + scan::lot(0, step)) / count as f64)
        })
    }

    /// For each probe, whether the function changes direction there.
    fn turns(&mut self) -> Vec<bool> {
        let (mut turns, mut direction) = (vec![false; self.probes.len()], Ordering::Equal);
        for (index, pair) in self.probes.windows(2).enumerate() {
            let step = (pair[0].1.as_ref().zip(pair[1].1.as_ref()))
                .map_or(Ordering::Equal, |(a, b)| self.against_result.compare(a, b));
            if step.is_ne() {
                turns[index] = std::mem::replace(&mut direction, step) == step.reverse();
            }
        }
        turns
    }

    fn side(&mut self, result: Option<&Bytes>, constant: Option<&Constant>) -> Side {
        Some(constant.map_or(Some(Ordering::Equal), |constant| {
            Some(self.against_constant.compare(result?, &constant.bytes))
        })?)
        .filter(|_| result.is_some())
    }

    fn sides(&mut self, constant: Option<&Constant>) -> Vec<Side> {
        let probes = std::mem::take(&mut self.probes);
        let sides = probes
            .iter()
            .map(|probe| self.side(probe.1.as_ref(), constant))
            .collect();
        self.probes = probes;
        sides
    }

    /// The values whose side of some constant passes `is_wanted`. With no constants, only `known`
    /// counts.
    pub fn matches(
        &mut self,
        constants: &[Constant],
        is_wanted: impl Fn(Ordering) -> bool,
    ) -> Matches {
        let last = self.operand.dictionary.values().len() - 1;
        self.probe(
            [0].into_iter()
                .chain(self.spaced(FIRST_PROBES))
                .chain([last]),
        );
        let is_level = |prober: &Self| {
            prober
                .probes
                .iter()
                .all(|probe| probe.1 == prober.probes[0].1)
        };
        if self.turns().contains(&true) || is_level(self) {
            self.probe(self.spaced(SAMPLE_PROBES));
            if is_level(self) || self.turns().into_iter().filter(|&turns| turns).count() > MAX_TURNS
            {
                return self.sampled(constants, is_wanted);
            }
        }
        let mut all = Matches::listed(ValueSet::default(), ValueSet::default());
        for constant in constants
            .iter()
            .map(Some)
            .chain(constants.is_empty().then_some(None))
        {
            let Some(stretches) = self.stretches(constant) else {
                return self.sampled(constants, is_wanted);
            };
            let set = |test: &dyn Fn(Ordering) -> bool| {
                ValueSet::of_ranges(
                    stretches
                        .iter()
                        .filter(|(_, side)| side.is_some_and(test))
                        .map(|(range, _)| *range),
                )
            };
            all = Matches::listed(all.values.union(&set(&is_wanted)), set(&|_| true));
        }
        // The first probes may have stepped over a stretch that goes its own way, as under CASE.
        let is_one_sided = all.values.is_empty() || constants.is_empty();
        if is_one_sided
            && !std::mem::replace(&mut self.has_looked_twice, true)
            && self.operand.expr.any(&mut Expr::is_conditional)
        {
            self.probe(self.spaced(SAMPLE_PROBES));
            return self.matches(constants, is_wanted);
        }
        all
    }

    fn sampled(&mut self, constants: &[Constant], is_wanted: impl Fn(Ordering) -> bool) -> Matches {
        let passes = |prober: &mut Self, result: Option<&Bytes>| {
            constants
                .iter()
                .any(|constant| prober.side(result, Some(constant)).is_some_and(&is_wanted))
        };
        let (probes, mut hits) = (std::mem::take(&mut self.probes), 0.0);
        for position in self.spaced(SAMPLE_PROBES) {
            let result = probes
                .binary_search_by_key(&position, |probe| probe.0)
                .map(|found| probes[found].1.clone());
            let result = result.unwrap_or_else(|_| {
                self.applied
                    .of(Some(self.operand.dictionary.value(position)))
            });
            hits += f64::from(if constants.is_empty() {
                result.is_some()
            } else {
                passes(self, result.as_ref())
            });
        }
        // What no probe has shown may still be there.
        let share = (hits + 0.3) / (SAMPLE_PROBES as f64 + 0.6);
        Matches {
            values: ValueRange::NOT_NULL.into(),
            known: ValueRange::NOT_NULL.into(),
            share: Some(share),
        }
    }

    /// All the column's values, NULL included, by their side of the constant.
    fn stretches(&mut self, constant: Option<&Constant>) -> Option<Vec<(ValueRange, Side)>> {
        let sides = loop {
            let (sides, turns) = (self.sides(constant), self.turns());
            let is_open = |&gap: &usize| {
                self.probes[gap + 1].0 - self.probes[gap].0 > 1
                    && (sides[gap] != sides[gap + 1] || turns[gap] || turns[gap + 1])
            };
            let gaps: Vec<usize> = (0..sides.len() - 1).filter(is_open).collect();
            if gaps.is_empty() {
                break sides;
            }
            if self.probes.len() > MAX_PROBES {
                return None;
            }
            if turns.contains(&true) {
                self.probe(Vec::from_iter(
                    gaps.iter()
                        .map(|&gap| self.probes[gap].0.midpoint(self.probes[gap + 1].0)),
                ));
            } else {
                self.bisect(&gaps, &sides, constant);
            }
        };
        let dictionary = self.operand.dictionary;
        let of_null = self.applied.of(None);
        let mut starts = vec![
            (ValueRange::NULL, self.side(of_null.as_ref(), constant)),
            (ValueRange::NOT_NULL, sides[0]),
        ];
        for gap in (0..sides.len() - 1).filter(|&gap| sides[gap] != sides[gap + 1]) {
            let (below, code) = (
                self.probes[gap].0,
                dictionary.code_of(self.probes[gap + 1].0),
            );
            if !dictionary.is_interval(code - 1) {
                starts.push((ValueRange::of_code(code), sides[gap + 1]));
                continue;
            }
            let inside = |position: f64| {
                ValueRange::inside(code as u32 - 1, position.clamp(1e-9, 1.0 - 1e-9))
            };
            let end_of_lower = self.boundary(below, constant, |side| side == sides[gap]);
            // Between a lesser and a greater result, there may be equal ones.
            if sides[gap]
                .zip(sides[gap + 1])
                .is_some_and(|(a, b)| a == b.reverse())
            {
                let start_of_upper = self
                    .boundary(below, constant, |side| side != sides[gap + 1])
                    .max(end_of_lower);
                starts.extend([
                    (inside(end_of_lower), Some(Ordering::Equal)),
                    (inside(start_of_upper).greater(), sides[gap + 1]),
                ]);
            } else {
                starts.push((inside(end_of_lower), sides[gap + 1]));
            }
        }
        let ends = starts
            .iter()
            .skip(1)
            .map(|(start, _)| Some(*start))
            .chain([None]);
        let stretch = |(&(start, side), end): (&(ValueRange, Side), Option<ValueRange>)| {
            (end.map_or(start.at_least(), |end| start.until(end)), side)
        };
        Some(starts.iter().zip(ends).map(stretch).collect())
    }

    /// Narrows each gap down to one change of side, and keeps only the probes around that.
    fn bisect(&mut self, gaps: &[usize], sides: &[Side], constant: Option<&Constant>) {
        for &gap in gaps {
            let (mut low, mut high) = (self.probes[gap].clone(), self.probes[gap + 1].clone());
            while high.0 - low.0 > 1 {
                let middle = low.0.midpoint(high.0);
                let result = self.applied.of(Some(self.operand.dictionary.value(middle)));
                let is_low = self.side(result.as_ref(), constant) == sides[gap];
                *(if is_low { &mut low } else { &mut high }) = (middle, result);
            }
            self.probes.extend([low, high]);
        }
        self.probes.sort_by_key(|probe| probe.0);
        self.probes.dedup_by_key(|probe| probe.0);
    }

    /// How far into the interval after the stored value `below` the side passes `is_before`.
    fn boundary(
        &mut self,
        below: usize,
        constant: Option<&Constant>,
        is_before: impl Fn(Side) -> bool,
    ) -> f64 {
        let Operand {
            column_type,
            dictionary,
            reading,
            ..
        } = self.operand;
        let ends = [below, below + 1].map(|position| {
            columns::scalar(column_type.type_id, dictionary.value(position))
                .filter(|end| end.abs() < 1e18)
        });
        let ([Some(start), Some(end)], Reading::Stored) = (ends, reading) else {
            return 0.5;
        };
        let (mut low, mut high) = (0.0, 1.0);
        for _ in 0..INTERVAL_STEPS {
            let middle = f64::midpoint(low, high);
            let value = columns::from_scalar(column_type.type_id, start + middle * (end - start));
            let result = self.applied.of(value.as_deref());
            *(if is_before(self.side(result.as_ref(), constant)) {
                &mut low
            } else {
                &mut high
            }) = middle;
        }
        f64::midpoint(low, high)
    }
}
