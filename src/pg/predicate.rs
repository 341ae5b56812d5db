//! A user's predicate: parsed as one expression, and planned as `SELECT FROM relation WHERE ...`.

use std::ffi::{CStr, CString, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, AttrNumber as Attno, NodeTag, Oid, SysCacheIdentifier};

use super::attribute::Attribute;
use super::errors::{self, guard};
use super::expr::Expr;
use super::memory::Arena;
use super::owned_expr::OwnedExpr;
use super::planner::Root;
use super::query::Rewritten;
use super::relation::{Lock, Relation};
use super::{compat, list, security, text, types};

/// Why text is not a predicate, where PostgreSQL's parser has no error of its own.
pub enum Refusal {
    NotOneExpression,
    Subquery,
}

/// What an expression is parsed for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Training,
    /// No SQL or procedural function may run.
    Planning,
}

pub struct Predicate {
    /// Analysed, and not rewritten.
    query: *mut pg_sys::Query,
    relation: Oid,
    text: CString,
    /// Holds the query.
    memory: Arena,
}

impl Predicate {
    pub fn parse(relation: &Relation, text: &str) -> Result<Self, Refusal> {
        Self::parse_as(relation, text, None)
    }

    fn parse_as(
        relation: &Relation,
        text: &str,
        scalar: Option<(&[(Attno, &str)], Purpose)>,
    ) -> Result<Self, Refusal> {
        let (text, memory) = (text::to_server(text), Arena::new());
        let analyzed = errors::catch(|| memory.run(|| Self::analyze(relation, &text, scalar)));
        let query = analyzed.unwrap_or_else(|error| error.positioned_in(&text).raise())?;
        Ok(Self {
            query,
            relation: relation.oid(),
            text,
            memory,
        })
    }

    /// One expression of any type, simplified as the planner would. `names` are those by which it
    /// knows some columns, if these may have been renamed since.
    pub fn parse_scalar(
        relation: &Relation,
        text: &str,
        names: &[(Attno, &str)],
        purpose: Purpose,
    ) -> Result<OwnedExpr, Refusal> {
        let parsed = Self::parse_as(relation, text, Some((names, purpose)))?;
        let expr = parsed.clause();
        // A stored expression was simplified before it was printed, so it seldom needs that again.
        if purpose == Purpose::Planning && !expr.calls_only_compiled() {
            return Ok(OwnedExpr::copy_of(expr));
        }
        // Folding runs functions that the owner chose, so it gets the owner's rights and no more.
        Ok(security::as_owner(relation.owner(), || {
            OwnedExpr::simplified(expr)
        }))
    }

    /// With `scalar`, the query only carries the expression, and must not be planned.
    fn analyze(
        relation: &Relation,
        text: &CStr,
        scalar: Option<(&[(Attno, &str)], Purpose)>,
    ) -> Result<*mut pg_sys::Query, Refusal> {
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
            if matches!(scalar, Some((_, Purpose::Planning)))
                && has_checked_literal(raw, null_mut())
            {
                return Err(Refusal::NotOneExpression);
            }

            let state = pg_sys::make_parsestate(null_mut());
            (*state).p_sourcetext = text.as_ptr();
            let lock = pg_sys::AccessShareLock as i32;
            let item = pg_sys::addRangeTableEntryForRelation(
                state,
                relation.raw(),
                lock,
                alias(relation, scalar.map_or(&[], |(names, _)| names)),
                true,
                true,
            );
            pg_sys::addNSItemToQuery(state, item, true, true, true);
            let clause = pg_sys::transformExpr(state, raw, pg_sys::ParseExprKind::EXPR_KIND_WHERE);
            let clause = match scalar {
                Some(_) => clause,
                None => pg_sys::coerce_to_boolean(state, clause, c"WHERE".as_ptr()),
            };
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

    fn clause(&self) -> Expr<'_> {
        // SAFETY: `parse` built the query, in our own memory.
        unsafe { Expr::new((*(*self.query).jointree).quals) }
    }

    pub fn is_volatile(&self) -> bool {
        self.clause().is_volatile()
    }

    /// The predicate as PostgreSQL prints it, which is safe to place in a query.
    pub fn to_sql(&self) -> String {
        deparse(self.clause(), self.relation)
    }

    /// The query with views expanded and policies applied for the current user.
    pub fn rewrite(&self) -> Rewritten<'_> {
        // SAFETY: the query is an analysed SELECT.
        unsafe { Rewritten::new(self.query, &self.text) }.expect("a SELECT stays one")
    }

    /// The simplified top-level clauses, and a planner state in which to fold their constants.
    /// For a view, whose own columns the planner never sees.
    pub fn clauses(&self) -> (Root<'_>, Vec<Expr<'_>>) {
        // SAFETY: this is how core simplifies an expression outside planning, on a copy in our
        // memory.
        self.memory.run(|| unsafe {
            let root = Root::standalone(self.query);
            let copy = pg_sys::copyObjectImpl(self.clause().raw().cast());
            let clause = pg_sys::eval_const_expressions(root.raw(), copy.cast());
            let clauses =
                pg_sys::make_ands_implicit(pg_sys::canonicalize_qual(clause.cast(), false));
            (
                root,
                list::pointers::<pg_sys::Node>(clauses)
                    .map(|clause| Expr::new(clause))
                    .collect(),
            )
        })
    }

    /// The same query with only some of [`Predicate::clauses`].
    pub fn restricted_to(&self, clauses: &[Expr]) -> Self {
        let memory = Arena::new();
        // SAFETY: the clauses are expressions over the query's only relation, and all is copied.
        let query = memory.run(|| unsafe {
            let query = pg_sys::copyObjectImpl(self.query.cast()).cast::<pg_sys::Query>();
            let all =
                pg_sys::make_ands_explicit(list::of(clauses.iter().map(|clause| clause.raw())));
            (*(*query).jointree).quals = pg_sys::copyObjectImpl(all.cast()).cast();
            query
        });
        Self {
            query,
            relation: self.relation,
            text: self.text.clone(),
            memory,
        }
    }
}

