//! Describes a query level's joins.

use std::rc::Rc;

use code_estimate::{
    Clauses, Column, Comparator, Effort, Equalities, Estimate, HeavyRow, IndexSet, JoinEstimate,
    JoinGraph, JoinStep, Listed, Probe, Reason, Relation, Scenario, Surroundings,
};
use smallvec::SmallVec;

use super::lists;
use crate::pg::expr::Form;
use crate::pg::planner::{AnyRel, Clause, Join, JoinClauses, Rel, Root};
use crate::planner::decision::Obstacle;
use crate::planner::level::{JoinKey, Level, Source};

/// Of the modelled tables in the FROM clause, once they are described.
pub fn graph(level: &Level, root: Root) -> JoinGraph {
    let base_rels = root.base_rels();
    let filters: Vec<_> = base_rels
        .iter()
        .filter_map(|table| level.relation(table))
        .flat_map(|relation| relation.filters().to_vec())
        .collect();
    let mut equalities = Equalities::default();
    let has_partners = filters.len() > 1 || lists::has_any(level, root);
    if !level.policy.sizes_joins || !has_partners {
        return JoinGraph::new(filters, equalities, Vec::new());
    }
    for equality in root.equalities() {
        equalities.add(&equality);
    }
    let tables: IndexSet = filters.iter().map(|it| it.scan.range_index).collect();
    for rel in tables.iter().filter_map(|table| root.rel(table)) {
        rel.outer_equalities()
            .for_each(|pair| equalities.add_outer(pair));
    }
    JoinGraph::new(filters, equalities, root.special_joins())
        .supposing(heavy_rows(level, &base_rels))
}

/// One for each table in which a rehearsal of the commonest values has given a parameter one.
fn heavy_rows(level: &Level, tables: &IndexSet) -> Vec<HeavyRow> {
    if level.policy.scenario != Some(Scenario::Commonest) {
        return Vec::new();
    }
    let of_table = |table: usize| {
        let chance = level.table(table)?.chance_of_assumed_row()?;
        Some(HeavyRow { table, chance })
    };
    tables.iter().filter_map(of_table).collect()
}

/// The join of some relations, with rows that are known already.
pub fn joined(level: &Level, relations: IndexSet, rows: Estimate) -> Relation {
    match level.graph() {
        Some(graph) => Relation::Join(Rc::new(code_estimate::Join::new(graph, relations, rows))),
        None => Relation::Opaque {
            rows: rows.value,
            reason: Reason::NoModel,
        },
    }
}

/// What is known of a table or a join that core has sized. Its rows are core's, whoever has set
/// them.
pub fn relation(level: &Level, rel: AnyRel, in_geqo_trial: bool) -> Relation {
    let known = match rel.as_base() {
        Some(base) => level.relation(base.range_index()),
        None => level
            .joins
            .borrow()
            .get(&JoinKey {
                relations: rel.rels(),
                in_geqo_trial,
            })
            .map(|join| join.relation.clone()),
    };
    known
        .filter(|known| known.rows().whole() == rel.rows())
        .unwrap_or_else(|| joined(level, rel.rels(), Estimate::guessed(rel.rows())))
}

struct JoinSurroundings<'a, 'h> {
    level: &'a Level,
    join: &'a Join<'h>,
    clauses: &'a JoinClauses<'h>,
}

impl Surroundings for JoinSurroundings<'_, '_> {
    fn selectivity_of_clauses(&self, positions: &[usize]) -> f64 {
        self.join.inner_selectivity(
            positions
                .iter()
                .map(|&position| self.clauses.matching[position]),
        )
    }

    fn selectivity_of_filters(&self, positions: &[usize]) -> f64 {
        self.join.filter_selectivity(
            positions
                .iter()
                .map(|&position| self.clauses.filters[position]),
        )
    }

    fn clauses_on(&self, table: usize) -> Option<Clauses> {
        let table = self.level.table(table)?;
        Some(table.join_clauses(
            self.join.rel().root,
            &self.level.comparisons,
            &self.clauses.matching,
        ))
    }

