//! The rows of a join by key class, passed inwards along a tree of its tables.

use std::rc::Rc;

use code_model::{CLASSES, KeyClasses, surviving_values};
use smallvec::SmallVec;

use super::graph::{Fanout, JoinGraph, Junction, KeyId, KeyTotals, RowsByKeyClass};
use super::shape::{JoinKind, SpecialJoin};
use crate::by_class::ByClass;
use crate::changed_rows;
use crate::index_set::IndexSet;
use crate::segment::BinWeights;
use crate::tuning::FLAT;

/// Some of the graph's tables, and the keys by which they form a tree.
struct Tree<'a> {
    graph: &'a JoinGraph,
    /// With the relations that have no model.
    relations: &'a IndexSet,
    keys: IndexSet,
    /// Those of the keys that meet another at their junction.
    joined_keys: IndexSet,
}

/// What to know of a row's partners.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Measure {
    /// How many joined rows it becomes.
    Count,
    /// The chance that it becomes any.
    Survival,
}

impl<'a> Tree<'a> {
    /// Junctions are taken in from the widest down, and `preferred` first among those as wide. A
    /// key that would close a cycle is left out.
    fn new(graph: &'a JoinGraph, relations: &'a IndexSet, preferred: Option<&Junction>) -> Self {
        let wider = preferred.map_or(0, |preferred| {
            graph
                .junctions
                .partition_point(|junction| junction.width() > preferred.width())
        });
        let (before, after) = graph.junctions.split_at(wider);
        let others = after
            .iter()
            .filter(|junction| preferred.is_none_or(|preferred| preferred.keys != junction.keys));
        let mut tree = Self {
            graph,
            relations,
            keys: IndexSet::default(),
            joined_keys: IndexSet::default(),
        };
        // The sets of several tables that the keys so far have connected.
        let mut components = SmallVec::<[IndexSet; 4]>::new();
        for junction in before.iter().chain(preferred).chain(others) {
            let (mut connected, mut met) = (IndexSet::default(), IndexSet::default());
            for key in junction.keys.clone() {
                let table = graph.table_of[key];
                if relations.contains(table) && !connected.contains(table) {
                    match components
                        .iter()
                        .position(|component| component.contains(table))
                    {
                        Some(component) => connected.add_all(&components.swap_remove(component)),
                        None => connected.insert(table),
                    }
                    met.insert(key);
                }
            }
            tree.keys.add_all(&met);
            if met.len() > 1 {
                tree.joined_keys.add_all(&met);
            }
            if connected.len() > 1 {
                components.push(connected);
            }
        }
        tree
    }

    /// The tree's other keys at the same junction.
    fn neighbours(&self, key: KeyId) -> impl Iterator<Item = KeyId> {
        let at_junction = self.graph.junction(key).keys.clone();
        at_junction.filter(move |&other| other != key && self.keys.contains(other))
    }

    /// The keys that join a table to others in the tree.
    fn keys_of(&self, table: usize) -> impl Iterator<Item = KeyId> {
        let keys = self
            .graph
            .member(table)
            .map_or(&[][..], |member| &member.keys);
        keys.iter()
            .copied()
            .filter(|&key| self.joined_keys.contains(key))
    }

    /// The joined keys of this key's table, but for this one.
    fn other_keys(&self, key: KeyId) -> impl Iterator<Item = KeyId> {
        self.keys_of(self.graph.table_of[key])
            .filter(move |&other| other != key)
    }

    /// Adds the key's table, and all that are joined to it through its other keys.
    fn add_tables_behind(&self, key: KeyId, tables: &mut IndexSet) {
        tables.insert(self.graph.table_of[key]);
        for other in self.other_keys(key) {
            self.add_tables_beyond(other, tables);
        }
    }

    /// Adds all the tables that the key leads to.
    fn add_tables_beyond(&self, key: KeyId, tables: &mut IndexSet) {
        for neighbour in self.neighbours(key) {
            self.add_tables_behind(neighbour, tables);
        }
    }

    /// The outermost join that has `table` on its right side, and `seen_from` not.
    fn kind_of_join_to(&self, table: usize, seen_from: Option<usize>) -> JoinKind {
        let is_between = |join: &&SpecialJoin| {
            join.right.contains(table)
                && seen_from.is_none_or(|from| !join.right.contains(from))
                && join.left.is_subset_of(self.relations)
        };
        self.graph
            .special_joins
            .iter()
            .rfind(is_between)
            .map_or(JoinKind::Inner, |join| join.kind)
    }

