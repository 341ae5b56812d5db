//! Expression trees, read as a Rust enum.

use std::ffi::c_void;

use pgrx::pg_sys::{self, NodeTag, Oid};

use smallvec::{SmallVec, smallvec};

use super::datum::{self, Storage};
use super::errors::guard;
use super::{Attno, list};

/// A node of an analysed expression, in memory that outlasts the planning or call at hand.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Expr(*mut pg_sys::Node);

/// `operator(left, right)`.
#[derive(Debug, Clone, Copy)]
pub struct Binary {
    pub operator: Oid,
    pub collation: Oid,
    pub left: Expr,
    pub right: Expr,
}

pub enum Form {
    Column {
        range_index: usize,
        number: Attno,
    },
    Constant,
    /// A cast that only changes the type's name or collation.
    Relabel(Expr),
    /// A function of one argument.
    Function {
        function: Oid,
        collation: Oid,
        is_cast: bool,
        argument: Expr,
    },
    /// A cast to `text` or `varchar` by way of the output function.
    ToText(Expr),
    Operator(Binary),
    Distinct(Binary),
    /// `left operator ANY (right)`, or `ALL`.
    Quantified {
        any: bool,
        operation: Binary,
    },
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Expr),
    /// `argument IS [NOT] NULL`.
    IsNull {
        argument: Expr,
        negated: bool,
    },
    /// `argument IS [NOT] TRUE`, `FALSE` or, for `None`, `UNKNOWN`.
    Is {
        argument: Expr,
        value: Option<bool>,
        negated: bool,
    },
    Other,
}

/// A constant's value as a model would store it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Constant {
    pub type_id: Oid,
    pub bytes: SmallVec<[u8; 24]>,
}

/// The values that are not NULL, and whether any is. A null array counts as one NULL.
pub struct Constants {
    pub values: SmallVec<[Constant; 1]>,
    pub has_null: bool,
}

impl Expr {
    /// # Safety
    /// `node` is an expression that outlives every use of the result.
    pub(super) unsafe fn new<T>(node: *mut T) -> Self {
        Self(node.cast())
    }

    pub(super) fn raw(self) -> *mut pg_sys::Node {
        self.0
    }

    pub fn form(self) -> Form {
        // SAFETY: a node is cast to the struct that its tag names, and its children live as long.
        unsafe {
            let children = |args| list::pointers::<pg_sys::Node>(args).map(Expr);
            let binary = |operator, collation, args| {
                let mut args = children(args);
                let (left, right) = args.next().zip(args.next())?;
                Some(Binary {
                    operator,
                    collation,
                    left,
                    right,
                })
            };
            let form = match (*self.0).type_ {
                NodeTag::T_Var => {
                    let var = &*self.0.cast::<pg_sys::Var>();
                    let (range_index, number) = (var.varno as usize, var.varattno);
                    (var.varlevelsup == 0).then_some(Form::Column {
                        range_index,
                        number,
                    })
                }
                NodeTag::T_Const => Some(Form::Constant),
                NodeTag::T_RelabelType => Some(Form::Relabel(Expr::new(
                    (*self.0.cast::<pg_sys::RelabelType>()).arg,
                ))),
                NodeTag::T_FuncExpr => {
                    let call = &*self.0.cast::<pg_sys::FuncExpr>();
                    let mut args = children(call.args);
                    args.next()
                        .filter(|_| args.len() == 0)
                        .map(|argument| Form::Function {
                            function: call.funcid,
                            collation: call.inputcollid,
                            is_cast: [
                                pg_sys::CoercionForm::COERCE_EXPLICIT_CAST,
                                pg_sys::CoercionForm::COERCE_IMPLICIT_CAST,
                            ]
                            .contains(&call.funcformat),
                            argument,
                        })
                }
                NodeTag::T_CoerceViaIO => {
                    let cast = &*self.0.cast::<pg_sys::CoerceViaIO>();
                    let is_text = [pg_sys::TEXTOID, pg_sys::VARCHAROID].contains(&cast.resulttype);
                    is_text.then(|| Form::ToText(Expr::new(cast.arg)))
                }
                tag @ (NodeTag::T_OpExpr | NodeTag::T_DistinctExpr) => {
                    let call = &*self.0.cast::<pg_sys::OpExpr>();
                    let form = if tag == NodeTag::T_OpExpr {
                        Form::Operator
                    } else {
                        Form::Distinct
                    };
                    binary(call.opno, call.inputcollid, call.args).map(form)
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let call = &*self.0.cast::<pg_sys::ScalarArrayOpExpr>();
                    let any = call.useOr;
                    binary(call.opno, call.inputcollid, call.args)
                        .map(|operation| Form::Quantified { any, operation })
                }
                NodeTag::T_BoolExpr => {
                    let call = &*self.0.cast::<pg_sys::BoolExpr>();
                    match call.boolop {
                        pg_sys::BoolExprType::AND_EXPR => {
                            Some(Form::And(children(call.args).collect()))
                        }
                        pg_sys::BoolExprType::OR_EXPR => {
                            Some(Form::Or(children(call.args).collect()))
                        }
                        _ => children(call.args).next().map(Form::Not),
                    }
                }
                NodeTag::T_NullTest => {
                    let test = &*self.0.cast::<pg_sys::NullTest>();
                    (!test.argisrow).then(|| Form::IsNull {
                        argument: Expr::new(test.arg),
                        negated: test.nulltesttype == pg_sys::NullTestType::IS_NOT_NULL,
                    })
                }
                NodeTag::T_BooleanTest => {
                    use pg_sys::BoolTestType::*;
                    let test = &*self.0.cast::<pg_sys::BooleanTest>();
                    Some(Form::Is {
                        argument: Expr::new(test.arg),
                        value: match test.booltesttype {
                            IS_TRUE | IS_NOT_TRUE => Some(true),
                            IS_FALSE | IS_NOT_FALSE => Some(false),
                            _ => None,
                        },
                        negated: [IS_NOT_TRUE, IS_NOT_FALSE, IS_NOT_UNKNOWN]
                            .contains(&test.booltesttype),
                    })
                }
                _ => None,
            };
            form.unwrap_or(Form::Other)
        }
    }

