//! Whom a model may serve. It is so exact that EXPLAIN becomes a counter of rows, so it serves
//! only those who could count the rows themselves. This extends core's `all_rows_selectable`.

use code_estimate::Reason;
use smallvec::{SmallVec, smallvec};

use crate::cache::Binding;
use crate::columns::ModelColumn;
use crate::pg::attribute::Attribute;
use crate::pg::planner::Rel;
use crate::pg::{Attno, Oid, security};

#[derive(Default)]
pub struct Access {
    /// The relations and roles that lack a grant on the whole table, and need one on each column.
    by_column: Vec<(Oid, Oid)>,
    users: SmallVec<[Oid; 2]>,
    /// Row security is in force, and the owner has opted in.
    pub leakproof_only: bool,
}

impl Access {
    pub fn to(rel: Rel, binding: &Binding, has_barrier: bool) -> Result<Self, Reason> {
        // Privileges and policies are those of the table that the query names.
        let named_tables = std::iter::successors(Some(rel), |rel| {
            rel.parent().filter(|p| p.relation().is_some())
        });
        let named = named_tables.clone().last().unwrap_or(rel);
        let mut relations = SmallVec::<[Oid; 2]>::from_iter(named.relation());
        // A parent's model also holds its other children's values.
        let record = &binding.loaded.record;
        if !named_tables
            .clone()
            .any(|rel| rel.relation() == Some(record.relation))
        {
            relations.push(record.relation);
        }
        // A barrier view's owner may see every row, but its user may not. In an UPDATE or
        // DELETE, the barrier has become security clauses.
        let has_barrier = has_barrier || named.has_security_clauses();
        let mut users: SmallVec<[Oid; 2]> = smallvec![named.user()];
        users
            .extend(Some(security::current_user()).filter(|&user| has_barrier && user != users[0]));

        let mut access = Self::default();
        for (relation, user) in relations
            .iter()
            .flat_map(|&r| users.iter().map(move |&u| (r, u)))
        {
            access.leakproof_only |= security::has_row_security(relation, user);
            if !security::may_select(relation, user) {
                access.by_column.push((relation, user));
            }
        }
        access.users = users;
        match access.leakproof_only {
            true if record.definition.under_row_security => Ok(access),
            false if !named.has_security_clauses() => Ok(access),
            _ => Err(Reason::RowSecurity),
        }
    }

    pub fn is_whole_table(&self) -> bool {
        self.by_column.is_empty()
    }

    pub fn allows(&self, column: &ModelColumn) -> bool {
        self.by_column.iter().all(|&(relation, user)| {
            let is_granted = |input: &Attribute| {
                (input.counterpart(relation))
                    .is_some_and(|own| security::has_column_grant(relation, own.number, user))
            };
            column.inputs().iter().all(is_granted)
        })
    }

    /// Whether the users could count another table's rows by `columns` too.
    pub fn extends_to(&self, table: Oid, columns: &[Attno]) -> bool {
        self.users
            .iter()
            .all(|&user| security::may_count(table, columns, user))
    }
}
