//! The statement that an `EXECUTE` would run.

use std::ffi::{CStr, CString, c_int};

use pgrx::pg_sys::{self, CachedPlanSource, ExecuteStmt, Oid, RawStmt};
use pgrx::{PgBox, PgSqlErrorCode};

use crate::pg::errors::Report;
use crate::pg::{datum, list, plan_cache, text, types};

pub struct Execution {
    pub statement: *mut RawStmt,
    pub text: CString,
    pub types: Vec<Oid>,
    /// As their types print them.
    pub values: Vec<Option<String>>,
    pub is_generic: bool,
}

/// `None` for a prepared statement that is empty. The tree is in the current memory context.
///
/// # Safety
/// `execute` comes from the raw parser, given `text`.
pub unsafe fn execution(execute: *mut ExecuteStmt, text: &CStr) -> Option<Execution> {
    // SAFETY: all is copied from the prepared statement before an argument's function could drop it.
    unsafe {
        let source = (*pg_sys::FetchPreparedStatement((*execute).name, true)).plansource;
        let types = (0..(*source).num_params as usize).map(|at| *(*source).param_types.add(at));
        let mut execution = Execution {
            statement: pg_sys::copyObjectImpl((*source).raw_parse_tree.as_ref()? as *const _ as _)
                .cast(),
            text: CStr::from_ptr((*source).query_string).to_owned(),
            types: types.collect(),
            values: Vec::new(),
            is_generic: is_generic(&*source),
        };
        let arguments = list::pointers::<pg_sys::Node>((*execute).params);
        if arguments.len() != execution.types.len() {
            let name = text::from_server((*execute).name);
            Report::new(
                PgSqlErrorCode::ERRCODE_SYNTAX_ERROR,
                format!("wrong number of parameters for prepared statement \"{name}\""),
                Some(format!("Give {}.", execution.types.len())),
            )
            .raise();
        }
        execution.values = (arguments.zip(&execution.types))
            .map(|(argument, &type_id)| evaluate(argument, type_id, text))
            .collect();
        Some(execution)
    }
}

/// Whether its next run would take the generic plan. This mirrors `choose_custom_plan`.
fn is_generic(source: &CachedPlanSource) -> bool {
    use pg_sys::PlanCacheMode::{PLAN_CACHE_MODE_AUTO, PLAN_CACHE_MODE_FORCE_GENERIC_PLAN};
    // SAFETY: only this thread changes the setting.
    let mode = unsafe { pg_sys::plan_cache_mode };
    if mode != PLAN_CACHE_MODE_AUTO as c_int {
        return mode == PLAN_CACHE_MODE_FORCE_GENERIC_PLAN as c_int;
    }
    let mean_cost = source.total_custom_cost / source.num_custom_plans as f64;
    source.num_custom_plans >= plan_cache::FIRST_CUSTOM_PLANS
        && (0.0..mean_cost).contains(&source.generic_cost)
}

/// This mirrors `EvaluateParams`, but runs no volatile function.
///
/// # Safety
/// `argument` comes from the raw parser, given `text`.
unsafe fn evaluate(argument: *mut pg_sys::Node, type_id: Oid, text: &CStr) -> Option<String> {
    // SAFETY: the caller vouches for the argument, and `evaluate_expr` returns a constant.
    unsafe {
        let state = pg_sys::make_parsestate(std::ptr::null_mut());
        (*state).p_sourcetext = text.as_ptr();
        let kind = pg_sys::ParseExprKind::EXPR_KIND_EXECUTE_PARAMETER;
        let given = pg_sys::transformExpr(state, argument, kind);
        let expr = pg_sys::coerce_to_target_type(
            state,
            given,
            pg_sys::exprType(given),
            type_id,
            -1,
            pg_sys::CoercionContext::COERCION_ASSIGNMENT,
            pg_sys::CoercionForm::COERCE_IMPLICIT_CAST,
            -1,
        );
        if expr.is_null() || pg_sys::contain_volatile_functions(expr) {
            Report::new(
                PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH,
                format!(
                    "an argument of EXECUTE is not a fixed value of type {}",
                    types::type_name(type_id)
                ),
                Some("Give a constant, or an expression with no volatile function.".to_owned()),
            )
            .raise();
        }
        pg_sys::assign_expr_collations(state, expr);
        let expr = pg_sys::expression_planner(expr.cast());
        let value = pg_sys::evaluate_expr(expr, type_id, -1, Oid::INVALID).cast::<pg_sys::Const>();
        let value = PgBox::from_pg(value);
        (!value.constisnull).then(|| datum::output(value.constvalue, type_id))
    }
}