    pub fn type_id(self) -> Oid {
        // SAFETY: it is an expression.
        unsafe { pg_sys::exprType(self.0) }
    }

    pub fn equals(self, other: Self) -> bool {
        // SAFETY: both are nodes.
        unsafe { pg_sys::equal(self.0.cast(), other.0.cast()) }
    }

    pub fn has_columns(self) -> bool {
        // SAFETY: it is an expression.
        unsafe { pg_sys::contain_var_clause(self.0) }
    }

    /// Whether a column's value reaches a function that is not leakproof.
    pub fn may_leak(self) -> bool {
        // SAFETY: it is an expression.
        unsafe { pg_sys::contain_leaked_vars(self.0) }
    }

    /// Whether every function that it calls, to any depth, passes `test`.
    pub fn calls_only(self, mut test: fn(Oid) -> bool) -> bool {
        unsafe extern "C-unwind" fn fails(function: Oid, test: *mut c_void) -> bool {
            // SAFETY: the context is the test, and this frame has nothing to drop.
            unsafe { guard(|| !(*test.cast::<fn(Oid) -> bool>())(function)) }
        }
        unsafe extern "C-unwind" fn walk(node: *mut pg_sys::Node, test: *mut c_void) -> bool {
            // SAFETY: the walker passes null or a node, and this frame has nothing to drop.
            unsafe {
                guard(|| {
                    // A domain's checks are not in the tree, and may call anything.
                    !node.is_null()
                        && ((*node).type_ == NodeTag::T_CoerceToDomain
                            || pg_sys::check_functions_in_node(node, Some(fails), test)
                            || pg_sys::expression_tree_walker(node, Some(walk), test))
                })
            }
        }
        // SAFETY: it is an expression. The call is guarded, since an error jumps out of `walk`.
        unsafe { !pg_sys::ffi::pg_guard_ffi_boundary(|| walk(self.0, (&raw mut test).cast())) }
    }

    /// A constant's value, or with `is_array` its elements. `None` if this is not a constant.
    pub fn constants(self, is_array: bool) -> Option<Constants> {
        // SAFETY: the tag is checked, a Const's datum is of its type, and bytes are copied at once.
        unsafe {
            let constant =
                ((*self.0).type_ == NodeTag::T_Const).then(|| &*self.0.cast::<pg_sys::Const>())?;
            let copy = |type_id, storage: Storage, datum| Constant {
                type_id,
                bytes: storage.bytes(&datum).into(),
            };
            let (type_id, datum) = (constant.consttype, constant.constvalue);
            let (values, has_null) = match (constant.constisnull, is_array) {
                (true, _) => (SmallVec::new(), true),
                (false, false) => (
                    smallvec![copy(
                        type_id,
                        Storage::new(constant.constlen, constant.constbyval),
                        datum
                    )],
                    false,
                ),
                (false, true) => {
                    let (type_id, elements) = datum::elements(datum);
                    let storage = Storage::of(type_id);
                    let values = elements
                        .iter()
                        .flatten()
                        .map(|&element| copy(type_id, storage, element));
                    (values.collect(), elements.contains(&None))
                }
            };
            Some(Constants { values, has_null })
        }
    }
}
