//! Analyses one statement, and binds values to its parameters.

use std::ffi::CString;
use std::ptr::null_mut;

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, NodeTag, Oid, RawStmt};

use super::uses::{self, Use};
use super::{literals, prepared};
use crate::pg::errors::{self, Report};
use crate::pg::memory::Arena;
use crate::pg::query::{Rewritten, Values};
use crate::pg::{compat, datum, list, text, tokens};

/// The most that the protocol can bind.
const MAX_PARAMETERS: u64 = 65_535;

/// What a statement would do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Command {
    Select,
    Lock,
    Write,
}

/// One statement, analysed.
pub struct Statement {
    query: *mut pg_sys::Query,
    text: CString,
    /// Of `$1` and so on.
    types: Vec<Oid>,
    /// For an `EXECUTE`: its arguments.
    given_values: Option<Vec<Option<String>>>,
    is_generic: bool,
    /// Holds the query.
    memory: Arena,
}

impl Statement {
    /// `None` unless the text is one statement that can be planned and creates no table, or prepares
    /// or executes one.
    pub fn parse(text: &str) -> Option<Self> {
        let mut statement = Self {
            query: null_mut(),
            text: text::to_server(text),
            types: Vec::new(),
            given_values: None,
            is_generic: false,
            memory: Arena::new(),
        };
        errors::catch(|| statement.analyze())
            .unwrap_or_else(|error| error.positioned_in(&statement.text).raise())?;
        Some(statement)
    }

    fn analyze(&mut self) -> Option<()> {
        use NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
        const PLANNED: [NodeTag; 5] = [
            T_SelectStmt,
            T_InsertStmt,
            T_UpdateStmt,
            T_DeleteStmt,
            T_MergeStmt,
        ];
        // SAFETY: `self` outlives this call.
        let _restore = unsafe { self.memory.enter() };
        self.text = literals::mended(&self.text);
        self.check_parameter_numbers();
        // SAFETY: the text is a C string, and the analyser gets the parser's own statement. It
        // reallocates the array of types, which therefore must be core's.
        unsafe {
            let mode = pg_sys::RawParseMode::RAW_PARSE_DEFAULT;
            let mut all = list::pointers::<RawStmt>(pg_sys::raw_parser(self.text.as_ptr(), mode));
            let raw = self.unwrapped(all.next().filter(|_| all.len() == 0)?)?;
            if !PLANNED.contains(&(*(*raw).stmt).type_) {
                return None;
            }
            let mut count = self.types.len() as i32;
            let mut types = pg_sys::palloc(size_of_val(&self.types[..])).cast::<Oid>();
            types.copy_from_nonoverlapping(self.types.as_ptr(), self.types.len());
            let text = self.text.as_ptr();
            self.query =
                pg_sys::parse_analyze_varparams(raw, text, &mut types, &mut count, null_mut());
            self.types = std::slice::from_raw_parts(types, count as usize).to_vec();
            (*self.query).utilityStmt.is_null().then_some(())
        }
    }

    /// Core makes an array as long as the highest number.
    fn check_parameter_numbers(&self) {
        let number_in = |token| {
            let digits = str::from_utf8(&self.text.to_bytes()[token]).ok()?;
            digits.strip_prefix('$')?.parse::<u64>().ok()
        };
        let numbers = tokens::of(&self.text).into_iter().filter_map(number_in);
        if let Some(number) = numbers.max().filter(|&number| number > MAX_PARAMETERS) {
            Report::new(
                PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
                format!("parameter ${number} is out of range"),
                Some(format!("The limit is ${MAX_PARAMETERS}.")),
            )
            .raise();
        }
    }

    /// The statement inside a `PREPARE`, or behind an `EXECUTE`.
    ///
    /// # Safety
    /// `raw` is the parser's, for this text.
    unsafe fn unwrapped(&mut self, raw: *mut RawStmt) -> Option<*mut RawStmt> {
        // SAFETY: the tag names the struct.
        unsafe {
            match (*(*raw).stmt).type_ {
                NodeTag::T_PrepareStmt => {
                    let prepare = &*(*raw).stmt.cast::<pg_sys::PrepareStmt>();
                    let names = list::pointers::<pg_sys::TypeName>(prepare.argtypes);
                    (self.types).extend(names.map(|name| pg_sys::typenameTypeId(null_mut(), name)));
                    (*raw).stmt = prepare.query;
                    Some(raw)
                }
                NodeTag::T_ExecuteStmt => {
                    let execution = prepared::execution((*raw).stmt.cast(), &self.text)?;
                    (self.text, self.types) = (execution.text, execution.types);
                    self.given_values = Some(execution.values);
                    self.is_generic = execution.is_generic;
                    Some(execution.statement)
                }
                _ => Some(raw),
            }
        }
    }

    pub fn command(&self) -> Command {
        // SAFETY: the query is analysed.
        let query = unsafe { &*self.query };
        if query.commandType != pg_sys::CmdType::CMD_SELECT || query.hasModifyingCTE {
            Command::Write
        } else if query.hasForUpdate {
            Command::Lock
        } else {
            Command::Select
        }
    }

    /// 0 if core computes none.
    pub fn query_id(&self) -> i64 {
        // SAFETY: the query is analysed.
        compat::query_id(unsafe { &*self.query })
    }

    /// Invalid for a number that the text skips.
    pub fn parameter_types(&self) -> &[Oid] {
        &self.types
    }

    pub fn given_values(&self) -> Option<&[Option<String>]> {
        self.given_values.as_deref()
    }

    /// What its parameters are compared with.
    pub fn uses(&self) -> Vec<Use> {
        // SAFETY: the query is analysed, and its relations are locked.
        self.memory.run(|| unsafe { uses::of(self.query) })
    }

    /// `values` are texts for its parameters' types. `None` if rules leave nothing to plan.
    pub fn rewrite(&self, values: &[Option<String>]) -> Option<Rewritten<'_>> {
        assert_eq!(values.len(), self.types.len(), "a value for each parameter");
        // SAFETY: the query is analysed, and no utility statement.
        let mut query = unsafe { Rewritten::new(self.query, &self.text) }?;
        if !values.is_empty() {
            query.values = Values {
                list: self.memory.run(|| self.bind(values)),
                are_known_to_planner: !self.is_generic,
            };
        }
        Some(query)
    }

    fn bind(&self, values: &[Option<String>]) -> pg_sys::ParamListInfo {
        // SAFETY: the list has a place for each value, and each datum is read for its own type.
        unsafe {
            let list = pg_sys::makeParamList(values.len() as i32);
            for (position, (value, &type_id)) in values.iter().zip(&self.types).enumerate() {
                let datum = value
                    .as_ref()
                    .map(|value| datum::input(&text::to_server(value), type_id));
                let parameter = pg_sys::ParamExternData {
                    value: datum.unwrap_or(pg_sys::Datum::null()),
                    isnull: datum.is_none(),
                    pflags: pg_sys::PARAM_FLAG_CONST as u16,
                    ptype: type_id,
                };
                (*list).params.as_mut_ptr().add(position).write(parameter);
            }
            list
        }
    }

    /// Raises the type's own error unless `value` will do for that parameter.
    pub fn check_value(&self, position: usize, value: &str) {
        Arena::new().run(|| datum::input(&text::to_server(value), self.types[position]));
    }
}
