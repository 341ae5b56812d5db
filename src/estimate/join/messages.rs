//! A side's rows by class, from messages along a tree of its tables.

use std::rc::Rc;

use code_model::{KeyClasses, Weights};
use smallvec::SmallVec;

use super::by_class::ByClass;
use super::graph::{JoinGraph, Junction, Set};
use crate::pg::planner::{JoinKind, RelSet, SpecialJoin};

/// Weights that vary less than this among a table's rows are applied as their mean.
const FLAT: f64 = 0.01;

/// Some of the query's tables, and the ports by which they form a tree.
pub(super) struct Side<'a> {
    rels: &'a RelSet,
    ports: Set,
}

/// A side at one junction.
pub(super) struct Shape {
    /// Its rows by class, up to a common factor.
    pub rows: ByClass,
    /// The port that the others were joined to.
    pub anchor: usize,
    /// That port's table is on the nullable side of an outer join, so the rows are absolute.
    pub is_nullable: bool,
}

fn has(set: Set, member: usize) -> bool {
    set >> member & 1 == 1
}

impl JoinGraph {
    /// A cycle is broken at its narrowest junction, and never at `first` among those as wide.
    pub(super) fn side<'a>(&self, rels: &'a RelSet, first: Option<&Junction>) -> Side<'a> {
        let tables = self.tables_in(rels);
        let mut joined: SmallVec<[Set; 16]> =
            (0..self.tables.len()).map(|table| 1 << table).collect();
        let wider = first.map_or(0, |first| {
            self.junctions
                .partition_point(|own| own.equalities.len() > first.equalities.len())
        });
        let others = self.junctions[wider..]
            .iter()
            .filter(|own| first.is_none_or(|first| !std::ptr::eq(*own, first)));
        let mut ports = 0;
        for junction in self.junctions[..wider].iter().chain(first).chain(others) {
            let mut component = 0;
            for &port in &junction.ports {
                let table = self.ports[port].0;
                if has(tables, table) && !has(component, table) {
                    (component, ports) = (component | joined[table], ports | 1 << port);
                }
            }
            (joined.iter_mut().enumerate())
                .filter(|(table, _)| has(component, *table))
                .for_each(|(_, own)| *own = component);
        }
        Side { rels, ports }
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
    fn open_ports(&self, side: &Side, table: usize) -> impl Iterator<Item = usize> {
        (0..self.ports.len()).filter(move |&port| {
            self.ports[port].0 == table
                && has(side.ports, port)
                && self.neighbours(side, port).next().is_some()
        })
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
    fn own_rows(&self, port: usize) -> Rc<ByClass> {
        let (table, own) = &self.ports[port];
        self.remembered((port, 1 << table), || {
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
            rows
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
    }

    fn remembered(&self, key: (usize, Set), compute: impl FnOnce() -> ByClass) -> Rc<ByClass> {
        if let Some(known) = self.messages.borrow().get(&key) {
            return known.clone();
        }
        let message = Rc::new(compute());
        self.messages.borrow_mut().insert(key, message.clone());
        message
    }

    /// The rows of the join of the tables behind a port, by the class of that port's key.
    fn message(&self, side: &Side, port: usize) -> Rc<ByClass> {
        let (table, own) = &self.ports[port];
        let behind = self.behind(side, port);
        if behind == 1 << table {
            return self.own_rows(port);
        }
        self.remembered((port, behind), || {
            let (mut scale, mut varying, can_afford) =
                (1.0, Vec::new(), self.spreads_left.get() >= 1.0);
            for other in self.open_ports(side, *table).filter(|&other| other != port) {
                let (weights, rows) = (self.weights(side, other, false), self.own_rows(other));
                let mean = rows.dot(&weights) / rows.total().max(f64::MIN_POSITIVE);
                let deviation = ByClass::from_fn((weights.null - mean).abs(), |class| {
                    (weights.classes[class] - mean).abs()
                });
                if can_afford && rows.dot(&deviation) > FLAT * mean * rows.total() {
                    varying.push((
                        self.ports[other].1.column,
                        self.ports[other].1.to_bins(&weights),
                        mean,
                    ));
                } else {
                    scale *= mean;
                }
            }
            if !varying.is_empty() {
                self.spreads_left
                    .set(self.spreads_left.get() - (1 + varying.len()) as f64 / 2.0);
                let weights: Vec<Weights> = varying
                    .iter()
                    .map(|(column, (of_bin, _), _)| Weights {
                        column: *column,
                        of_bin,
                    })
                    .collect();
                let mut rows = own.spread(&own.scan.region, &weights);
                if rows.total() > 0.0 && own.scan.selectivity > 0.0 {
                    let divisors: f64 =
                        varying.iter().map(|(_, (_, divisor), _)| divisor).product();
                    rows.scale(scale * divisors * own.scan.rel.rows() / own.scan.selectivity);
                    self.add_new_rows(port, &mut rows);
                    return rows;
                }
            }
            let mut rows = (*self.own_rows(port)).clone();
            rows.scale(scale * varying.iter().map(|(.., mean)| mean).product::<f64>());
            rows
        })
    }

    /// `None` if none of the side's tables is at the junction.
    pub(super) fn shape(&self, rels: &RelSet, junction: &Junction) -> Option<Shape> {
        let side = self.side(rels, Some(junction));
        let is_optional =
            |port: &usize| self.kind_between(&side, None, self.ports[*port].0) != JoinKind::Inner;
        let anchor = junction
            .ports
            .iter()
            .copied()
            .filter(|&port| has(side.ports, port))
            .min_by_key(is_optional)?;
        let mut rows = (*self.message(&side, anchor)).clone();
        if self.neighbours(&side, anchor).next().is_some() {
            rows.multiply(&self.weights(&side, anchor, false));
        }
        // The model finds no row, and core at least one.
        if !(rows.total() > 0.0 && rows.total().is_finite()) {
            rows = (*self.own_rows(anchor)).clone();
        }
        let is_nullable = matches!(
            self.kind_between(&side, None, self.ports[anchor].0),
            JoinKind::Left | JoinKind::Full
        );
        Some(Shape {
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
