//! A user's predicate: parsed as one expression, and planned as `SELECT FROM relation WHERE ...`.

use std::any::Any;
use std::ffi::{CStr, CString, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::errors::{self, guard};
use super::expr::Expr;
use super::planner::{self, Root};
use super::relation::Relation;
use super::{compat, list, text};

/// Why text is not a predicate, where PostgreSQL's parser has no error of its own.
pub enum Refusal {
    NotOneExpression,
    Subquery,
}

pub struct Predicate {
    /// Analysed, and not rewritten.
    query: *mut pg_sys::Query,
    relation: Oid,
    text: CString,
}

impl Predicate {
    /// The result lives in the current memory context.
    pub fn parse(relation: &Relation, text: &str) -> Result<Self, Refusal> {
        let text = text::to_server(text);
        let analyzed = errors::catch(|| Self::analyze(relation, &text));
        let query = analyzed.unwrap_or_else(|error| error.positioned_in(&text).raise())?;
        let relation = relation.oid();
        Ok(Self {
            query,
            relation,
            text,
        })
    }

    fn analyze(relation: &Relation, text: &CStr) -> Result<*mut pg_sys::Query, Refusal> {
        // SAFETY: this mode yields one RawStmt that holds a SelectStmt. The rest follows
        // transformSelectStmt, for one relation that is open and locked.
        unsafe {
            let statements =
                pg_sys::raw_parser(text.as_ptr(), pg_sys::RawParseMode::RAW_PARSE_PLPGSQL_EXPR);
            let statement = list::pointers::<pg_sys::RawStmt>(statements).next();
            let select = &*(*statement.ok_or(Refusal::NotOneExpression)?)
                .stmt
                .cast::<pg_sys::SelectStmt>();
            let raw = only_expression(select).ok_or(Refusal::NotOneExpression)?;
            if has_subquery(raw, null_mut()) {
                return Err(Refusal::Subquery);
            }

            let state = pg_sys::make_parsestate(null_mut());
            (*state).p_sourcetext = text.as_ptr();
            let lock = pg_sys::AccessShareLock as i32;
            let item = pg_sys::addRangeTableEntryForRelation(
                state,
                relation.raw(),
                lock,
                null_mut(),
                true,
                true,
            );
            pg_sys::addNSItemToQuery(state, item, true, true, true);
            let clause = pg_sys::transformExpr(state, raw, pg_sys::ParseExprKind::EXPR_KIND_WHERE);
            let clause = pg_sys::coerce_to_boolean(state, clause, c"WHERE".as_ptr());
            pg_sys::assign_expr_collations(state, clause);

            let query = pgrx::PgBox::<pg_sys::Query>::alloc_node(NodeTag::T_Query).into_pg();
            (*query).commandType = pg_sys::CmdType::CMD_SELECT;
            (*query).canSetTag = true;
            (*query).jointree = pg_sys::makeFromExpr((*state).p_joinlist, clause);
            compat::take_range_table(query, state);
            pg_sys::free_parsestate(state);
            Ok(query)
        }
    }

    fn clause(&self) -> *mut pg_sys::Node {
        // SAFETY: `parse` built the query.
        unsafe { (*(*self.query).jointree).quals }
    }

    pub fn is_volatile(&self) -> bool {
        // SAFETY: it is an expression.
        unsafe { pg_sys::contain_volatile_functions(self.clause()) }
    }

    /// The predicate as PostgreSQL prints it, which is safe to place in a query.
    pub fn to_sql(&self) -> String {
        // SAFETY: it is an expression of the query.
        deparse(unsafe { Expr::new(self.clause()) }, self.relation)
    }

    /// The query with views expanded and policies applied for the current user.
    pub fn rewrite(&self) -> Rewritten<'_> {
        // SAFETY: the rewriter turns a copy of a SELECT into exactly one query.
        let query = unsafe {
            let queries = pg_sys::QueryRewrite(pg_sys::copyObjectImpl(self.query.cast()).cast());
            list::pointers(queries).next().expect("a SELECT stays one")
        };
        Rewritten {
            query,
            text: &self.text,
        }
    }

    /// The simplified top-level clauses, and a planner state in which to fold their constants.
    /// For a view, whose own columns the planner never sees.
    pub fn clauses(&self) -> (Root, Vec<Expr>) {
        // SAFETY: this is how core simplifies an expression outside planning, on a copy.
        unsafe {
            let root = Root::standalone(self.query);
            let clause = pg_sys::eval_const_expressions(
                root.raw(),
                pg_sys::copyObjectImpl(self.clause().cast()).cast(),
            );
            let clauses =
                pg_sys::make_ands_implicit(pg_sys::canonicalize_qual(clause.cast(), false));
            (
                root,
                list::pointers::<pg_sys::Node>(clauses)
                    .map(|c| Expr::new(c))
                    .collect(),
            )
        }
    }

    /// The same query with only some of [`Predicate::clauses`].
    pub fn restricted_to(&self, clauses: &[Expr]) -> Self {
        // SAFETY: the clauses are expressions over the copied query's only relation.
        let query = unsafe {
            let query = pg_sys::copyObjectImpl(self.query.cast()).cast::<pg_sys::Query>();
            (*(*query).jointree).quals =
                pg_sys::make_ands_explicit(list::of(clauses.iter().map(|c| c.raw()))).cast();
            query
        };
        Self {
            query,
            relation: self.relation,
            text: self.text.clone(),
        }
    }
}

