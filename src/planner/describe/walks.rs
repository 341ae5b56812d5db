//! Asks the models how far a scan reads before it has found the wanted rows.

use code_estimate::{IndexSet, Reason, Relation, Walk, WalkQuestion};

use super::order;
use crate::pg::expr::Form;
use crate::pg::planner::{Flow, IndexPath, JoinMethod, Path, Rel, Root};
use crate::planner::decision::{Decision, WalkDecision};
use crate::planner::level::{Level, WalkKey};

/// `path` scans `rel`, which is `relation` itself or one of its tables. `wanted` rows of `relation`
/// are read, for which core expects `even_share` of the scan.
pub fn of(
    level: &Level,
    relation: &Relation,
    rel: Rel,
    path: Path,
    even_share: f64,
    wanted: f64,
) -> Option<Walk> {
    let (table, index) = (level.table(rel.range_index())?, path.index());
    let order = order::of_path(&table, rel, path)?;
    let key = WalkKey {
        table: rel.range_index(),
        order: order.clone(),
        index: index.map(IndexPath::index),
        wanted: wanted as u64,
        is_under_join: matches!(relation, Relation::Join(_)),
    };
    level.walks.get(key, || {
        let clauses = rel.clauses();
        let walk = relation.walk(&WalkQuestion {
            table: rel.range_index(),
            order: &order,
            wanted,
            is_applied_by_index: &|position| {
                index
                    .zip(clauses.get(position))
                    .is_some_and(|(index, &clause)| index.applies(clause))
            },
        })?;
        level.record.add(|| {
            Decision::Walk(WalkDecision {
                alias: rel.alias(),
                index: index.map(IndexPath::index),
                walk,
                rows: table.scan.rows() * index.map_or(1.0, IndexPath::selectivity),
                wanted,
                even_share,
            })
        });
        Some(walk)
    })
}

/// The greatest share of the rows that can pass the scan's tests for values that are not known yet,
/// such as `tenant = $1`. `applied` are the clauses that its index applies instead.
pub fn greatest_selectivity(level: &Level, rel: Rel, applied: &IndexSet) -> f64 {
    let (Some(table), Some(Relation::Filter(filter))) = (
        level.table(rel.range_index()),
        level.relation(rel.range_index()),
    ) else {
        return 1.0;
    };
    let clauses = rel.clauses();
    let of_clause = |(position, reason): (usize, Reason)| {
        let clause = clauses[position];
        let is_open = matches!(reason, Reason::NotConstant(_))
            && matches!(clause.expr.form(), Form::Operator(_));
        let equality = clause
            .equality()
            .filter(|_| is_open && !applied.contains(position))?;
        let (column, _) = table.columns().leaf(equality.operand)?;
        let most = table.most_rows_of_a_value(column);
        // Any row that has been written since could have the value too.
        (table.scan.is_usable(column)).then(|| most / table.scan.rows() + table.scan.drift.changed)
    };
    filter
        .clauses
        .guesses()
        .filter_map(of_clause)
        .fold(1.0, f64::min)
}

/// The longest walk among the scans that advance as the join `path` gives its rows, and its scan.
pub fn under_join<'p>(
    level: &Level,
    join: &Relation,
    root: Root<'p>,
    mut path: Path<'p>,
    even_share: f64,
    wanted: f64,
) -> Option<(Path<'p>, Walk)> {
    let (mut scans, mut is_merged) = (Vec::new(), false);
    while let Flow::Join(step) = path.flow(root) {
        if let JoinMethod::Merge {
            sorts_outer,
            sorts_inner,
        } = step.method
        {
            is_merged = true;
            scans.extend((!sorts_inner).then_some(step.inner));
            if sorts_outer {
                break;
            }
        }
        path = step.outer;
    }
    scans.push(path);
    let walks = scans.into_iter().filter_map(|scan| {
        let rel = scan.rel(root).as_base()?;
        Some((scan, of(level, join, rel, scan, even_share, wanted)?))
    });
    let (scan, mut walk) = walks.max_by(|(_, a), (_, b)| a.share.total_cmp(&b.share))?;
    // The other side of a merge keeps pace with the rows that are read, and not with those yielded.
    if is_merged {
        walk.yielded = walk.share;
    }
    Some((scan, walk))
}
