//! What is known of a relation, as one value that others are built from.

use std::rc::Rc;

use code_model::Precision;

use crate::estimate::Estimate;
use crate::filter::Filter;
use crate::group::GroupKey;
use crate::index_set::IndexSet;
use crate::join::{Column, Join, JoinSide};
use crate::reason::Reason;

use crate::table::ColumnNumber;
use crate::tuning::THINNED_BELOW;
use crate::walk::{Walk, WalkQuestion};

/// It is cheap to clone.
#[derive(Clone)]
pub enum Relation {
    /// PostgreSQL's rows, and why no model knows better.
    Opaque {
        rows: f64,
        reason: Reason,
    },
    /// A table's rows that pass its clauses, if it has any.
    Filter(Rc<Filter>),
    Union(Rc<Union>),
    Join(Rc<Join>),
    /// A subquery, a CTE or a set operation.
    Derived(Rc<Derived>),
    /// One row for each group of another relation.
    Group {
        rows: Estimate,
    },
}

/// The rows of several relations together: partitions, children, or grouping sets.
pub struct Union {
    rows: Estimate,
    /// If one model holds all the parts, a filter over them together.
    pooled: Option<Rc<Filter>>,
}

pub struct Derived {
    pub(crate) rows: Estimate,
    /// One for each table that its columns come from.
    pub(crate) filters: Vec<Rc<Filter>>,
}

impl Relation {
    /// False for a table that has no model. One that is stale, or closed to the user, counts.
    pub fn is_trained(&self) -> bool {
        !matches!(self, Self::Opaque { reason, .. } if *reason == Reason::NoModel)
    }

    /// `pooled` reads the same rows as `parts` do, and answers for their columns.
    pub fn union<'a>(parts: impl IntoIterator<Item = &'a Self>, pooled: Option<Filter>) -> Self {
        let mut rows = Estimate {
            value: 0.0,
            precision: Precision::Counted,
        };
        for part in parts {
            // The planner adds up whole rows, and must find the same total.
            rows.value += part.rows().whole();
            rows.precision = rows.precision.max(part.rows().precision);
        }
        let pooled = pooled.map(|filter| Rc::new(filter.with_rows(rows.value)));
        Self::Union(Rc::new(Union { rows, pooled }))
    }

    /// Groups this relation by some columns of each of some tables. Like PostgreSQL, it takes the
    /// tables to be independent. `None` if one of the keys cannot be counted.
    pub fn group(&self, keys: &[GroupKey]) -> Option<Self> {
        let groups: f64 = keys
            .iter()
            .map(|key| self.distinct(key))
            .product::<Option<f64>>()?;
        let input = self.rows();
        let rows = Estimate {
            value: groups.min(input.whole()),
            precision: input.precision.max(Precision::Fitted),
        };
        Some(Self::Group { rows })
    }

    pub fn rows(&self) -> Estimate {
        match self {
            Self::Opaque { rows, .. } => Estimate::guessed(*rows),
            Self::Filter(filter) => filter.rows(),
            Self::Union(union) => union.rows,
            Self::Join(join) => join.rows,
            Self::Derived(derived) => derived.rows,
            Self::Group { rows } => *rows,
        }
    }

    /// This relation as a side of a join. `tables` are the places in the range table that it
    /// covers.
    pub fn as_side<'a>(&self, tables: &'a IndexSet) -> JoinSide<'a> {
        JoinSide {
            tables,
            rows: self.rows(),
        }
    }

    /// The filter that answers for its columns, if it reads one table or that table's partitions.
    pub fn filter(&self) -> Option<&Rc<Filter>> {
        match self {
            Self::Filter(filter) => Some(filter),
            Self::Union(union) => union.pooled.as_ref(),
            Self::Opaque { .. } | Self::Join(_) | Self::Derived(_) | Self::Group { .. } => None,
        }
    }

    /// Those that stand for it in a join, if it is an item of a `FROM` clause.
    pub fn filters(&self) -> &[Rc<Filter>] {
        match self {
            Self::Derived(derived) => &derived.filters,
            _ => self.filter().map_or(&[], std::slice::from_ref),
        }
    }

    /// The most subqueries and set operations that lie within each other in it.
    pub fn nesting(&self) -> usize {
        if let Self::Join(join) = self {
            return join.nesting();
        }
        self.filters()
            .iter()
            .map(|filter| filter.nesting())
            .max()
            .unwrap_or(0)
    }

    /// The filter whose model knows a column.
    pub(crate) fn filter_with(&self, column: Column) -> Option<&Rc<Filter>> {
        if let Self::Join(join) = self {
            return join.filter_with(column);
        }
        (self.filters().iter()).find(|filter| {
            filter.scan.range_index == column.table && filter.scan.has(column.number)
        })
    }

    /// The distinct combinations of some columns, if it is a subquery.
    pub fn distinct_in_result(&self, numbers: &[ColumnNumber]) -> Option<f64> {
        self.filters()
            .first()?
            .derivation
            .as_ref()?
            .distinct(numbers)
    }

    /// The filter on one of the tables that it reads, if a model knows that table.
    pub fn filter_on(&self, table: usize) -> Option<&Rc<Filter>> {
        match self {
            Self::Join(join) => join.filter_on(table),
            _ => self
                .filter()
                .filter(|filter| filter.scan.range_index == table),
        }
    }

    /// The distinct values of a key among this relation's rows.
    pub fn distinct(&self, key: &GroupKey) -> Option<f64> {
        let survival = match self {
            Self::Join(join) => join.survival(key.table),
            _ => None,
        };
        self.filter_on(key.table)?.distinct(key, survival.as_ref())
    }

    /// Whether it has far fewer rows than pass the filter on one of its tables.
    fn thins(&self, table: usize) -> bool {
        self.filter_on(table)
            .is_some_and(|filter| self.rows().whole() < THINNED_BELOW * filter.whole_rows())
    }

    /// How far a scan of one of its tables reads until this relation has given the wanted rows.
    /// `None` if there is nothing to correct.
    pub fn walk(&self, question: &WalkQuestion) -> Option<Walk> {
        let filter = self.filter_on(question.table)?;
        let Self::Join(join) = self else {
            return filter.walk(question, &[], filter.matches().max(f64::MIN_POSITIVE));
        };
        let under_join = |walk: Walk| Walk {
            least_share: 0.0,
            precision: walk.precision.max(join.rows.precision),
            ..walk
        };
        if !self.thins(question.table) {
            return filter
                .walk(question, &[], join.rows.whole())
                .map(under_join);
        }
        let partners = join.partners(question.table);
        filter
            .walk(question, &Vec::from_iter(&partners), join.rows.whole())
            .map(under_join)
    }
}