    /// For a row of this key's table in each class, what the tables that the key leads to do to it.
    fn partners(&self, key: KeyId, measure: Measure) -> ByClass {
        let graph = self.graph;
        let (mut product, junction) = (ByClass::all(1.0), graph.junction(key));
        let mut is_narrowed = junction.agreements.narrows(graph.table_of[key]);
        for neighbour in self.neighbours(key) {
            let kind = self.kind_of_join_to(graph.table_of[neighbour], Some(graph.table_of[key]));
            let rows = self.rows_behind(neighbour);
            let narrows = junction.agreements.narrows(graph.table_of[neighbour]);
            let totals = graph.totals_among(junction, is_narrowed && narrows);
            is_narrowed |= narrows && matches!(kind, JoinKind::Inner | JoinKind::Semi);
            let per_key = |class: usize| rows.classes[class] * totals.inverse.classes[class];
            let factor = match (kind, measure) {
                (JoinKind::Inner, Measure::Count) => ByClass::from_fn(0.0, per_key),
                (JoinKind::Inner, Measure::Survival) | (JoinKind::Semi, _) => {
                    graph.presence(neighbour, &rows, totals)
                }
                (JoinKind::Anti, _) => {
                    let presence = graph.presence(neighbour, &rows, totals);
                    ByClass::from_fn(1.0, |class| 1.0 - presence.classes[class])
                }
                (JoinKind::Left | JoinKind::Full, Measure::Count) => {
                    let presence = graph.presence(neighbour, &rows, totals);
                    ByClass::from_fn(1.0, |class| 1.0 - presence.classes[class] + per_key(class))
                }
                (JoinKind::Left | JoinKind::Full, Measure::Survival) => continue,
            };
            product.multiply(&factor);
        }
        product
    }

    fn fanout(&self, key: KeyId) -> Rc<Fanout> {
        let mut beyond = IndexSet::default();
        self.add_tables_beyond(key, &mut beyond);
        self.graph.fanouts.get((key, beyond), || {
            let (partners, rows) = (
                self.partners(key, Measure::Count),
                self.graph.filtered_rows(key),
            );
            let total = rows.total();
            let mean = rows.dot(&partners) / total.max(f64::MIN_POSITIVE);
            let deviation = ByClass::from_fn((partners.null - mean).abs(), |class| {
                (partners.classes[class] - mean).abs()
            });
            let varies = rows.dot(&deviation) > FLAT * mean * total;
            let by_bin = varies.then(|| self.graph.keys[key].to_bins(&partners));
            Rc::new(Fanout { mean, by_bin })
        })
    }

    /// The rows of the join of the tables behind a key, by that key's class.
    fn rows_behind(&self, key: KeyId) -> Rc<ByClass> {
        if self.other_keys(key).next().is_none() {
            return self.graph.filtered_rows(key);
        }
        let mut behind = IndexSet::default();
        self.add_tables_behind(key, &mut behind);
        self.graph.rows_behind.get((key, behind), || {
            let fanouts: SmallVec<[Rc<Fanout>; 8]> = self
                .other_keys(key)
                .map(|other| self.fanout(other))
                .collect();
            Rc::new(self.graph.weighted_rows(key, &fanouts).unwrap_or_else(|| {
                let mut rows = (*self.graph.filtered_rows(key)).clone();
                rows.scale(fanouts.iter().map(|fanout| fanout.mean).product());
                rows
            }))
        })
    }

    fn rows_at(&self, junction: &Junction) -> Option<RowsByKeyClass> {
        let kind_of = |key: KeyId| self.kind_of_join_to(self.graph.table_of[key], None);
        // A table that is on no outer join's right side keeps all its rows, so it comes first.
        let keys = junction.keys.clone().filter(|&key| self.keys.contains(key));
        let anchor = keys
            .clone()
            .min_by_key(|&key| kind_of(key) != JoinKind::Inner)?;
        let mut rows = self.rows_behind(anchor);
        if self.joined_keys.contains(anchor) {
            Rc::make_mut(&mut rows).multiply(&self.partners(anchor, Measure::Count));
        }
        // The models find no row, but the planner counts at least one.
        if !rows.total().is_normal() {
            rows = self.graph.filtered_rows(anchor);
        }
        let narrows = |key: KeyId| {
            junction.agreements.narrows(self.graph.table_of[key])
                && (key == anchor || matches!(kind_of(key), JoinKind::Inner | JoinKind::Semi))
        };
        Some(RowsByKeyClass {
            is_narrowed: keys.into_iter().any(narrows),
            total: rows.total(),
            rows,
            anchor,
            is_nullable: matches!(kind_of(anchor), JoinKind::Left | JoinKind::Full),
        })
    }
}

