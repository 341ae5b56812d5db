//! Errors on their way between PostgreSQL and Rust.
//!
//! pgrx turns an error into a panic so that destructors run, but keeps only some of its fields, and
//! raises those again as UTF-8. An application must get its own errors whole. So every entry point
//! runs under [`guard`], which saves each error as PostgreSQL raises it, and raises that copy.

use std::any::Any;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};
use std::ptr::null_mut;

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::pg_sys::{self, ErrorData, MemoryContext};

use super::text;

// Without pgrx's wrappers, which would turn the errors of these into panics again.
unsafe extern "C-unwind" {
    fn ThrowErrorData(error: *mut ErrorData);
    fn CopyErrorData() -> *mut ErrorData;
    fn ProcessInterrupts();
    fn geterrcode() -> c_int;
    fn pg_re_throw() -> !;
    fn AllocSetContextCreateInternal(
        parent: MemoryContext,
        name: *const c_char,
        least_bytes: usize,
        first_bytes: usize,
        most_bytes: usize,
    ) -> MemoryContext;
}

#[derive(Debug, Clone, Copy)]
#[repr(u32)]
pub enum Level {
    Log = pg_sys::LOG,
    Notice = pg_sys::NOTICE,
    Warning = pg_sys::WARNING,
}

/// A message of the extension's own.
pub struct Report {
    code: c_int,
    message: String,
    detail: Option<String>,
    hint: Option<String>,
    location: &'static Location<'static>,
}

/// PostgreSQL's error, in a memory context of its own.
pub struct Saved {
    data: *mut ErrorData,
    context: MemoryContext,
}

// SAFETY: a panic's payload must be `Send`, but this one is made and caught on the backend's thread.
unsafe impl Send for Saved {}

pub enum Error {
    Ours(Report),
    Postgres(Saved),
}

impl Report {
    #[track_caller]
    pub fn new(code: PgSqlErrorCode, message: String, hint: Option<String>) -> Self {
        Self {
            code: code as c_int,
            message,
            detail: None,
            hint,
            location: Location::caller(),
        }
    }

    pub fn raise(self) -> ! {
        Error::Ours(self).raise()
    }

    pub fn emit(self, level: Level) {
        let saved = self.save(level as c_int);
        // SAFETY: the data is complete, and below ERROR the call returns.
        unsafe { pg_sys::ThrowErrorData(saved.data) };
    }

    fn save(self, level: c_int) -> Saved {
        let texts = [Some(self.message), self.detail, self.hint];
        let texts = texts.map(|text| text.as_deref().map(text::to_server));
        // SAFETY: all that the data points to is static, or copied into the new context.
        unsafe {
            let context = new_context();
            let copy = |text: &CStr| pg_sys::MemoryContextStrdup(context, text.as_ptr());
            let [message, detail, hint] =
                texts.map(|text| text.as_deref().map_or(null_mut(), copy));
            let data =
                pg_sys::MemoryContextAlloc(context, size_of::<ErrorData>()).cast::<ErrorData>();
            data.write(ErrorData {
                elevel: level,
                sqlerrcode: self.code,
                filename: self.location.file_as_c_str().as_ptr(),
                lineno: self.location.line() as c_int,
                message,
                detail,
                hint,
                ..ErrorData::default()
            });
            Saved { data, context }
        }
    }
}

impl Saved {
    fn data(&self) -> &ErrorData {
        // SAFETY: it lives as long as the context, which is ours.
        unsafe { &*self.data }
    }

    /// Whether pgrx made `message` from this error, and not from another that was not saved.
    fn is_source_of(&self, message: &str) -> bool {
        let own = self.data().message;
        // SAFETY: it is null or a C string.
        own.is_null() || unsafe { CStr::from_ptr(own) }.to_string_lossy() == message
    }
}

impl Drop for Saved {
    fn drop(&mut self) {
        // SAFETY: the context is ours, and never current.
        unsafe { pg_sys::MemoryContextDelete(self.context) };
    }
}

impl Error {
    pub fn has_code(&self, code: PgSqlErrorCode) -> bool {
        code as c_int
            == match self {
                Self::Ours(report) => report.code,
                Self::Postgres(saved) => saved.data().sqlerrcode,
            }
    }

    pub fn message(&self) -> String {
        match self {
            Self::Ours(report) => report.message.clone(),
            Self::Postgres(saved) => {
                // SAFETY: it is null or a C string.

                unsafe { text::from_nullable(saved.data().message) }.unwrap_or_default()
            }
        }
    }

    pub fn raise(self) -> ! {
        resume_unwind(Box::new(self))
    }

    /// Makes an error's position one in `query`, and not in the statement that the client sent.
    pub(super) fn positioned_in(self, query: &CStr) -> Self {
        if let Self::Postgres(saved) = &self
            && saved.data().cursorpos > 0
        {
            // SAFETY: the data is ours, and the text is copied into its context.
            unsafe {
                (*saved.data).internalquery =
                    pg_sys::MemoryContextStrdup(saved.context, query.as_ptr());
                (*saved.data).internalpos = std::mem::take(&mut (*saved.data).cursorpos);
            }
        }
        self
    }

