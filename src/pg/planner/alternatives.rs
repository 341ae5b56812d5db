//! An `EXISTS` that core has planned twice: to be run for each row, and to be run once and hashed.

use pgrx::pg_sys::{self, NodeTag};

use super::path::{Path, PathKind};
use super::root::Root;
use crate::pg::expr::{Expr, NodeId};
use crate::pg::list;

#[derive(Clone, Copy)]
pub struct Alternatives<'p>(Expr<'p>);

impl Root<'_> {
    pub fn has_alternatives(self) -> bool {
        // SAFETY: the root is the planner's.
        unsafe { (*self.raw()).hasAlternativeSubPlans }
    }
}

impl<'p> Path<'p> {
    /// Those in the clauses that this step itself tests. `root` is its query level.
    pub fn alternatives(self, root: Root<'p>) -> Vec<Alternatives<'p>> {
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
            clause.any(&mut |expr| {
                if expr.tag() == NodeTag::T_AlternativeSubPlan {
                    found.push(Alternatives(expr));
                }
                false
            });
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