impl JoinGraph {
    /// The join of `relations`, by its class at a junction. `None` if none of them has a key there.
    pub(super) fn rows_at(
        &self,
        relations: &IndexSet,
        junction: &Junction,
    ) -> Option<Rc<RowsByKeyClass>> {
        let tables = relations.intersection(&self.tables);
        self.rows_by_class.get((junction.keys.start, tables), || {
            Tree::new(self, relations, Some(junction))
                .rows_at(junction)
                .map(Rc::new)
        })
    }

    /// The rows that a key's own table has, each multiplied by its partners among `relations`.
    pub(super) fn joined_total(&self, key: KeyId, relations: &IndexSet) -> Option<f64> {
        let tree = Tree::new(self, relations, Some(self.junction(key)));
        (tree.joined_keys.contains(key)).then(|| {
            tree.rows_behind(key)
                .dot(&tree.partners(key, Measure::Count))
        })
    }

    /// For each of a table's keys, the joined rows that a row of each bin becomes, up to a factor.
    pub(super) fn partners(&self, table: usize, relations: &IndexSet) -> Vec<BinWeights> {
        let tree = Tree::new(self, relations, None);
        let of_key = |key: KeyId| {
            self.keys[key]
                .to_bins(&tree.partners(key, Measure::Count))
                .weights
        };
        tree.keys_of(table).map(of_key).collect()
    }

    /// For the key by which a table loses most rows, the chance that a row of each bin is kept.
    /// `None` if it keeps nearly all.
    pub(super) fn survival(&self, table: usize, relations: &IndexSet) -> Option<BinWeights> {
        let tree = Tree::new(self, relations, None);
        let (mut least_kept, mut worst) = (1.0 - FLAT, None);
        for key in tree.keys_of(table) {
            let (chances, rows) = (
                tree.partners(key, Measure::Survival),
                self.filtered_rows(key),
            );
            let kept = rows.dot(&chances) / rows.total().max(f64::MIN_POSITIVE);
            if kept < least_kept {
                least_kept = kept;
                worst = Some(self.keys[key].to_bins(&chances));
            }
        }
        let mut worst = worst?;
        for chance in worst.weights.of_segments.iter_mut().flatten() {
            *chance *= worst.scale as f32;
        }
        Some(worst.weights)
    }

    /// For each class, the chance that a key has any of `rows`, which are some of its table's.
    pub(super) fn presence(&self, key: KeyId, rows: &ByClass, totals: &KeyTotals) -> ByClass {
        let key = &self.keys[key];
        let (table_rows, own_keys) = (key.table_rows(), key.own_keys());
        ByClass::from_fn(0.0, |class| {
            let fixed_share = totals.fixed_share.classes[class];
            let all_rows = table_rows.classes[class] * fixed_share;
            let keys = own_keys.classes[class] * fixed_share;
            let passing = rows.classes[class];
            let keys_with_any = if keys > 0.0 {
                surviving_values(keys, all_rows, (passing / all_rows).min(1.0))
            } else {
                passing
            };
            (keys_with_any.min(passing) * totals.inverse.classes[class]).min(1.0)
        })
    }

    /// The rows that pass the filter on a key's table, by class.
    pub(super) fn filtered_rows(&self, id: KeyId) -> Rc<ByClass> {
        self.rows_behind
            .get((id, IndexSet::of(self.table_of[id])), || {
                let key = &self.keys[id];
                if let Some(derived) = &key.derived {
                    return Rc::new(derived.rows.clone());
                }
                let spread = key
                    .filter
                    .clauses
                    .has_modelled()
                    .then(|| key.spread(&key.filter.region, &[]));
                let mut rows = spread
                    .filter(|rows| rows.total() > 0.0)
                    .unwrap_or_else(|| key.average_rows());
                rows.scale(key.filter.whole_rows() / rows.total().max(f64::MIN_POSITIVE));
                self.add_changed_rows(id, &mut rows);
                if let Some(heavy) = self.heavy_row(key.table()) {
                    self.give_heaviest_key(id, heavy.chance, &mut rows);
                }
                Rc::new(rows)
            })
    }

