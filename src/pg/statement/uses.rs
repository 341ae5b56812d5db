//! What a statement's parameters are compared with, so that values can be drawn for them.

use pgrx::pg_sys::{self, Node, NodeTag::*, Oid, Query, RTEKind, RangeTblEntry, Var};

use crate::pg::expr::Expr;
use crate::pg::{interrupts, list, predicate, text, tree};

pub struct Use {
    /// 0 for `$1`.
    pub position: usize,
    pub role: Role,
}

pub enum Role {
    /// By `=`, or any operator that is not known to be a bound.
    Matches(Operand),
    /// It is an array, as in `= ANY ($1)`.
    Lists(Operand),
    LowerBound(Operand),
    UpperBound(Operand),
    Limit,
    Offset,
}

/// An expression over one table or view.
#[derive(Clone, PartialEq, Eq)]
pub struct Operand {
    pub relation: Oid,
    pub sql: String,
}

/// # Safety
/// `query` is analysed, and its relations are locked.
pub unsafe fn of(query: *mut Query) -> Vec<Use> {
    let mut uses = Vec::new();
    // SAFETY: the walk passes the query's own nodes and levels.
    unsafe {
        tree::for_each_node(query, &mut |node, levels| add_uses(node, levels, &mut uses));
    }
    uses
}

/// # Safety
/// `node` is part of the last of `levels`. That goes for the functions below too.
unsafe fn add_uses(node: *mut Node, levels: &[*mut Query], uses: &mut Vec<Use>) {
    // SAFETY: the tag names the struct, and each list holds expressions or operators.
    unsafe {
        let level = &**levels.last().expect("a node is in a query");
        if let Some(position) = position_of(node) {
            if node == level.limitCount {
                uses.push(Use {
                    position,
                    role: Role::Limit,
                });
            } else if node == level.limitOffset {
                uses.push(Use {
                    position,
                    role: Role::Offset,
                });
            }
        }
        let mut compare = |operator: Oid, left: *mut Node, right: *mut Node| {
            let name = text::from_nullable(pg_sys::get_opname(operator)).unwrap_or_default();
            for (column, value, is_commuted) in [(left, right, false), (right, left, true)] {
                if let Some(position) = position_of(value)
                    && let Some(operand) = operand_of(column, levels)
                {
                    let role = match (name.as_str(), is_commuted) {
                        (">" | ">=", false) | ("<" | "<=", true) => Role::LowerBound(operand),
                        ("<" | "<=", false) | (">" | ">=", true) => Role::UpperBound(operand),
                        _ => Role::Matches(operand),
                    };
                    uses.push(Use { position, role });
                }
            }
        };
        let pair = |arguments| {
            let mut arguments = list::pointers::<Node>(arguments);
            arguments.next().zip(arguments.next())
        };
        match (*node).type_ {
            T_OpExpr | T_DistinctExpr => {
                let call = &*node.cast::<pg_sys::OpExpr>();
                if let Some((left, right)) = pair(call.args) {
                    compare(call.opno, left, right);
                }
            }
            T_RowCompareExpr => {
                let rows = &*node.cast::<pg_sys::RowCompareExpr>();
                let pairs = list::pointers(rows.largs).zip(list::pointers(rows.rargs));
                for (at, (left, right)) in pairs.enumerate() {
                    compare((*(*rows.opnos).elements.add(at)).oid_value, left, right);
                }
            }
            T_ScalarArrayOpExpr => {
                let call = &*node.cast::<pg_sys::ScalarArrayOpExpr>();
                let Some((left, array)) = pair(call.args) else {
                    return;
                };
                let array = without_casts(array);
                if (*array).type_ == T_ArrayExpr {
                    for element in list::pointers((*array.cast::<pg_sys::ArrayExpr>()).elements) {
                        compare(call.opno, left, element);
                    }
                } else if let Some((position, operand)) =
                    position_of(array).zip(operand_of(left, levels))
                {
                    uses.push(Use {
                        position,
                        role: Role::Lists(operand),
                    });
                }
            }
            _ => {}
        }
    }
}

/// # Safety
/// As for [`add_uses`].
unsafe fn without_casts(mut node: *mut Node) -> *mut Node {
    // SAFETY: the tag names the struct, and a cast's function has an argument.
    unsafe {
        loop {
            node = match (*node).type_ {
                T_RelabelType => (*node.cast::<pg_sys::RelabelType>()).arg.cast(),
                T_CoerceViaIO => (*node.cast::<pg_sys::CoerceViaIO>()).arg.cast(),
                T_CoerceToDomain => (*node.cast::<pg_sys::CoerceToDomain>()).arg.cast(),
                T_ArrayCoerceExpr => (*node.cast::<pg_sys::ArrayCoerceExpr>()).arg.cast(),
                T_FuncExpr => {
                    // So `lower($1)` counts too: the value that it is compared with is its own result.
                    let mut arguments = list::pointers((*node.cast::<pg_sys::FuncExpr>()).args);
                    match arguments.next().filter(|_| arguments.len() == 0) {
                        Some(argument) => argument,
                        None => return node,
                    }
                }
                _ => return node,
            };
        }
    }
}

