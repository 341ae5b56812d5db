//! A base relation or one of its children.

use std::ptr::null_mut;

use pgrx::pg_sys::JoinType::JOIN_INNER;
use pgrx::pg_sys::{self, Oid};

use super::clause::Clause;
use super::root::Root;
use crate::pg::expr::{Expr, NodeId};
use crate::pg::relation::Kind;
use crate::pg::{Attno, compat, infallible, list, relation, security, text, types};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rel<'h> {
    pub root: Root<'h>,
    pub(super) raw: *mut pg_sys::RelOptInfo,
}

impl<'h> Root<'h> {
    /// The base relations and their children, each child after its parent.
    pub fn rels(self) -> impl DoubleEndedIterator<Item = Rel<'h>> {
        // SAFETY: the handle is valid.
        let count = unsafe { (*self.raw()).simple_rel_array_size } as usize;
        (1..count).filter_map(move |index| self.rel(index))
    }

    /// The names in its FROM clause.
    pub fn aliases(self) -> Vec<String> {
        let rels = self.rels().filter(|rel| rel.is_base());
        rels.map(Rel::alias).collect()
    }

    pub fn rel(self, index: usize) -> Option<Rel<'h>> {
        // SAFETY: the index is checked against the array's size.
        unsafe {
            let root = &*self.raw();
            let is_inside = index < root.simple_rel_array_size as usize;
            let rel = if is_inside {
                *root.simple_rel_array.add(index)
            } else {
                null_mut()
            };
            (!rel.is_null()).then(|| self.wrap(rel))
        }
    }

    /// # Safety
    /// `rel` is a base relation of this root, or a child of one.
    pub(in crate::pg) unsafe fn wrap(self, rel: *mut pg_sys::RelOptInfo) -> Rel<'h> {
        Rel {
            root: self,
            raw: rel,
        }
    }
}

impl<'h> Rel<'h> {
    pub(super) fn info(&self) -> &pg_sys::RelOptInfo {
        // SAFETY: the handle is valid, and callers copy what they read at once.
        unsafe { &*self.raw }
    }

    fn raw_entry(self) -> *mut pg_sys::RangeTblEntry {
        // SAFETY: a base relation has an entry at its index.
        unsafe { *(*self.root.raw()).simple_rte_array.add(self.range_index()) }
    }

    pub(super) fn entry(&self) -> &pg_sys::RangeTblEntry {
        // SAFETY: as in `info`.
        unsafe { &*self.raw_entry() }
    }

    /// Its range table entry, which is all that some hooks are told.
    pub fn entry_id(self) -> NodeId {
        NodeId::of(self.raw_entry())
    }

    pub fn range_index(self) -> usize {
        self.info().relid as usize
    }

    /// The table, if this is one and not a subquery or the like.
    pub fn relation(self) -> Option<Oid> {
        (self.entry().rtekind == pg_sys::RTEKind::RTE_RELATION).then(|| self.entry().relid)
    }

    /// Its name in the query. All the partitions or children of a table share that, so each has its
    /// own name in front, as in `EXPLAIN`'s `Seq Scan on sales_2024 s_1`.
    pub fn alias(self) -> String {
        // SAFETY: every entry has a name.
        let alias = unsafe { text::from_server((*self.entry().eref).aliasname) };
        let is_child_table = self.parent().and_then(Self::relation).is_some();
        match self.relation() {
            Some(table) if is_child_table => format!("{} {alias}", relation::visible_name(table)),
            _ => alias,
        }
    }

    /// Whether it is in the FROM clause itself, and is no child of one that is.
    pub fn is_base(self) -> bool {
        self.info().reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
    }

    /// The relation of the FROM clause that it belongs to.
    pub fn top(self) -> Self {
        std::iter::successors(Some(self), |rel| rel.parent())
            .last()
            .unwrap_or(self)
    }

    /// Core's selectivity for join clauses, for one row of the other relations.
    pub fn probe_selectivity(self, clauses: &[Clause]) -> f64 {
        let clauses = list::of(clauses.iter().map(|clause| clause.node()));
        // SAFETY: these are the arguments of `get_parameterized_baserel_size`.
        unsafe {
            pg_sys::clauselist_selectivity(
                self.root.raw(),
                clauses,
                self.range_index() as i32,
                JOIN_INNER,
                null_mut(),
            )
        }
    }

    /// Removes the extended statistics that would overrule a model's count of distinct values.
    pub fn drop_distinct_statistics(self) {
        // SAFETY: the list holds StatisticExtInfos, and is replaced by a new one.
        unsafe {
            // STATS_EXT_NDISTINCT, which pgrx does not bind for 18.
            let is_kept =
                |&statistic: &*mut pg_sys::StatisticExtInfo| (*statistic).kind as u8 != b'd';
            (*self.raw).statlist = list::of(list::pointers((*self.raw).statlist).filter(is_kept));
        }
    }

    /// Whether it only stands for its children.
    pub fn is_parent(self) -> bool {
        self.entry().inh
    }

