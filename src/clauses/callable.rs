//! Which functions planning may call.
//!
//! An estimate gives functions stored values that the query itself might never give them. A call
//! such as `rpad('a', n)` can then take a gigabyte before any timer fires. So a function is called
//! only if it is known to write nothing, to reach no user's code, and to need little more memory
//! than its arguments take. Whatever is not known to be so is left to PostgreSQL.

use pgrx::pg_sys as oids;

use crate::pg::expr::{Expr, Form};
use crate::pg::routine::{self, Routine, Volatility};
use crate::pg::{Oid, interrupts, types};

/// Ordinary built-in functions cost 1, and those that parse or search text cost 100.
const MAX_COST: f32 = 10.0;
/// How many functions that enlarge a value may be applied one to the result of another.
const MAX_ENLARGEMENTS: usize = 3;

/// Built-in functions whose result is no larger than their arguments together, or than a `numeric`
/// can be. Those on values of fixed size alone need no listing.
const BOUNDED: &str = "\
    abs array_length array_lower array_ndims array_upper ascii bool btrim cardinality ceil ceiling \
    char_length character_length chr current_setting date_part date_trunc div extract family \
    float4 float8 floor host int2 int4 int8 isempty json_array_element json_array_element_text \
    json_array_length json_extract_path json_extract_path_text json_object_field \
    json_object_field_text json_typeof jsonb_array_element jsonb_array_length jsonb_extract_path \
    jsonb_object_field jsonb_typeof left length lower_inc lower_inf ltrim masklen md5 mod name \
    network numeric numeric_abs numeric_add numeric_div numeric_mod numeric_mul numeric_sub \
    numeric_uminus numeric_uplus octet_length position reverse right round rtrim sign split_part \
    starts_with strpos substr substring text textcat timezone to_date to_hex to_timestamp trunc \
    upper_inc upper_inf varchar width_bucket";
/// Built-in functions whose result can be a few times the size of their arguments.
const ENLARGING: &str = "\
    encode initcap jsonb_array_element_text jsonb_extract_path_text jsonb_object_field_text lower \
    string_to_array to_char translate upper";

const TIMES: [Oid; 6] = [
    oids::DATEOID,
    oids::TIMEOID,
    oids::TIMETZOID,
    oids::TIMESTAMPOID,
    oids::TIMESTAMPTZOID,
    oids::INTERVALOID,
];
/// With [`TIMES`], the types whose text forms are read and written without looking anything up.
const PLAIN_TYPES: [Oid; 15] = [
    oids::BOOLOID,
    oids::INT2OID,
    oids::INT4OID,
    oids::INT8OID,
    oids::FLOAT4OID,
    oids::FLOAT8OID,
    oids::NUMERICOID,
    oids::TEXTOID,
    oids::VARCHAROID,
    oids::BPCHAROID,
    oids::NAMEOID,
    oids::UUIDOID,
    oids::INETOID,
    oids::JSONOID,
    oids::JSONBOID,
];

/// Core's selectivity estimators that compute the constant side of their operator, and then call
/// the operator on the values in `pg_statistic`.
const EVALUATING_ESTIMATORS: [u32; 16] = [
    oids::F_EQSEL,
    oids::F_NEQSEL,
    oids::F_SCALARLTSEL,
    oids::F_SCALARLESEL,
    oids::F_SCALARGTSEL,
    oids::F_SCALARGESEL,
    oids::F_LIKESEL,
    oids::F_NLIKESEL,
    oids::F_ICLIKESEL,
    oids::F_ICNLIKESEL,
    oids::F_REGEXEQSEL,
    oids::F_REGEXNESEL,
    oids::F_ICREGEXEQSEL,
    oids::F_ICREGEXNESEL,
    oids::F_PREFIXSEL,
    oids::F_MATCHINGSEL,
];

/// What one call can do to the size of a value.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Size {
    Bounded,
    Enlarged,
}

/// Whether core computes the operator's constant side, and calls the operator, while it plans.
fn is_evaluated_by_core(operator: Oid) -> bool {
    EVALUATING_ESTIMATORS.contains(&types::restriction_estimator(operator))
}