pub struct Rewritten<'a> {
    query: *mut pg_sys::Query,
    text: &'a CStr,
}

impl Rewritten<'_> {
    /// Whether its rows may differ from one user or moment to the next.
    pub fn depends_on_session(&self) -> bool {
        // SAFETY: it is a query, which the walker descends into.
        unsafe {
            (*self.query).hasRowSecurity || pg_sys::contain_mutable_functions(self.query.cast())
        }
    }

    /// Whether the current user could run it. With `raise`, false is the executor's own error.
    /// This runs none of a view's functions, as planning would.
    pub fn is_permitted(&self, mut raise: bool) -> bool {
        // SAFETY: it is a query, and the context is what the walker takes.
        unsafe { !is_denied(self.query.cast(), (&raw mut raise).cast()) }
    }

    /// Changes whenever a view's definition, or that of a view below it, does.
    pub fn fingerprint(&self) -> u64 {
        // SAFETY: the first entry is the relation's, and nodeToString takes any node or null.
        let definition = unsafe {
            let entry = list::pointers::<pg_sys::RangeTblEntry>((*self.query).rtable).next();
            CStr::from_ptr(pg_sys::nodeToString(
                entry.map_or(null_mut(), |e| (*e).subquery).cast(),
            ))
        };
        xxhash_rust::xxh3::xxh3_64(definition.to_bytes())
    }

    /// The rows that the planner expects, without parallelism so that they are the total.
    /// The hooks find `attachment` through [`Root::attachment`].
    pub fn planned_rows(self, attachment: Option<&dyn Any>) -> f64 {
        // SAFETY: the query is rewritten, and `self` gives it up to the planner, which returns a
        // plan tree for a SELECT. The attachment outlives that call.
        unsafe {
            let carry = |attachment| planner::parameters_carrying(attachment);
            let parameters = attachment.as_ref().map_or(null_mut(), carry);
            let plan = pg_sys::standard_planner(self.query, self.text.as_ptr(), 0, parameters);
            (*(*plan).planTree).plan_rows
        }
    }
}

/// An expression over one relation as SQL, whatever its index in the range table.
pub fn deparse(expr: Expr, relation: Oid) -> String {
    // SAFETY: the copy's columns are renumbered to the context's only relation, which is locked.
    unsafe {
        let copy = pg_sys::copyObjectImpl(expr.raw().cast()).cast();
        let columns = pg_sys::pull_var_clause(copy, pg_sys::PVC_RECURSE_PLACEHOLDERS as i32);
        for column in list::pointers::<pg_sys::Var>(columns) {
            ((*column).varno, (*column).varnosyn, (*column).varattnosyn) =
                (1, 1, (*column).varattno);
        }
        let name = pg_sys::get_rel_name(relation);
        assert!(!name.is_null(), "the relation is locked");
        let context = pg_sys::deparse_context_for(name, relation);
        text::from_server(pg_sys::deparse_expression(copy, context, false, false))
    }
}

/// The grammar of PL/pgSQL's expressions allows a SELECT's other clauses, which we do not.
///
/// # Safety
/// `select` comes from the raw parser.
unsafe fn only_expression(select: &pg_sys::SelectStmt) -> Option<*mut pg_sys::Node> {
    let lists = [
        select.distinctClause,
        select.fromClause,
        select.groupClause,
        select.windowClause,
        select.sortClause,
        select.lockingClause,
    ];
    let nodes = [
        select.whereClause,
        select.havingClause,
        select.limitOffset,
        select.limitCount,
    ];
    // SAFETY: a target list holds ResTargets.
    unsafe {
        let mut targets = list::pointers::<pg_sys::ResTarget>(select.targetList);
        let target = &*targets.next()?;
        let is_bare = lists.iter().all(|l| l.is_null()) && nodes.iter().all(|n| n.is_null());
        // Only a target list can expand a lone star.
        let is_star = (*target.val).type_ == NodeTag::T_ColumnRef && {
            let fields = (*target.val.cast::<pg_sys::ColumnRef>()).fields;
            list::pointers::<pg_sys::Node>(fields).all(|field| (*field).type_ == NodeTag::T_A_Star)
        };
        (is_bare && !is_star && targets.len() == 0 && target.name.is_null()).then_some(target.val)
    }
}

unsafe extern "C-unwind" fn has_subquery(node: *mut pg_sys::Node, context: *mut c_void) -> bool {
    // SAFETY: the walker passes null or a raw parse node.
    unsafe {
        guard(|| {
            !node.is_null()
                && ((*node).type_ == NodeTag::T_SubLink
                    || pg_sys::raw_expression_tree_walker(node, Some(has_subquery), context))
        })
    }
}

unsafe extern "C-unwind" fn is_denied(node: *mut pg_sys::Node, raise: *mut c_void) -> bool {
    // SAFETY: the walker passes null or a node, and the context is a bool.
    unsafe {
        guard(|| match node.as_ref().map(|node| node.type_) {
            None => false,
            Some(NodeTag::T_Query) => {
                !compat::check_permissions(node.cast(), *raise.cast())
                    || pg_sys::query_tree_walker(node.cast(), Some(is_denied), raise, 0)
            }
            Some(_) => pg_sys::expression_tree_walker(node, Some(is_denied), raise),
        })
    }
}