    pub fn is_foreign(self) -> bool {
        self.relation().is_some() && Kind::of(self.entry().relkind) == Kind::Foreign
    }

    pub fn is_sampled(self) -> bool {
        !self.entry().tablesample.is_null()
    }

    /// Whether the planner has proved it empty, or removed it.
    pub fn is_dummy(self) -> bool {
        // SAFETY: the handle is valid.
        self.info().rows <= 0.0 || unsafe { infallible::is_dummy_rel(self.raw) }
    }

    /// Whether its foreign server is asked for estimates, which then are not ours to replace.
    pub fn uses_remote_estimate(self) -> bool {
        self.is_foreign() && relation::uses_remote_estimate(self.entry().relid)
    }

    pub(super) fn append_info(&self) -> Option<&pg_sys::AppendRelInfo> {
        // SAFETY: the array is null or has a place for each relation.
        unsafe {
            let array = (*self.root.raw()).append_rel_array;
            if array.is_null() {
                None
            } else {
                (*array.add(self.range_index())).as_ref()
            }
        }
    }

    pub fn parent(self) -> Option<Rel<'h>> {
        self.root.rel(self.append_info()?.parent_relid as usize)
    }

    /// The role whose privileges count: a view's owner, or else the current user.
    pub fn user(self) -> Oid {
        types::valid(compat::check_as_user(self.info(), self.entry()))
            .unwrap_or_else(security::current_user)
    }

    /// Whether policies or a security-barrier view hide some of its rows.
    pub fn has_security_clauses(self) -> bool {
        !self.entry().securityQuals.is_null()
    }

    pub fn clauses(self) -> Vec<Clause<'h>> {
        // SAFETY: the list holds RestrictInfos.
        unsafe {
            list::pointers(self.info().baserestrictinfo)
                .map(|info| Clause::new(info))
                .collect()
        }
    }

    pub fn pages(self) -> u32 {
        self.info().pages
    }

    /// The rows in the table.
    pub fn tuples(self) -> f64 {
        self.info().tuples
    }

    /// The rows that pass its clauses.
    pub fn rows(self) -> f64 {
        self.info().rows
    }

    /// Sets the table's size and the scan's, and forgets what was derived from the old ones.
    pub fn resize(self, tuples: f64, rows: f64) {
        // SAFETY: the handle is valid, and its index list holds IndexOptInfos.
        unsafe {
            for index in list::pointers::<pg_sys::IndexOptInfo>((*self.raw).indexlist) {
                let is_partial = !(*index).indpred.is_null();
                (*index).tuples = if is_partial {
                    (*index).tuples.min(tuples)
                } else {
                    tuples
                };
            }
            (*self.raw).tuples = tuples;
            (*self.raw).rows = infallible::clamp_row_est(rows);
        }
    }

    /// Lets EXPLAIN show that a model estimated this scan, where PostgreSQL allows that.
    pub fn mark_as_modelled(self) {
        // SAFETY: the entry is the planner's own copy, and nothing else refers to it now.
        compat::mark_as_modelled(unsafe { &mut *self.raw_entry() });
    }

    /// Core's selectivity for the clauses together, from their caches where they have any.
    pub fn selectivity<'c>(self, clauses: impl IntoIterator<Item = Clause<'c>>) -> f64 {
        let clauses = list::of(clauses.into_iter().map(Clause::node));
        if clauses.is_null() {
            return 1.0;
        }
        // SAFETY: they are restrictions of this relation.
        unsafe {
            pg_sys::clauselist_selectivity(self.root.raw(), clauses, 0, JOIN_INNER, null_mut())
        }
    }

    /// What core adds back when it combines two bounds on `operand`.
    pub fn null_fraction(self, operand: Expr) -> f64 {
        let is_null = pg_sys::NullTestType::IS_NULL;
        // SAFETY: it is an expression over this relation.
        unsafe {
            pg_sys::nulltestsel(
                self.root.raw(),
                is_null,
                operand.raw(),
                0,
                JOIN_INNER,
                null_mut(),
            )
        }
    }

    pub fn has_extended_statistics(self) -> bool {
        !self.info().statlist.is_null()
    }

    /// Removes the extended statistics that would correct `columns` a second time. Counts of
    /// distinct values stay, since only grouping uses them.
    pub fn drop_statistics_on(self, columns: &[Attno]) {
        // SAFETY: the list holds StatisticExtInfos, and is replaced by a new one.
        unsafe {
            let is_kept = |&statistic: &*mut pg_sys::StatisticExtInfo| {
                let overlaps =
                    |&column: &Attno| pg_sys::bms_is_member(column.into(), (*statistic).keys);
                // STATS_EXT_MCV and STATS_EXT_DEPENDENCIES, which pgrx does not bind for 18.
                let corrects = b"mf".contains(&((*statistic).kind as u8));
                !corrects || ((*statistic).exprs.is_null() && !columns.iter().any(overlaps))
            };
            (*self.raw).statlist = list::of(list::pointers((*self.raw).statlist).filter(is_kept));
        }
    }
}