    fn comparator(&self, columns: [Column; 2]) -> Option<Comparator<'_>> {
        let sources = [
            self.level.source(columns[0])?,
            self.level.source(columns[1])?,
        ];
        let type_of = |side: usize| {
            let Source { table, number } = &sources[side];
            let (column, _) = table.binding().column(*number)?;
            table.columns().permitted(column).ok()
        };
        let (left, right) = (type_of(0)?, type_of(1)?);
        let mut comparator = left.is_comparable_with(right).then(|| left.comparator())?;
        Some(Box::new(move |a, b| comparator.compare(a, b)))
    }

    fn listed(&self, position: usize) -> Option<Listed> {
        lists::listed(
            self.level,
            self.join.rel().root,
            self.clauses.matching[position],
        )
    }
}

/// From the first way to make a join. The shares are for `clauses.matching`.
pub fn estimate<'h>(
    level: &Level,
    join: &Join<'h>,
    clauses: &JoinClauses<'h>,
) -> Option<JoinEstimate> {
    let in_geqo_trial = join.is_in_geqo_trial();
    let effort = if in_geqo_trial {
        Effort::Trial
    } else if join.is_in_heuristic_search() || join.rel().is_top() {
        Effort::Full
    } else {
        Effort::Shared
    };
    let sides = join.sides();
    let tables = sides.map(AnyRel::rels);
    let equated: SmallVec<[_; 4]> = clauses
        .matching
        .iter()
        .map(|clause| clause.equated())
        .collect();
    let null_tested: SmallVec<[_; 2]> = clauses.filters.iter().copied().map(null_tested).collect();
    level.graph()?.estimate(&JoinStep {
        kind: join.kind(),
        sides: [0, 1]
            .map(|side| relation(level, sides[side], in_geqo_trial).as_side(&tables[side])),
        clauses: &equated,
        filters: &null_tested,
        effort,
        may_count_distinct: level.policy.counts_groups,
        surroundings: &JoinSurroundings {
            level,
            join,
            clauses,
        },
    })
}

fn null_tested(filter: Clause) -> Option<Column> {
    match filter.expr.form() {
        Form::IsNull {
            argument,
            negated: false,
        } => argument.as_column(),
        _ => None,
    }
}

/// A join of partitions has the share of its parents' join that its largest table has of its own
/// parent.
pub fn of_partitions(
    level: &Level,
    join: AnyRel,
    parents: IndexSet,
    in_geqo_trial: bool,
) -> Result<JoinEstimate, Obstacle> {
    let key = JoinKey {
        relations: parents,
        in_geqo_trial,
    };
    let of_parents = level.joins.borrow().get(&key).cloned();
    let of_parents = of_parents.ok_or(Reason::NotOffered)?;
    let method = of_parents.method?;
    let partitions = join.rels();
    let largest = (partitions.iter())
        .filter_map(|index| join.root.rel(index))
        .max_by(|a, b| a.top().rows().total_cmp(&b.top().rows()))
        .ok_or(Reason::NoJoinEstimate)?;
    let all = of_parents.relation.rows();
    Ok(JoinEstimate {
        rows: Estimate {
            value: all.whole() * largest.rows() / largest.top().rows(),
            ..all
        },
        matched: None,
        method,
        shares: Vec::new(),
    })
}

/// For a scan of a table or a partition that takes values from `outer` through `clauses`.
pub fn probe(level: &Level, rel: Rel, outer: &IndexSet, clauses: &[Clause]) -> Option<Probe> {
    let outer_first = |clause: &Clause| {
        let [a, b] = clause.equated()?;
        Some(if a.table == rel.range_index() {
            [b, a]
        } else {
            [a, b]
        })
    };
    let equated: SmallVec<[_; 4]> = clauses.iter().map(outer_first).collect();
    level
        .graph()?
        .probe(outer, rel.top().range_index(), &equated)
}
