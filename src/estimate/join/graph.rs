//! A query level's modelled tables, and the keys on which they meet.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use code_model::{CLASSES, KeyClasses, Region};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::by_class::ByClass;
use super::memo::Memo;
use super::port::Port;
use super::unlinked::Overlap;
use crate::estimate::scan::ScanEstimate;
use crate::pg::Attno;
use crate::pg::planner::{ColumnOf, JoinKind, RelSet, Root, SpecialJoin};

/// Tables and ports are numbered in sets of this many bits. Further ones are left to core.
pub(super) type Set = u128;

/// Tables whose keys the query makes equal, and whose models share their classes.
pub(super) struct Junction {
    pub ports: SmallVec<[usize; 4]>,
    /// The equalities that the key's columns are in, less those with a constant.
    pub equalities: SmallVec<[usize; 2]>,
    /// The key's columns that equal a constant, by their positions.
    fixed: SmallVec<[usize; 2]>,
    keys: OnceCell<Box<KeyTotals>>,
}

pub(super) struct KeyTotals {
    pub count: ByClass,
    /// The share of each class's keys that have the constants.
    pub fixed_share: ByClass,
    /// One over `count`, or 0.
    pub inverse: ByClass,
}

/// What the tables beyond one of a table's ports do to its rows.
pub(super) struct Pull {
    pub mean: f64,
    /// If that varies much: each bin's weight, and what they were divided by.
    pub by_bin: Option<(Vec<f32>, f64)>,
}

/// A side at one junction.
#[derive(Clone)]
pub(super) struct Shape {
    /// Its rows by class, up to a common factor, and their sum.
    pub rows: Rc<ByClass>,
    pub total: f64,
    /// The port that the others were joined to.
    pub anchor: usize,
    /// That port's table is on the nullable side of an outer join, so the rows are absolute.
    pub is_nullable: bool,
}

pub struct JoinGraph {
    pub(super) tables: Vec<Rc<ScanEstimate>>,
    /// Each after its table's position.
    pub(super) ports: Vec<(usize, Port)>,
    /// For each table, its ports, and for each port, its junction.
    pub(super) ports_of: Vec<Set>,
    junction_at: Vec<usize>,
    /// Those of most columns first.
    pub(super) junctions: Vec<Junction>,
    pub(super) special_joins: Vec<SpecialJoin>,
    /// Each column's equality, and for each equality whether it has a constant.
    pub(super) equality_of: FxHashMap<ColumnOf, usize>,
    pub(super) is_constant: Vec<bool>,
    /// By port, and the tables behind it.
    pub(super) messages: Memo<(usize, Set), Rc<ByClass>>,
    /// By port, and the tables beyond it.
    pub(super) pulls: Memo<(usize, Set), Rc<Pull>>,
    /// By a junction's first port, and a side's tables.
    pub(super) shapes: Memo<(usize, Set), Option<Rc<Shape>>>,
    /// Of two tables alone, along a link.
    pub(super) pairs: Memo<([ColumnOf; 2], JoinKind), Option<Overlap>>,
    /// How many more weighted spreads the planning of this level can afford.
    pub(super) spreads_left: Cell<f64>,
    /// The selectivity and the matching shares of each equality that is along no link.
    pub(super) overlaps: Memo<[ColumnOf; 2], Option<Overlap>>,
}

/// The equalities of a key's columns, and the ports that share them, each after its table.
type Candidate = (SmallVec<[usize; 2]>, Vec<(usize, Port)>);

/// Equivalence classes, joined by the equalities of outer joins.
fn equalities(root: Root, tables: &[Rc<ScanEstimate>]) -> (FxHashMap<ColumnOf, usize>, Vec<bool>) {
    let (mut equality_of, mut is_constant) = (FxHashMap::default(), Vec::new());
    let outer = tables
        .iter()
        .flat_map(|table| table.rel.outer_equalities())
        .map(|pair| (SmallVec::from_slice(&pair), None));
    for (columns, has_constant) in root
        .equalities()
        .map(|equal| (equal.columns, Some(equal.has_constant)))
        .chain(outer)
    {
        let joined: SmallVec<[Option<usize>; 4]> = columns
            .iter()
            .map(|column| equality_of.get(column).copied())
            .collect();
        let new = is_constant.len();
        is_constant.push(has_constant.unwrap_or_else(|| {
            joined
                .iter()
                .all(|own| own.is_some_and(|own| is_constant[own]))
        }));
        if joined.iter().any(Option::is_some) {
            equality_of
                .values_mut()
                .filter(|own| joined.contains(&Some(**own)))
                .for_each(|own| *own = new);
        }
        equality_of.extend(columns.into_iter().map(|column| (column, new)));
    }
    (equality_of, is_constant)
}