    fn from_panic(payload: Box<dyn Any + Send>, saved: Option<Saved>) -> Self {
        let payload = match payload.downcast::<Self>() {
            Ok(error) => return *error,
            Err(other) => other,
        };
        if let Some(CaughtError::PostgresError(lossy)) = payload.downcast_ref() {
            return match saved.filter(|saved| saved.is_source_of(lossy.message())) {
                Some(saved) => Self::Postgres(saved),
                None => Self::Ours(Report {
                    detail: lossy.detail().map(str::to_owned),
                    ..Report::new(
                        lossy.sql_error_code(),
                        lossy.message().to_owned(),
                        lossy.hint().map(str::to_owned),
                    )
                }),
            };
        }
        let message = (payload.downcast_ref::<String>().map(String::as_str))
            .or_else(|| payload.downcast_ref::<&str>().copied())
            .unwrap_or("unknown failure");
        let hint = "This is a bug in the code extension. Setting code.enable to off may avoid it.";
        Self::Ours(Report::new(
            PgSqlErrorCode::ERRCODE_INTERNAL_ERROR,
            message.to_owned(),
            Some(hint.to_owned()),
        ))
    }
}

/// # Safety
/// Only on the backend's thread.
unsafe fn new_context() -> MemoryContext {
    // SAFETY: the parent always exists, the name is static, and the sizes are core's "small" ones.
    unsafe {
        AllocSetContextCreateInternal(
            pg_sys::TopMemoryContext,
            c"code error".as_ptr(),
            0,
            1024,
            8192,
        )
    }
}

/// A context callback runs while an error is complete but for the context of the callers outside.
unsafe extern "C-unwind" fn save_error(last: *mut c_void) {
    // SAFETY: `catch` passes its own variable, which outlives the callback's registration.
    unsafe {
        if pg_sys::CritSectionCount > 0
            || geterrcode() == PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY as c_int
        {
            return;
        }
        let (context, before) = (new_context(), pg_sys::CurrentMemoryContext);
        pg_sys::CurrentMemoryContext = context;
        let saved = Saved {
            data: CopyErrorData(),
            context,
        };
        pg_sys::CurrentMemoryContext = before;
        if saved.data().elevel == pg_sys::PGERROR as c_int {
            *last.cast::<Option<Saved>>() = Some(saved);
        }
    }
}

/// Gives an error in place of raising it. The caller must raise it after all, or roll back.
#[inline]
pub(super) fn catch<R>(work: impl FnOnce() -> R) -> Result<R, Error> {
    let mut last = None::<Saved>;
    // SAFETY: the callback is removed from the stack before its frame ends.
    let result = unsafe {
        let mut callback = pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(save_error),
            arg: (&raw mut last).cast(),
        };
        pg_sys::error_context_stack = &raw mut callback;
        let result = catch_unwind(AssertUnwindSafe(work));
        pg_sys::error_context_stack = callback.previous;
        result
    };
    result.map_err(|payload| Error::from_panic(payload, last))
}

/// Runs the body of a function that PostgreSQL calls, and hands its error back to PostgreSQL.
///
/// # Safety
/// The caller's frames, back to PostgreSQL's, have nothing to drop.
#[inline]
pub unsafe fn guard<R>(work: impl FnOnce() -> R) -> R {
    match catch(work) {
        Ok(result) => result,
        // SAFETY: the caller vouches for the frames that this jumps over.
        Err(error) => unsafe { throw(error) },
    }
}

/// # Safety
/// As for [`guard`].
#[cold]
unsafe fn throw(error: Error) -> ! {
    // SAFETY: nothing is left to drop at the jump. PostgreSQL keeps pointing at the data's file
    // name, so the context goes with its own error state.
    unsafe {
        let data = pgrx::pgrx_extern_c_guard(|| {
            let saved = std::mem::ManuallyDrop::new(match error {
                Error::Ours(report) => report.save(pg_sys::PGERROR as c_int),
                Error::Postgres(saved) => saved,
            });
            pg_sys::MemoryContextSetParent(saved.context, pg_sys::ErrorContext);
            saved.data
        });
        // A standby repeats its request to cancel until we are gone. A repetition that arrived
        // while unwinding is served now: left pending, it would end the connection.
        let is_conflict =
            (*data).sqlerrcode == PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE as c_int;
        if is_conflict && (&raw const pg_sys::InterruptPending).read_volatile() != 0 {
            ProcessInterrupts();
        }
        ThrowErrorData(data);
    }
    unreachable!("an error does not return")
}

/// Mirrors `PG_TRY`, with a `PG_CATCH` that throws again. The error is never a panic, so it stays
/// whole and costs nothing until it happens.
///
/// # Safety
/// Neither closure panics, and they and the caller's frames, back to PostgreSQL's, have nothing to
/// drop. `on_error` raises no error.
#[inline]
pub(super) unsafe fn watch(work: impl FnOnce(), on_error: impl FnOnce()) {
    // SAFETY: the buffer is the handler only while its frame lives.
    unsafe {
        let (handler, context) = (pg_sys::PG_exception_stack, pg_sys::error_context_stack);
        let jumped = cee_scape::call_with_sigsetjmp(false, |jump| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(jump).cast_mut().cast();
            work();
            0
        });
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = (handler, context);
        if jumped != 0 {
            on_error();
            pg_re_throw();
        }
    }
}

/// # Safety
/// Only in the `on_error` of [`watch`].
pub(super) unsafe fn is_cancellation() -> bool {
    // SAFETY: an error is being handled.
    unsafe { geterrcode() == PgSqlErrorCode::ERRCODE_QUERY_CANCELED as c_int }
}
