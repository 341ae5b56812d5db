//! An expression compiled as a function of some of its parts.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{Datum, NodeTag};
use pgrx::{PgBox, pg_sys};

use super::compat;
use super::datum::Storage;
use super::errors::guard;
use super::expr::{Expr, Parameter};
use super::memory::{Arena, Restore};
use super::scan::Tuple;

pub struct Formula {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    inputs: Vec<Storage>,
    output: Storage,
    result: Datum,
    buffer: Vec<u64>,
    /// Holds the state and the context.
    _memory: Arena,
}

/// Replaces each of the inputs in `context` with a parameter.
unsafe extern "C-unwind" fn substitute(
    node: *mut pg_sys::Node,
    inputs: *mut c_void,
) -> *mut pg_sys::Node {
    // SAFETY: the mutator passes nodes, and the context is the slice that `Formula::new` lends.
    unsafe {
        guard(|| {
            if node.is_null() {
                return node;
            }
            let Some(position) = (*inputs.cast::<&[Expr]>())
                .iter()
                .position(|input| input.equals(Expr::new(node)))
            else {
                return compat::mutate(node, substitute, inputs);
            };
            let mut parameter = PgBox::<pg_sys::Param>::alloc_node(NodeTag::T_Param);
            parameter.paramkind = pg_sys::ParamKind::PARAM_EXEC;
            parameter.paramid = position as i32;
            parameter.paramtype = pg_sys::exprType(node);
            parameter.paramtypmod = pg_sys::exprTypmod(node);
            parameter.paramcollid = pg_sys::exprCollation(node);
            parameter.into_pg().cast()
        })
    }
}

impl Formula {
    /// Every column and parameter in `expr` must lie inside one of `inputs`.
    pub fn new(expr: Expr, mut inputs: &[Expr]) -> Self {
        let memory = Arena::new();
        // SAFETY: the copy has only our parameters, each of which has a place in the context.
        let (state, context) = memory.run(|| unsafe {
            let whole = pg_sys::copyObjectImpl(expr.raw().cast()).cast();
            let copy =
                pg_sys::ffi::pg_guard_ffi_boundary(|| substitute(whole, (&raw mut inputs).cast()));
            let is_foreign = |part: Expr| match part.parameter() {
                Some(parameter) => {
                    !matches!(parameter, Parameter::Executor(id) if (id as usize) < inputs.len())
                }
                None => part.column().is_some(),
            };
            assert!(
                !Expr::new(copy).any(&mut { is_foreign }),
                "a formula reads only its inputs"
            );
            pg_sys::fix_opfuncids(copy);
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_param_exec_vals =
                pg_sys::palloc0(inputs.len() * size_of::<pg_sys::ParamExecData>()).cast();
            (pg_sys::ExecInitExpr(copy.cast(), null_mut()), context)
        });
        Self {
            state,
            context,
            inputs: inputs
                .iter()
                .map(|input| Storage::of(input.type_id()))
                .collect(),
            output: Storage::of(expr.type_id()),
            result: Datum::null(),
            buffer: Vec::new(),
            _memory: memory,
        }
    }

    /// For a formula of one input. `bytes` must come from a value of the input's type.
    pub fn of_bytes(&mut self, bytes: Option<&[u8]>) -> Option<&[u8]> {
        let datum = bytes.map(|bytes| self.inputs[0].datum(bytes, &mut self.buffer));
        self.compute([datum].into_iter())
    }

    /// `slots` are the inputs' positions in the tuple, and must be of the inputs' types.
    pub fn of_tuple(&mut self, tuple: &Tuple, slots: &[usize]) -> Option<&[u8]> {
        self.compute(slots.iter().map(|&slot| tuple.datum(slot)))
    }

    fn compute(&mut self, inputs: impl ExactSizeIterator<Item = Option<Datum>>) -> Option<&[u8]> {
        assert_eq!(inputs.len(), self.inputs.len());
        let (_restore, mut is_null) = (Restore::current(), false);
        // SAFETY: the inputs are of their types, and the result lives until the next reset, which
        // takes `&mut self`.
        unsafe {
            for (position, input) in inputs.enumerate() {
                let parameter = &mut *(*self.context).ecxt_param_exec_vals.add(position);
                (parameter.value, parameter.isnull) =
                    (input.unwrap_or(Datum::null()), input.is_none());
            }
            let memory = (*self.context).ecxt_per_tuple_memory;
            if !(*memory).isReset {
                pg_sys::MemoryContextReset(memory);
            }
            pg_sys::CurrentMemoryContext = memory;
            let evaluate = (*self.state).evalfunc?;
            self.result = pg_sys::ffi::pg_guard_ffi_boundary(|| {
                evaluate(self.state, self.context, &mut is_null)
            });
            (!is_null).then(|| self.output.bytes(&self.result))
        }
    }
}