/// Gives some columns other names, and the rest names that nothing uses. Null if there are none.
fn alias(relation: &Relation, names: &[(Attno, &str)]) -> *mut pg_sys::Alias {
    if names.is_empty() {
        return null_mut();
    }
    let name_of = |attribute: &Attribute| {
        let name = names.iter().find(|(number, _)| *number == attribute.number);
        let name = text::to_server(name.map_or("?unused?", |(_, name)| name));
        // SAFETY: the name is copied into the current context.
        unsafe { pg_sys::makeString(pg_sys::pstrdup(name.as_ptr())) }
    };
    // SAFETY: an alias takes a list of strings, one for each column that is not dropped.
    unsafe {
        pg_sys::makeAlias(
            c"trained".as_ptr(),
            list::of(relation.attributes().iter().map(name_of)),
        )
    }
}

/// The expressions of the relation's indexes and extended statistics, simplified.
pub fn named_by_schema(relation: &Relation) -> Vec<OwnedExpr> {
    // From pg_statistic_ext_d.h, which pgrx does not bind for every version.
    const EXPRESSIONS: i16 = 9;
    let mut expressions = Vec::new();
    // SAFETY: each list is a copy in the current context, of expressions over this relation.
    unsafe {
        let mut add = |list: *mut pg_sys::List| {
            expressions.extend(
                list::pointers::<pg_sys::Node>(list)
                    .map(|node| OwnedExpr::copy_of(Expr::new(node))),
            )
        };
        for index in relation
            .indexes()
            .into_iter()
            .filter_map(|oid| Relation::peek(oid, Lock::Read))
        {
            add(pg_sys::RelationGetIndexExpressions(index.raw()));
        }
        for statistics in list::oids(pg_sys::RelationGetStatExtList(relation.raw())) {
            let cache = SysCacheIdentifier::STATEXTOID;
            let read = |row| {
                let (column, mut is_null) = (EXPRESSIONS, false);
                let tree = pg_sys::SysCacheGetAttr(cache as i32, row, column, &mut is_null);
                (!is_null)
                    .then(|| pg_sys::stringToNode(pg_sys::text_to_cstring(tree.cast_mut_ptr())))
            };
            if let Some(Some(tree)) = types::cached_tuple(cache, [statistics.into()], read) {
                add(pg_sys::eval_const_expressions(null_mut(), tree.cast()).cast());
            }
        }
    }
    expressions
}

/// Like [`deparse`], for a clause of the planner's. A subquery's result or an outer query's column
/// is printed as a numbered parameter. What only a whole plan can print is described instead.
pub fn deparse_planned(expr: Expr, relation: Oid) -> String {
    if expr.any(&mut Expr::is_subplan) {
        return "(a clause with a subquery)".to_owned();
    }
    if expr.any(&mut Expr::is_placeholder) {
        return "(a clause on a value that a subquery or view computes)".to_owned();
    }
    let copy = OwnedExpr::copy_of(expr);
    copy.expr().any(&mut |part| {
        if part.parameter().is_some() {
            // Core would look for an executor parameter's source in the plan, and there is none.
            // SAFETY: the node is a `Param` in our own copy, which is only printed.
            unsafe {
                (*part.raw().cast::<pg_sys::Param>()).paramkind = pg_sys::ParamKind::PARAM_EXTERN;
            }
        }
        false
    });
    deparse(copy.expr(), relation)
}

/// An expression over one relation as SQL, whatever its index in the range table.
pub fn deparse(expr: Expr, relation: Oid) -> String {
    // SAFETY: the copy's columns are renumbered to the context's only relation, which is locked.
    unsafe {
        let copy = OwnedExpr::renumbered(expr, Some).expect("every column keeps its number");
        let name = pg_sys::get_rel_name(relation);
        assert!(!name.is_null(), "the relation is locked");
        let context = pg_sys::deparse_context_for(name, relation);
        text::from_server(pg_sys::deparse_expression(
            copy.expr().raw(),
            context,
            false,
            false,
        ))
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

/// Whether a raw tree has a literal of a user's array, range or row type. Reading one runs the
/// checks of any domain inside it.
unsafe extern "C-unwind" fn has_checked_literal(
    node: *mut pg_sys::Node,
    context: *mut c_void,
) -> bool {
    // SAFETY: the walker passes null or a raw parse node, and the tag is checked before the cast.
    unsafe {
        guard(|| {
            if node.is_null() {
                return false;
            }
            if (*node).type_ == NodeTag::T_TypeCast {
                let cast = &*node.cast::<pg_sys::TypeCast>();
                let type_id = pg_sys::typenameTypeId(null_mut(), cast.typeName);
                if (*cast.arg).type_ == NodeTag::T_A_Const && types::holds_a_domain(type_id) {
                    return true;
                }
            }
            pg_sys::raw_expression_tree_walker(node, Some(has_checked_literal), context)
        })
    }
}
