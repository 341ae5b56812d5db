//! Expression trees, read as a Rust enum.

use std::ffi::c_void;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, NodeTag, Oid};
use smallvec::{SmallVec, smallvec};

use super::datum::{self, Storage};
use super::errors::guard;
use super::{Attno, list, routine};

/// A node of an analysed expression, in memory that lasts for `'m`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Expr<'m>(*mut pg_sys::Node, PhantomData<&'m pg_sys::Node>);

/// Tells one node from another for as long as both live. It leads to neither, so it may be kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct NodeId(usize);

impl NodeId {
    pub(super) fn of<T>(node: *const T) -> Self {
        Self(node.addr())
    }

    /// Differs for the nodes of one query.
    pub fn short(self) -> u32 {
        (self.0 >> 3) as u32
    }
}

/// `operator(left, right)`.
#[derive(Debug, Clone, Copy)]
pub struct Binary<'m> {
    pub operator: Oid,
    pub collation: Oid,
    pub left: Expr<'m>,
    pub right: Expr<'m>,
}

pub enum Form<'m> {
    Column {
        range_index: usize,
        number: Attno,
    },
    Constant,

    Operator(Binary<'m>),
    Distinct(Binary<'m>),
    /// `left operator ANY (right)`, or `ALL`.
    Quantified {
        any: bool,
        operation: Binary<'m>,
    },
    And(Vec<Expr<'m>>),
    Or(Vec<Expr<'m>>),
    Not(Expr<'m>),
    /// `argument IS [NOT] NULL`.
    IsNull {
        argument: Expr<'m>,
        negated: bool,
    },
    /// `argument IS [NOT] TRUE`, `FALSE` or, for `None`, `UNKNOWN`.
    Is {
        argument: Expr<'m>,
        value: Option<bool>,
        negated: bool,
    },
    Other,
}

/// A value that is not known until the plan runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Parameter {
    /// `$1`, or a variable of PL/pgSQL.
    External,
    /// A column of an outer query, or a subquery's result, by its number.
    Executor(i32),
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

impl<'m> Expr<'m> {
    /// # Safety
    /// `node` is an expression that lasts for `'m`.
    pub(super) unsafe fn new<T>(node: *mut T) -> Self {
        Self(node.cast(), PhantomData)
    }

    pub(super) fn raw(self) -> *mut pg_sys::Node {
        self.0
    }

    pub fn form(self) -> Form<'m> {
        // SAFETY: a node is cast to the struct that its tag names, and its children live as long.
        unsafe {
            let children = |args| list::pointers::<pg_sys::Node>(args).map(|node| Self::new(node));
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

    /// The expressions directly inside it.
    pub fn children(self) -> SmallVec<[Self; 2]> {
        unsafe extern "C-unwind" fn collect(
            node: *mut pg_sys::Node,
            children: *mut c_void,
        ) -> bool {
            // SAFETY: the walker passes nodes, and the context is the vector below.
            unsafe {
                match node.as_ref().map(|node| node.type_) {
                    None => {}
                    Some(NodeTag::T_List) => {
                        list::pointers(node.cast()).for_each(|item| _ = collect(item, children))
                    }
                    Some(_) => (*children.cast::<SmallVec<[Expr; 2]>>()).push(Expr::new(node)),
                }
            }
            false
        }
        let mut children = SmallVec::<[Self; 2]>::new();
        // SAFETY: the node is an expression, and the callback raises no error.
        unsafe {
            pg_sys::expression_tree_walker(self.0, Some(collect), (&raw mut children).cast())
        };
        children
    }

    pub(super) fn tag(self) -> NodeTag {
        // SAFETY: every node starts with its tag.
        unsafe { (*self.0).type_ }
    }

    /// Without the casts that only change its type's name or collation.
    pub fn unlabelled(self) -> Self {
        match self.tag() {
            NodeTag::T_RelabelType => {
                // SAFETY: the tag names the struct.

                unsafe { Self::new((*self.0.cast::<pg_sys::RelabelType>()).arg) }.unlabelled()
            }
            _ => self,
        }
    }

    /// Its place in the range table and its number, if it is a column of this query level.
    pub fn column(self) -> Option<(usize, Attno)> {
        match Some(self.unlabelled())
            .filter(|expr| expr.tag() == NodeTag::T_Var)?
            .form()
        {
            Form::Column {
                range_index,
                number,
            } => Some((range_index, number)),
            _ => None,
        }
    }

    /// The function that it calls, by name or as an operator, on its children.
    pub fn function(self) -> Option<Oid> {
        // SAFETY: the tag names the struct.
        unsafe {
            match self.tag() {
                NodeTag::T_FuncExpr => Some((*self.0.cast::<pg_sys::FuncExpr>()).funcid),
                NodeTag::T_OpExpr => {
                    Some(pg_sys::get_opcode((*self.0.cast::<pg_sys::OpExpr>()).opno))
                }
                _ => None,
            }
        }
    }

    /// For `NULLIF`, the equality that it tests.
    pub fn null_if_operator(self) -> Option<Oid> {
        // SAFETY: the tag is checked, and this node's struct is an operator's.
        (self.tag() == NodeTag::T_NullIfExpr)
            .then(|| unsafe { (*self.0.cast::<pg_sys::OpExpr>()).opno })
    }

    /// As in `(a, b) > (1, 2)`.
    pub fn is_row_comparison(self) -> bool {
        self.tag() == NodeTag::T_RowCompareExpr
    }

    pub fn is_conditional(self) -> bool {
        matches!(self.tag(), NodeTag::T_CaseExpr | NodeTag::T_NullIfExpr)
    }

    /// Whether its children are subscripts, and then what they are taken of.
    pub fn is_subscripting(self) -> bool {
        self.tag() == NodeTag::T_SubscriptingRef
    }

    /// Whether it casts its child by way of its text form.
    pub fn is_cast_through_text(self) -> bool {
        self.tag() == NodeTag::T_CoerceViaIO
    }

    pub fn parameter(self) -> Option<Parameter> {
        // SAFETY: the tag names the struct.
        let parameter = (self.tag() == NodeTag::T_Param)
            .then(|| unsafe { &*self.0.cast::<pg_sys::Param>() })?;
        Some(match parameter.paramkind {
            pg_sys::ParamKind::PARAM_EXTERN => Parameter::External,
            _ => Parameter::Executor(parameter.paramid),
        })
    }

    /// Whether it, or any expression inside it, passes `test`.
    pub fn any(self, test: &mut impl FnMut(Self) -> bool) -> bool {
        super::interrupts::check_stack_depth();
        test(self) || self.children().into_iter().any(|child| child.any(test))
    }

    /// Whether this node needs nothing but its children's values to be computed.
    pub fn is_self_contained(self) -> bool {
        use NodeTag::*;
        matches!(
            self.tag(),
            T_Const
                | T_FuncExpr
                | T_OpExpr
                | T_DistinctExpr
                | T_NullIfExpr
                | T_ScalarArrayOpExpr
                | T_BoolExpr
                | T_RelabelType
                | T_CoerceViaIO
                | T_ArrayCoerceExpr
                | T_CaseExpr
                | T_CaseTestExpr
                | T_ArrayExpr
                | T_CoalesceExpr
                | T_NullTest
                | T_BooleanTest
                | T_SQLValueFunction
                | T_SubscriptingRef
        )
    }

    /// Whether it is a value from below an outer join, or an aggregate's.
    pub fn is_placeholder(self) -> bool {
        matches!(
            self.tag(),
            NodeTag::T_PlaceHolderVar
                | NodeTag::T_Aggref
                | NodeTag::T_WindowFunc
                | NodeTag::T_GroupingFunc
        )
    }

    pub fn collation(self) -> Oid {
        // SAFETY: the node is an expression.
        unsafe { pg_sys::exprCollation(self.0) }
    }

    /// Whether it gives the same result for the same row, always.
    pub fn is_immutable(self) -> bool {
        // SAFETY: the node is an expression.
        unsafe { !pg_sys::contain_mutable_functions(self.0) }
    }

    pub fn is_volatile(self) -> bool {
        // SAFETY: the node is an expression.
        unsafe { pg_sys::contain_volatile_functions(self.0) }
    }

    /// The columns that it reads, each once.
    pub fn columns(self) -> Vec<Self> {
        let mut columns: Vec<Self> = Vec::new();
        self.any(&mut |expr| {
            if expr.tag() == NodeTag::T_Var && !columns.iter().any(|known| known.equals(expr)) {
                columns.push(expr);
            }
            false
        });
        columns
    }

    pub fn type_id(self) -> Oid {
        // SAFETY: it is an expression.
        unsafe { pg_sys::exprType(self.0) }
    }

    pub fn equals(self, other: Expr) -> bool {
        // SAFETY: both are nodes.
        self.0 == other.0 || unsafe { pg_sys::equal(self.0.cast(), other.0.cast()) }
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

    /// Whether every function that it calls, to any depth, is written in C.
    pub fn calls_only_compiled(self) -> bool {
        unsafe extern "C-unwind" fn is_interpreted(function: Oid, _: *mut c_void) -> bool {
            // SAFETY: this frame has nothing to drop.
            unsafe { guard(|| !routine::is_compiled(function)) }
        }
        // SAFETY: each part is an expression, and the callback needs no context.
        !self.any(&mut |part| unsafe {
            pg_sys::check_functions_in_node(part.0, Some(is_interpreted), std::ptr::null_mut())
        })
    }

    pub fn id(self) -> NodeId {
        NodeId::of(self.0)
    }

    /// Whether it holds `$1` or a variable of PL/pgSQL.
    pub fn has_external_parameter(self) -> bool {
        self.any(&mut |part| part.parameter() == Some(Parameter::External))
    }

    /// Whether it is a subquery that is planned apart.
    pub fn is_subplan(self) -> bool {
        matches!(
            self.tag(),
            NodeTag::T_SubPlan | NodeTag::T_AlternativeSubPlan | NodeTag::T_SubLink
        )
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