/// # Safety
/// As for [`add_uses`].
unsafe fn position_of(node: *mut Node) -> Option<usize> {
    // SAFETY: the tag names the struct.
    unsafe {
        let node = without_casts(node);
        let parameter = ((*node).type_ == T_Param).then(|| &*node.cast::<pg_sys::Param>())?;
        (parameter.paramkind == pg_sys::ParamKind::PARAM_EXTERN)
            .then(|| parameter.paramid as usize - 1)
    }
}

/// # Safety
/// As for [`add_uses`].
unsafe fn operand_of(node: *mut Node, levels: &[*mut Query]) -> Option<Operand> {
    interrupts::check_stack_depth();
    // SAFETY: the tag names the struct, and a column names an entry of its level.
    unsafe {
        let expr = Expr::new(node).unlabelled();
        if expr.tag() == T_Var {
            let column = &*expr.raw().cast::<Var>();
            let levels = &levels[..levels.len().checked_sub(column.varlevelsup as usize)?];
            let entry = entry_of(column, *levels.last()?)?;
            if entry.rtekind != RTEKind::RTE_RELATION {
                return source_of(column, entry, levels);
            }
            if column.varlevelsup > 0 {
                let mut in_own_level = Var {
                    varlevelsup: 0,
                    ..*column
                };
                return operand_of((&raw mut in_own_level).cast(), levels);
            }
        }
        let mut needs_query = |part: Expr| match part.tag() {
            T_Var => part.column().is_none_or(|(_, number)| number <= 0),
            T_Param | T_SubLink | T_Aggref | T_WindowFunc | T_GroupingFunc => true,
            _ => false,
        };
        if expr.any(&mut needs_query) || pg_sys::contain_volatile_functions(node) {
            return None;
        }
        let columns = expr.columns();
        let tables = Vec::from_iter(columns.iter().filter_map(|column| Some(column.column()?.0)));
        let entry = entry_of(&*columns.first()?.raw().cast(), *levels.last()?)?;
        let is_one_table = tables.iter().all(|&table| table == tables[0]);
        (is_one_table && entry.rtekind == RTEKind::RTE_RELATION).then(|| Operand {
            relation: entry.relid,
            sql: predicate::deparse(expr, entry.relid),
        })
    }
}

/// # Safety
/// `column` names an entry of `level`.
unsafe fn entry_of<'q>(column: &Var, level: *mut Query) -> Option<&'q RangeTblEntry> {
    let position = (column.varno as usize).checked_sub(1)?;
    // SAFETY: the list holds entries.
    unsafe {
        list::pointers::<RangeTblEntry>((*level).rtable)
            .nth(position)?
            .as_ref()
    }
}

/// Follows a column of a join, a subquery or a CTE to where it comes from.
///
/// # Safety
/// `entry` is the column's, in the last of `levels`.
unsafe fn source_of(column: &Var, entry: &RangeTblEntry, levels: &[*mut Query]) -> Option<Operand> {
    let position = usize::try_from(column.varattno).ok()?.checked_sub(1)?;
    // SAFETY: the entry's kind says which of its fields are set.
    unsafe {
        let (subquery, around) = match entry.rtekind {
            RTEKind::RTE_JOIN => {
                let source = list::pointers::<Node>(entry.joinaliasvars).nth(position);
                return operand_of(source.filter(|source| !source.is_null())?, levels);
            }
            RTEKind::RTE_SUBQUERY => (entry.subquery, levels),
            RTEKind::RTE_CTE if !entry.self_reference => {
                let around = &levels[..levels.len().checked_sub(entry.ctelevelsup as usize)?];
                let mut ctes =
                    list::pointers::<pg_sys::CommonTableExpr>((**around.last()?).cteList);
                let cte = ctes.find(|&cte| libc::strcmp((*cte).ctename, entry.ctename) == 0)?;
                ((*cte).ctequery.cast::<Query>(), around)
            }
            _ => return None,
        };
        if (*subquery).commandType != pg_sys::CmdType::CMD_SELECT {
            return None;
        }
        let target = list::pointers::<pg_sys::TargetEntry>((*subquery).targetList).nth(position)?;
        operand_of((*target).expr.cast(), &[around, &[subquery]].concat())
    }
}
