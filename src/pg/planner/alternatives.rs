//! An `EXISTS` that core has planned twice: to be run for each row, and to be run once and hashed.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, JoinType::JOIN_INNER, NodeTag};

use super::path::{Path, PathKind};
use super::root::Root;
use crate::pg::expr::{Expr, Form, NodeId};
use crate::pg::{interrupts, list};

#[derive(Clone, Copy)]
pub struct Alternatives<'p>(Expr<'p>);

pub struct Tested<'p> {
    pub alternatives: Alternatives<'p>,
    /// The share of a step's rows that get as far as this test.
    pub share: f64,
}

impl<'p> Root<'p> {
    pub fn has_alternatives(self) -> bool {
        // SAFETY: the root is the planner's.
        unsafe { (*self.raw()).hasAlternativeSubPlans }
    }

    /// `share` of the rows get as far as `condition`.
    fn find_alternatives(self, condition: Expr<'p>, mut share: f64, found: &mut Vec<Tested<'p>>) {
        interrupts::check_stack_depth();
        let Form::Or(arms) = condition.form() else {
            condition.any(&mut |expr| {
                if expr.tag() == NodeTag::T_AlternativeSubPlan {
                    let alternatives = Alternatives(expr);
                    found.push(Tested {
                        alternatives,
                        share,
                    });
                }
                false
            });
            return;
        };
        // A row that passes one arm is not tested by the next.
        for arm in arms {
            self.find_alternatives(arm, share, found);
            // SAFETY: it is a condition of this query level, and with no join it is estimated as a
            // restriction, as those of HAVING are.
            share *= 1.0
                - unsafe {
                    pg_sys::clause_selectivity(self.raw(), arm.raw(), 0, JOIN_INNER, null_mut())
                };
        }
    }
}

impl<'p> Path<'p> {
    /// Those in the clauses that this step itself tests. `root` is its query level.
    pub fn alternatives(self, root: Root<'p>) -> Vec<Tested<'p>> {
        let mut clauses = Vec::new();
        if let PathKind::Join { .. } = self.kind() {
            // SAFETY: each kind of join path starts with a `JoinPath`, whose list holds clauses.
            unsafe {
                let join = &*self.raw().cast::<pg_sys::JoinPath>();
                let infos = list::pointers::<pg_sys::RestrictInfo>(join.joinrestrictinfo);
                clauses.extend(infos.map(|info| Expr::new((*info).clause)));
            }
        } else if let Some(table) = self.rel(root).as_base() {
            let own = table.clauses().into_iter().chain(self.parameter_clauses());
            clauses.extend(own.map(|clause| clause.expr));
        }
        let mut found = Vec::new();
        for clause in clauses {
            root.find_alternatives(clause, 1.0, &mut found);
        }
        found
    }
}

impl Alternatives<'_> {
    pub fn id(self) -> NodeId {
        self.0.id()
    }

    /// Once the level's paths are final, these costs serve only to choose between the two.
    pub fn multiply_calls(self, factor: f64) {
        // SAFETY: the tag was checked, and the list holds the planner's own subplans.
        unsafe {
            let alternatives = self.0.raw().cast::<pg_sys::AlternativeSubPlan>();
            for plan in list::pointers::<pg_sys::SubPlan>((*alternatives).subplans) {
                (*plan).per_call_cost *= factor;
            }
        }
    }
}
