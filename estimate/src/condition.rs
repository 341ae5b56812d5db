//! A table's clauses: those that its model estimates, and those that are left to PostgreSQL.

use std::rc::Rc;

use code_model::{Precision, Region};
use smallvec::SmallVec;

use crate::reason::Reason;
use crate::regions::Regions;
use crate::segment::Segment;

/// A clause in a model's terms.
#[derive(Debug)]
pub struct Condition {
    /// The rows for which it is true.
    pub region: Regions,
    /// The model's columns that it reads.
    pub columns: SmallVec<[usize; 2]>,
    pub precision: Precision,
    /// It asks for a value or a range that no trained row had.
    pub asks_for_unseen: bool,
    /// It only compares bare columns, so that PostgreSQL's statistics can check the model.
    pub is_on_bare_columns: bool,
}

impl Condition {
    /// Takes in the same clause, as translated for the scan's next segment alone.
    pub fn add_segment(&mut self, next: Self) {
        self.region.push(next.region.into_main());
        self.precision = self.precision.max(next.precision);
        self.asks_for_unseen &= next.asks_for_unseen;
    }

    /// For a next segment that cannot tell which of its rows pass: as many do as in the main one, by
    /// chance. See [`Region::chance`] for the id.
    pub fn add_segment_like_main(&mut self, main: &Segment, chance_id: u32) {
        let share = main.selectivity(&main.part_of(&self.region));
        self.region.push(Region::chance(chance_id, share));
        self.precision = self.precision.max(Precision::Fitted);
    }
}

/// PostgreSQL does not multiply the selectivities of `x > 1` and `x < 9`, but takes them as a
/// range.
#[derive(Debug, Clone, Copy)]
pub struct Bound {
    /// The same for all of a filter's bounds on one expression.
    pub operand: usize,
    pub is_lower: bool,
}

#[derive(Debug, Clone)]
pub struct FilterClause {
    pub condition: Result<Rc<Condition>, Reason>,
    pub bound: Option<Bound>,
}

/// A clause is known by its position here, which is its position in the caller's own list.
#[derive(Debug, Clone, Default)]
pub struct Clauses(SmallVec<[FilterClause; 4]>);

impl FromIterator<FilterClause> for Clauses {
    fn from_iter<I: IntoIterator<Item = FilterClause>>(clauses: I) -> Self {
        let mut clauses = Self(clauses.into_iter().collect());
        clauses.keep_ranges_together();
        clauses
    }
}

impl Clauses {
    pub fn get(&self, position: usize) -> &FilterClause {
        &self.0[position]
    }

    /// Those that the model estimates, each after its position.
    pub fn modelled(&self) -> impl Iterator<Item = (usize, &Rc<Condition>)> + Clone {
        let clauses = self.0.iter().enumerate();
        clauses.filter_map(|(position, clause)| Some((position, clause.condition.as_ref().ok()?)))
    }

    pub(crate) fn add_modelled(&mut self, other: &Self) {
        let modelled = other.0.iter().filter(|clause| clause.condition.is_ok());
        self.0.extend(modelled.cloned());
    }

    pub fn has_modelled(&self) -> bool {
        self.modelled().next().is_some()
    }

    /// Whether the model knows the rows that pass the clause at a position.
    pub fn is_known(&self, position: usize) -> bool {
        let condition = self.get(position).condition.as_ref();
        condition.is_ok_and(|condition| condition.precision <= Precision::Fitted)
    }

    /// The others, each after its position.
    pub fn left_to_postgres(&self) -> impl Iterator<Item = (usize, Reason)> + Clone {
        let clauses = self.0.iter().enumerate();
        clauses.filter_map(|(position, clause)| Some((position, *clause.condition.as_ref().err()?)))
    }

    /// Those of the others that drop some of the table's rows and keep some.
    pub fn guesses(&self) -> impl Iterator<Item = (usize, Reason)> {
        self.left_to_postgres()
            .filter(|(_, reason)| *reason != Reason::NotOnThisTable)
    }

    /// Leaves each clause for which there is a `reason` to PostgreSQL.
    pub(crate) fn give_up(&mut self, mut reason: impl FnMut(&Condition) -> Option<Reason>) {
        let mut has_given_up = false;
        for clause in &mut self.0 {
            if let Some(reason) = clause.condition.as_deref().ok().and_then(&mut reason) {
                clause.condition = Err(reason);
                has_given_up = true;
            }
        }
        if has_given_up {
            self.keep_ranges_together();
        }
    }

    /// The bounds of a range must all be PostgreSQL's, or all the model's.
    fn keep_ranges_together(&mut self) {
        let left: SmallVec<[usize; 2]> = self
            .left_to_postgres()
            .filter_map(|(position, _)| Some(self.0[position].bound?.operand))
            .collect();
        for clause in &mut self.0 {
            if clause.condition.is_ok()
                && clause
                    .bound
                    .is_some_and(|bound| left.contains(&bound.operand))
            {
                clause.condition = Err(Reason::OppositeBound);
            }
        }
    }

    /// The rows that pass every modelled clause, after giving up those that make that too complex.
    pub fn region(&mut self) -> Regions {
        let mut region = Regions::everything();
        let mut is_whole = true;
        self.give_up(|condition| {
            let fits = region.and(&condition.region);
            is_whole &= fits;
            (!fits).then_some(Reason::TooLarge)
        });
        // The other bound of a range may have been given up too, after it was taken in.
        if is_whole { region } else { self.region() }
    }
}