/// Whether core computes the operator's constant side while it plans.
pub fn is_folded_by_core(operator: Oid) -> bool {
    let estimator = types::restriction_estimator(operator);
    EVALUATING_ESTIMATORS.contains(&estimator)
        || [oids::F_TSMATCHSEL, oids::F_RANGESEL].contains(&estimator)
}

/// For an operator that gives a boolean. An extension's is called only where core would call it.
pub fn may_test(operator: Oid) -> bool {
    let function = types::operator_function(operator);
    candidate(function).is_some()
        && (types::is_built_in(function) || is_evaluated_by_core(operator))
        // A jsonpath is a program, whose results can multiply at each step.
        && ![oids::F_JSONB_PATH_EXISTS_OPR, oids::F_JSONB_PATH_MATCH_OPR].contains(&function.to_u32())
}

/// Whether `expr` may be computed. The values of `input`, of constants and of parameters are given.
pub fn may_compute(expr: Expr, input: Option<Expr>) -> bool {
    enlargements(expr, input).is_some_and(|count| count <= MAX_ENLARGEMENTS)
}

/// The longest chain of enlarging calls in `expr`, or `None` if a part must not be computed at all.
fn enlargements(expr: Expr, input: Option<Expr>) -> Option<usize> {
    interrupts::check_stack_depth();
    let is_given = expr.parameter().is_some() || input.is_some_and(|input| input.equals(expr));
    if !is_given && !expr.is_self_contained() {
        return None;
    }
    // Operators on arrays and rows call the comparison functions of the types inside them.
    if !routine::has_compiled_order(expr.type_id()) {
        return None;
    }
    if is_given {
        return Some(0);
    }
    let own = usize::from(size_of_result(expr)? == Size::Enlarged);
    let mut below = 0;
    for child in expr.children() {
        below = below.max(enlargements(child, input)?);
    }
    Some(own + below)
}

/// Of this node alone, whatever its children do.
fn size_of_result(expr: Expr) -> Option<Size> {
    if expr.is_cast_through_text() {
        // Reading an array or a row runs the checks of any domain inside it.
        let is_plain = |side: Expr| {
            let type_id = types::base_type(side.type_id());
            PLAIN_TYPES.contains(&type_id) || TIMES.contains(&type_id) || types::is_enum(type_id)
        };
        return (is_plain(expr) && is_plain(expr.children()[0])).then_some(Size::Enlarged);
    }
    let test = match expr.form() {
        Form::Operator(operation) if expr.type_id() == oids::BOOLOID => Some(operation.operator),
        Form::Distinct(operation) | Form::Quantified { operation, .. } => Some(operation.operator),
        _ => expr.null_if_operator(),
    };
    match (test, expr.function()) {
        (Some(operator), _) => may_test(operator).then_some(Size::Bounded),
        (None, Some(function)) => size_of_call(function),
        (None, None) => Some(Size::Bounded),
    }
}

fn size_of_call(function: Oid) -> Option<Size> {
    let routine = candidate(function).filter(|_| types::is_built_in(function))?;
    let is_among = |names: &str| names.split(' ').any(|name| name.as_bytes() == routine.name);
    // The other stable functions on fixed sizes read catalogs, or assign a transaction ID.
    let is_pure = routine.volatility == Volatility::Immutable
        || routine.types.iter().any(|type_id| TIMES.contains(type_id))
        || routine.types[..] == [oids::NAMEOID];
    if (is_pure && routine.types.iter().copied().all(types::has_fixed_size)) || is_among(BOUNDED) {
        Some(Size::Bounded)
    } else if is_among(ENLARGING) {
        Some(Size::Enlarged)
    } else {
        None
    }
}

/// The function, if it meets what is asked of every one that planning calls.
fn candidate(function: Oid) -> Option<Routine> {
    Routine::find(function).filter(|routine| {
        routine.is_compiled
            && routine.is_ordinary
            && routine.volatility != Volatility::Volatile
            && routine.cost <= MAX_COST
    })
}