    /// Moves rows to the class whose keys have most rows in another table, until it has `least`.
    fn give_heaviest_key(&self, id: KeyId, least: f64, rows: &mut ByClass) {
        let junction = self.junction(id);
        let (own, inverse) = (self.keys[id].table_rows(), &self.totals(junction).inverse);
        let (mut most_partners, mut heaviest) = (1.0, None);
        for other in junction.keys.clone().filter(|&other| other != id) {
            let other = &self.keys[other];
            if other.is_referenced || !other.scan().is_usable(other.column) {
                continue;
            }
            for class in (0..CLASSES).filter(|&class| own.classes[class] > 0.0) {
                let partners = other.table_rows().classes[class] * inverse.classes[class];
                if partners > most_partners {
                    (most_partners, heaviest) = (partners, Some(class));
                }
            }
        }
        if let Some(class) = heaviest.filter(|&class| rows.classes[class] < least) {
            let all = rows.total();
            rows.classes[class] = 0.0;
            rows.scale((all - least).max(0.0) / rows.total().max(f64::MIN_POSITIVE));
            rows.classes[class] = least;
        }
    }

    /// The same with each row multiplied by its fanouts, which accounts for correlation between the
    /// table's keys. `None` if that makes no difference, or would take too long.
    fn weighted_rows(&self, id: KeyId, fanouts: &[Rc<Fanout>]) -> Option<ByClass> {
        let key = &self.keys[id];
        // The model knows neither a subquery's rows, nor the key that a rehearsal supposes.
        if key.derived.is_some() || self.heavy_row(key.table()).is_some() {
            return None;
        }
        let weights: SmallVec<[&BinWeights; 8]> = fanouts
            .iter()
            .filter_map(|fanout| Some(&fanout.by_bin.as_ref()?.weights))
            .collect();
        if weights.is_empty() || self.spreads_left.get() < 1.0 || key.filter.selectivity <= 0.0 {
            return None;
        }
        // One weighted column counts as one spread, and each further one as half.
        self.spreads_left
            .update(|left| left - (1 + weights.len()) as f64 / 2.0);
        let mut rows = key.spread(&key.filter.region, &weights);
        if rows.total() <= 0.0 {
            return None;
        }
        let scale: f64 = fanouts
            .iter()
            .map(|fanout| {
                fanout
                    .by_bin
                    .as_ref()
                    .map_or(fanout.mean, |by_bin| by_bin.scale)
            })
            .product();
        rows.scale(scale * key.filter.whole_rows() / key.filter.selectivity);
        self.add_changed_rows(id, &mut rows);
        Some(rows)
    }

    /// Gives the rows that the model has not seen their classes.
    fn add_changed_rows(&self, id: KeyId, rows: &mut ByClass) {
        let (key, all_keys) = (&self.keys[id], &self.totals(self.junction(id)).count);
        let scan = key.scan();
        if scan.drift.unlearned == 0.0 {
            return;
        }
        // Keys that are newer than this model take their share of the new rows.
        let (growth, trained_keys) = (scan.growth(), &key.counts().all);
        let new_keys = ByClass::from_fn(0.0, |class| {
            if KeyClasses::is_unlisted(class) {
                (all_keys.classes[class] - growth * f64::from(trained_keys[class])).max(0.0)
            } else {
                0.0
            }
        });
        let on_new_keys = (new_keys.total() / all_keys.total().max(1.0)).min(scan.drift.unlearned);
        if on_new_keys > 0.0 {
            let per_key = on_new_keys * rows.total() / new_keys.total();
            if !key.is_referenced {
                rows.scale(1.0 - on_new_keys);
            }
            rows.add_scaled(&new_keys, per_key);
        }
        let on_any_key = (changed_rows::share_on_any_key(scan, key.column) - on_new_keys).min(1.0);
        if on_any_key > 0.0 && !key.is_referenced {
            let per_key = on_any_key * rows.total() / all_keys.total().max(1.0);
            rows.scale(1.0 - on_any_key);
            rows.add_scaled(all_keys, per_key);
        }
    }
}
