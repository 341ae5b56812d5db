//! SQL functions written as Rust functions from [`Value`]s to a [`Reply`]. Their declarations are
//! in `sql/code.sql`.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo};

use super::compat;
use super::value::{self, Value};

pub enum Reply {
    Value(Value),
    Row(Vec<Value>),
    Rows(Vec<Vec<Value>>),
}

/// Exports each `symbol: finfo_symbol => function` with the version-1 calling convention.
macro_rules! sql_functions {
    ($($symbol:ident: $finfo:ident => $function:path,)*) => {$(
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        extern "C" fn $finfo() -> &'static pgrx::pg_sys::Pg_finfo_record {
            &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
        }

        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $symbol(
            fcinfo: pgrx::pg_sys::FunctionCallInfo,
        ) -> pgrx::pg_sys::Datum {
            // SAFETY: the function manager is the only caller.
            unsafe { $crate::pg::errors::guard(|| $crate::pg::call::dispatch(fcinfo, $function)) }
        }
    )*};
}
pub(crate) use sql_functions;

/// # Safety
/// `fcinfo` is the function manager's, for a call that is running.
pub unsafe fn dispatch(fcinfo: FunctionCallInfo, function: fn(&[Value]) -> Reply) -> Datum {
    // SAFETY: arguments and results are converted by the types that the catalog declares.
    unsafe {
        let (mut types, mut count) = (null_mut(), 0);
        let result_type =
            pg_sys::get_func_signature((*(*fcinfo).flinfo).fn_oid, &mut types, &mut count);
        let argument = |(index, argument): (usize, &pg_sys::NullableDatum)| {
            Value::from_datum(
                (!argument.isnull).then_some(argument.value),
                *types.add(index),
            )
        };
        let arguments = (*fcinfo)
            .args
            .as_slice(count.min((*fcinfo).nargs.into()) as usize);
        let arguments: Vec<Value> = match pgrx::called_as_trigger(fcinfo) {
            true => trigger_rows(&*(*fcinfo).context.cast()),
            false => arguments.iter().enumerate().map(argument).collect(),
        };
        let tuple = |descriptor, row: &[Value]| {
            value::form_tuple(descriptor, |index, type_id| row[index].to_datum(type_id))
        };

        match function(&arguments) {
            // A trigger returns a null pointer, which is not SQL's NULL.
            Reply::Value(_) if result_type == pg_sys::TRIGGEROID => Datum::null(),
            Reply::Value(value) => value.to_datum(result_type).unwrap_or_else(|| {
                (*fcinfo).isnull = true;
                Datum::null()
            }),
            Reply::Row(row) => {
                let mut descriptor = null_mut();
                pg_sys::get_call_result_type(fcinfo, null_mut(), &mut descriptor);
                assert!(!descriptor.is_null(), "the function must return a row");
                pg_sys::HeapTupleHeaderGetDatum(
                    (*tuple(pg_sys::BlessTupleDesc(descriptor), &row)).t_data,
                )
            }
            Reply::Rows(rows) => {
                let result = compat::materialize_result(fcinfo);
                for row in rows {
                    pg_sys::tuplestore_puttuple(result.setResult, tuple(result.setDesc, &row));
                }
                Datum::null()
            }
        }
    }
}

/// A row trigger's arguments: its one or two rows as arrays, with NULL in place of any `bytea`.
///
/// # Safety
/// `trigger` is the running call's.
unsafe fn trigger_rows(trigger: &pg_sys::TriggerData) -> Vec<Value> {
    // SAFETY: the rows are null or of the trigger's relation, and each datum of its column's type.
    unsafe {
        let value = |(datum, type_id): (Option<Datum>, _)| {
            Value::from_datum(datum.filter(|_| type_id != pg_sys::BYTEAOID), type_id)
        };
        let row = |tuple| {
            let columns = value::deform_tuple(tuple, (*trigger.tg_relation).rd_att);
            Value::Array(columns.into_iter().map(value).collect())
        };
        let rows = [trigger.tg_trigtuple, trigger.tg_newtuple].into_iter();
        rows.filter(|tuple| !tuple.is_null()).map(row).collect()
    }
}