impl JoinGraph {
    /// `tables` are relations of the FROM clause.
    pub fn new(root: Root, mut tables: Vec<Rc<ScanEstimate>>) -> Self {
        tables.truncate(Set::BITS as usize);
        let (equality_of, is_constant) = equalities(root, &tables);
        let mut candidates: Vec<Candidate> = Vec::new();
        for (table, scan) in tables.iter().enumerate() {
            for port in Port::all_of(scan) {
                let of_column =
                    |&number: &Attno| equality_of.get(&(scan.rel.range_index(), number)).copied();
                let Some(own) = port
                    .numbers
                    .iter()
                    .map(of_column)
                    .collect::<Option<SmallVec<_>>>()
                else {
                    continue;
                };
                match candidates.iter_mut().find(|(known, ports)| {
                    *known == own && ports[0].1.generation == port.generation
                }) {
                    Some((_, ports)) if ports.iter().any(|(other, _)| *other == table) => {}
                    Some((_, ports)) => ports.push((table, port)),
                    None => candidates.push((own, vec![(table, port)])),
                }
            }
        }
        candidates.retain(|(own, ports)| {
            ports.len() > 1
                && own.iter().any(|&equality| !is_constant[equality])
                && (ports.iter().any(|(_, port)| port.is_referenced)
                    || ports.iter().all(|(_, port)| port.may_know_target()))
        });
        // Of several generations, the one that most of the tables share is used.
        candidates.sort_by_key(|(own, ports)| {
            std::cmp::Reverse((own.len(), ports.len(), ports[0].1.generation))
        });
        let (mut all_ports, mut junctions, mut used) = (Vec::new(), Vec::new(), Vec::new());
        for (own, mut ports) in candidates {
            if used.contains(&own) || all_ports.len() + ports.len() > Set::BITS as usize {
                continue;
            }
            ports.sort_by_key(|(_, port)| !port.is_referenced);
            junctions.push(Junction {
                ports: (all_ports.len()..all_ports.len() + ports.len()).collect(),
                equalities: own
                    .iter()
                    .copied()
                    .filter(|&equality| !is_constant[equality])
                    .collect(),
                fixed: (0..own.len())
                    .filter(|&position| is_constant[own[position]])
                    .collect(),
                keys: OnceCell::new(),
            });
            all_ports.extend(ports);
            used.push(own);
        }
        let mut ports_of = vec![0; tables.len()];
        (all_ports.iter().enumerate()).for_each(|(port, (table, _))| ports_of[*table] |= 1 << port);
        Self {
            ports_of,
            junction_at: (junctions.iter().enumerate())
                .flat_map(|(index, junction)| junction.ports.iter().map(move |_| index))
                .collect(),
            spreads_left: Cell::new(2.0 * all_ports.len() as f64),
            special_joins: root.special_joins(),
            ports: all_ports,
            messages: Memo::default(),
            pulls: Memo::default(),
            shapes: Memo::default(),
            pairs: Memo::default(),
            overlaps: Memo::default(),
            tables,
            junctions,
            equality_of,
            is_constant,
        }
    }

    pub(super) fn table_of(&self, range_index: usize) -> Option<usize> {
        self.tables
            .iter()
            .position(|table| table.rel.range_index() == range_index)
    }

    pub(super) fn tables_in(&self, rels: &RelSet) -> Set {
        (self.tables.iter().enumerate()).fold(0, |set, (table, scan)| {
            set | Set::from(rels.contains(scan.rel.range_index())) << table
        })
    }

    pub(super) fn junction_of(&self, port: usize) -> &Junction {
        &self.junctions[self.junction_at[port]]
    }

    pub(super) fn keys<'a>(&self, junction: &'a Junction) -> &'a KeyTotals {
        junction.keys.get_or_init(|| {
            let ports = || junction.ports.iter().map(|&port| &self.ports[port].1);
            let first = &self.ports[junction.ports[0]].1;
            let mut count = ByClass::all(0.0);
            for port in ports().filter(|port| port.is_referenced || !first.is_referenced) {
                let growth = if port.is_referenced {
                    port.growth()
                } else {
                    1.0
                };
                (count.classes.iter_mut().zip(&*port.counts().all))
                    .for_each(|(most, &own)| *most = most.max(growth * f64::from(own)));
            }
            // A referenced table that has changed has keys that only newer models of the others know.
            if first.is_referenced && first.scan.drift.unlearned > 0.0 {
                for class in (0..CLASSES).filter(|&class| KeyClasses::is_unlisted(class)) {
                    count.classes[class] = ports()
                        .map(|port| f64::from(port.counts().own[class]))
                        .fold(count.classes[class], f64::max);
                }
            }
            let fixed_share = fixed_share(first, &junction.fixed);
            count.multiply(&fixed_share);
            let inverse = ByClass::from_fn(0.0, |class| {
                if count.classes[class] > 0.0 {
                    1.0 / count.classes[class].max(1.0)
                } else {
                    0.0
                }
            });
            Box::new(KeyTotals {
                count,
                fixed_share,
                inverse,
            })
        })
    }
}

/// Every table is filtered by a key column's constant, but a key passes or fails that only once.
fn fixed_share(port: &Port, fixed: &[usize]) -> ByClass {
    if fixed.is_empty() {
        return ByClass::all(1.0);
    }
    let (scan, mut region, mut unknown) = (&port.scan, Region::everything(), 1.0);
    for &position in fixed {
        let Some((column, _)) = scan.estimator.binding.column(port.numbers[position]) else {
            continue;
        };
        match scan.region.values_of(column) {
            Some(values) => _ = region.and(&Region::column(column, values)),
            None => unknown /= scan.estimator.model().columns()[column].distinct().max(1.0),
        }
    }
    let (passing, all) = (port.spread(&region, &[]), port.all_rows());
    ByClass::from_fn(1.0, |class| {
        if all.classes[class] > 0.0 {
            unknown * passing.classes[class] * scan.drift.rows / all.classes[class]
        } else {
            unknown
        }
    })
}
