//! A side's rows by class, from messages along a tree of its tables.

use std::rc::Rc;

use code_model::{KeyClasses, Weights};
use smallvec::SmallVec;

use super::by_class::ByClass;
use super::graph::{JoinGraph, Junction, Pull, Set, Shape};
use crate::pg::planner::{JoinKind, RelSet, SpecialJoin};

/// Weights that vary less than this among a table's rows are applied as their mean.
const FLAT: f64 = 0.01;
/// The share of a table's new rows that is taken to be unlike the old ones, unless more is seen to be.
const STRAYING: f64 = 0.25;

/// Some of the query's tables, and the ports by which they form a tree.
pub(super) struct Side<'a> {
    rels: &'a RelSet,
    ports: Set,
    /// Those that have a neighbour.
    open: Set,
}

fn has(set: Set, member: usize) -> bool {
    set >> member & 1 == 1
}

fn members(mut set: Set) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(first)
    })
}

impl JoinGraph {
    /// A cycle is broken at its narrowest junction, and never at `first` among those as wide.
    pub(super) fn side<'a>(&self, rels: &'a RelSet, first: Option<&Junction>) -> Side<'a> {
        let tables = self.tables_in(rels);
        // The groups of several tables that the ports so far have joined.
        let mut joined = SmallVec::<[Set; 8]>::new();
        let wider = first.map_or(0, |first| {
            self.junctions
                .partition_point(|own| own.equalities.len() > first.equalities.len())
        });
        let others = self.junctions[wider..]
            .iter()
            .filter(|own| first.is_none_or(|first| !std::ptr::eq(*own, first)));
        let (mut ports, mut open) = (0, 0);
        for junction in self.junctions[..wider].iter().chain(first).chain(others) {
            let (mut component, mut met): (Set, Set) = (0, 0);
            for &port in &junction.ports {
                let table = self.ports[port].0;
                if has(tables, table) && !has(component, table) {
                    let group = joined.iter().position(|&group| has(group, table));
                    component |= group.map_or(1 << table, |group| joined.swap_remove(group));
                    met |= 1 << port;
                }
            }
            joined.extend(Some(component).filter(|component| component.count_ones() > 1));
            (ports, open) = (
                ports | met,
                open | if met.count_ones() > 1 { met } else { 0 },
            );
        }
        Side { rels, ports, open }
    }

    /// The side's other ports at the junction of `port`.
    fn neighbours(&self, side: &Side, port: usize) -> impl Iterator<Item = usize> {
        let ports = side.ports;
        self.junction_of(port)
            .ports
            .iter()
            .copied()
            .filter(move |&other| other != port && has(ports, other))
    }

    /// The table's ports that join it to others in the side.
    fn open_ports(&self, side: &Side, table: usize) -> impl Iterator<Item = usize> + use<> {
        members(side.open & self.ports_of[table])
    }

    /// The port's table, and those that are joined to it by its other ports.
    fn behind(&self, side: &Side, port: usize) -> Set {
        let table = self.ports[port].0;
        let further = self
            .open_ports(side, table)
            .filter(|&other| other != port)
            .flat_map(|other| self.neighbours(side, other));
        further.fold(1 << table, |set, next| set | self.behind(side, next))
    }

    /// The outermost join of the side that has `other` on its right, and `own` not.
    fn kind_between(&self, side: &Side, own: Option<usize>, other: usize) -> JoinKind {
        let is_right = |join: &SpecialJoin, table: usize| {
            join.right.contains(self.tables[table].rel.range_index())
        };
        let between = |join: &&SpecialJoin| {
            join.left.is_subset_of(side.rels)
                && is_right(join, other)
                && own.is_none_or(|own| !is_right(join, own))
        };
        self.special_joins
            .iter()
            .rfind(between)
            .map_or(JoinKind::Inner, |join| join.kind)
    }

    /// For each class, the chance that a key has any of `rows`, which are a part of the port's.
    pub(super) fn presence(&self, port: usize, rows: &ByClass) -> ByClass {
        let (own, keys) = (&self.ports[port].1, self.keys(self.junction_of(port)));
        let (all, distinct, growth) = (
            own.all_rows(),
            &own.counts().own,
            if own.is_referenced { own.growth() } else { 1.0 },
        );
        ByClass::from_fn(0.0, |class| {
            let (share, per_key) = (
                keys.fixed_share.classes[class],
                rows.classes[class] * keys.inverse.classes[class],
            );
            let (all, distinct) = (
                all.classes[class] * share,
                growth * f64::from(distinct[class]) * share,
            );
            let passing = (rows.classes[class] / all).min(1.0);
            let with_any =
                match all > 1.01 * distinct && distinct > 0.0 && passing < 1.0 && passing > 0.0 {
                    true => distinct * (1.0 - (1.0 - passing).powf(all / distinct)),
                    false if distinct > 0.0 => distinct * passing,
                    false => rows.classes[class],
                };
            (with_any * keys.inverse.classes[class])
                .min(per_key)
                .min(1.0)
        })
    }

    /// What a row of `port`'s table is multiplied by, through the other tables at its junction.
    /// With `is_survival`, only the chance that it is kept.
    fn weights(&self, side: &Side, port: usize, is_survival: bool) -> ByClass {
        let (mut weights, inverse) = (
            ByClass::all(1.0),
            &self.keys(self.junction_of(port)).inverse,
        );
        for other in self.neighbours(side, port) {
            let rows = self.message(side, other);
            let per_key = |class: usize| rows.classes[class] * inverse.classes[class];
            let presence = || self.presence(other, &rows);
            weights.multiply(&match self.kind_between(
                side,
                Some(self.ports[port].0),
                self.ports[other].0,
            ) {
                JoinKind::Inner if !is_survival => ByClass::from_fn(0.0, per_key),
                JoinKind::Inner | JoinKind::Semi => presence(),
                JoinKind::Left | JoinKind::Full if is_survival => continue,
                kind => {
                    let presence = presence();
                    ByClass::from_fn(1.0, |class| {
                        1.0 - presence.classes[class]
                            + if kind == JoinKind::Anti {
                                0.0
                            } else {
                                per_key(class)
                            }
                    })
                }
            });
        }
        weights
    }

    /// The scan's rows by class, with no join.
    pub(super) fn own_rows(&self, port: usize) -> Rc<ByClass> {
        let (table, own) = &self.ports[port];
        self.messages.get((port, 1 << table), || {
            let mut rows = if own.scan.split.modelled.is_empty() {
                own.all_rows().clone()
            } else {
                own.spread(&own.scan.region, &[])
            };
            if rows.total() == 0.0 {
                rows = own.all_rows().clone();
            }
            rows.scale(own.scan.rel.rows() / rows.total().max(f64::MIN_POSITIVE));
            self.add_new_rows(port, &mut rows);
            Rc::new(rows)
        })
    }

    /// Moves the rows that the model has not seen to the classes of the keys that it has not seen.
    fn add_new_rows(&self, port: usize, rows: &mut ByClass) {
        let (own, keys) = (&self.ports[port].1, self.keys(self.junction_of(port)));
        if own.scan.drift.unlearned == 0.0 {
            return;
        }
        let unknown = |class: usize| match KeyClasses::is_unlisted(class) {
            true => (keys.count.classes[class] - own.growth() * f64::from(own.counts().all[class]))
                .max(0.0),
            false => 0.0,
        };
        let mut moved = ByClass::from_fn(0.0, unknown);
        let share = (moved.total() / keys.count.total().max(1.0)).min(own.scan.drift.unlearned);
        if share > 0.0 {
            moved.scale(share * rows.total() / moved.total());
            rows.scale(if own.is_referenced { 1.0 } else { 1.0 - share });
            (rows.classes.iter_mut().zip(moved.classes)).for_each(|(rows, moved)| *rows += moved);
        }
        // The other new rows may be on any keys, also on those that had none.
        let drift = &own.scan.drift;
        let strayed = (drift.of_column(own.column).max(STRAYING * drift.grown) - share).min(1.0);
        if strayed > 0.0 && !own.is_referenced {
            let per_key = strayed * rows.total() / keys.count.total().max(1.0);
            rows.scale(1.0 - strayed);
            (rows.classes.iter_mut().zip(keys.count.classes))
                .for_each(|(rows, keys)| *rows += per_key * keys);
        }
    }

    /// What the tables beyond a port do to the rows of its own table.
    fn pull(&self, side: &Side, port: usize) -> Rc<Pull> {
        let beyond = self
            .neighbours(side, port)
            .fold(0, |set, other| set | self.behind(side, other));
        self.pulls.get((port, beyond), || {
            let (weights, rows) = (self.weights(side, port, false), self.own_rows(port));
            let total = rows.total();
            let mean = rows.dot(&weights) / total.max(f64::MIN_POSITIVE);
            let deviation = ByClass::from_fn((weights.null - mean).abs(), |class| {
                (weights.classes[class] - mean).abs()
            });
            let by_bin = (rows.dot(&deviation) > FLAT * mean * total)
                .then(|| self.ports[port].1.to_bins(&weights));
            Rc::new(Pull { mean, by_bin })
        })
    }

    /// The rows of the join of the tables behind a port, by the class of that port's key.
    fn message(&self, side: &Side, port: usize) -> Rc<ByClass> {
        let (table, own) = &self.ports[port];
        let behind = self.behind(side, port);
        if behind == 1 << table {
            return self.own_rows(port);
        }
        self.messages.get((port, behind), || {
            let others = self.open_ports(side, *table).filter(|&other| other != port);
            let pulls: SmallVec<[_; 8]> = others
                .map(|other| (other, self.pull(side, other)))
                .collect();
            let weights: SmallVec<[Weights; 8]> = (pulls.iter())
                .filter_map(|(other, pull)| {
                    Some(Weights {
                        column: self.ports[*other].1.column,
                        of_bin: &pull.by_bin.as_ref()?.0,
                    })
                })
                .collect();
            if !weights.is_empty() && self.spreads_left.get() >= 1.0 && own.scan.selectivity > 0.0 {
                self.spreads_left
                    .set(self.spreads_left.get() - (1 + weights.len()) as f64 / 2.0);
                let mut rows = own.spread(&own.scan.region, &weights);
                let scale: f64 = (pulls.iter())
                    .map(|(_, pull)| {
                        pull.by_bin
                            .as_ref()
                            .map_or(pull.mean, |(_, divisor)| *divisor)
                    })
                    .product();
                if rows.total() > 0.0 {
                    rows.scale(scale * own.scan.rel.rows() / own.scan.selectivity);
                    self.add_new_rows(port, &mut rows);
                    return Rc::new(rows);
                }
            }
            let mut rows = (*self.own_rows(port)).clone();
            rows.scale(pulls.iter().map(|(_, pull)| pull.mean).product());
            Rc::new(rows)
        })
    }

    /// `None` if none of the side's tables is at the junction.
    pub(super) fn shape(&self, rels: &RelSet, junction: &Junction) -> Option<Rc<Shape>> {
        self.shapes
            .get((junction.ports[0], self.tables_in(rels)), || {
                self.find_shape(rels, junction).map(Rc::new)
            })
    }

    fn find_shape(&self, rels: &RelSet, junction: &Junction) -> Option<Shape> {
        let side = self.side(rels, Some(junction));
        let is_optional =
            |port: &usize| self.kind_between(&side, None, self.ports[*port].0) != JoinKind::Inner;
        let anchor = junction
            .ports
            .iter()
            .copied()
            .filter(|&port| has(side.ports, port))
            .min_by_key(is_optional)?;
        let mut rows = self.message(&side, anchor);
        if self.neighbours(&side, anchor).next().is_some() {
            Rc::make_mut(&mut rows).multiply(&self.weights(&side, anchor, false));
        }
        // The model finds no row, and core at least one.
        if !rows.total().is_normal() {
            rows = self.own_rows(anchor);
        }
        let is_nullable = matches!(
            self.kind_between(&side, None, self.ports[anchor].0),
            JoinKind::Left | JoinKind::Full
        );
        Some(Shape {
            total: rows.total(),
            rows,
            anchor,
            is_nullable,
        })
    }

    /// For each of a table's keys: its column, and each bin's weight in the join of `rels`.
    pub fn weights_on(&self, range_index: usize, rels: &RelSet) -> Vec<(usize, Vec<f32>)> {
        let (side, table) = (self.side(rels, None), self.table_of(range_index));
        let weights = |port: usize| {
            (
                self.ports[port].1.column,
                self.ports[port]
                    .1
                    .to_bins(&self.weights(&side, port, false))
                    .0,
            )
        };
        table
            .into_iter()
            .flat_map(|table| self.open_ports(&side, table))
            .map(weights)
            .collect()
    }

    /// For the key by which a table loses most rows in the join of `rels`: its column, and the
    /// chance that a row of each bin is kept.
    pub fn survival(&self, range_index: usize, rels: &RelSet) -> Option<(usize, Vec<f32>)> {
        let side = self.side(rels, None);
        let kept = |port: usize| {
            let (chances, rows) = (self.weights(&side, port, true), self.own_rows(port));
            (
                rows.dot(&chances) / rows.total().max(f64::MIN_POSITIVE),
                port,
                chances,
            )
        };
        let (share, port, chances) = self
            .open_ports(&side, self.table_of(range_index)?)
            .map(kept)
            .min_by(|a, b| a.0.total_cmp(&b.0))?;
        let (of_bin, divisor) = self.ports[port].1.to_bins(&chances);
        (share < 1.0 - FLAT).then(|| {
            (
                self.ports[port].1.column,
                of_bin
                    .iter()
                    .map(|chance| chance * divisor as f32)
                    .collect(),
            )
        })
    }
}
