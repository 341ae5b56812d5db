//! The column that stands for a row's place on disk, which a model does not hold.

use std::rc::{Rc, Weak};

use rustc_hash::FxHashMap;

use super::recent;
use crate::cache::Binding;
use crate::columns::ModelledAttribute;
use crate::pg::local::backend_local;
use crate::pg::{Oid, statistics};

/// The least correlation with that place, for a column of many values and for one of few. The ties
/// of a column with few values raise its correlation.
const MIN_CORRELATION: f64 = 0.85;
const MIN_CORRELATION_OF_FEW: f64 = 0.9999;
const FEW_VALUES: f64 = 16.0;

#[derive(Debug, Clone, Copy)]
pub struct PageOrder {
    pub column: usize,
    pub is_descending: bool,
}

/// With the binding that it is for, and the count of ANALYZEs then.
type Known = (Weak<Binding>, u64, Option<PageOrder>);

backend_local! {
    static KNOWN: FxHashMap<Oid, Known>
}

pub fn page_order(binding: &Rc<Binding>) -> Option<PageOrder> {
    let analyzes = recent::analyzes();
    let is_current =
        |known: &&Known| std::ptr::eq(known.0.as_ptr(), Rc::as_ptr(binding)) && known.1 == analyzes;
    if let Some(order) =
        KNOWN.with_borrow(|all| Some(all.get(&binding.relation).filter(is_current)?.2))
    {
        return order;
    }
    let order = find(binding);
    KNOWN.with_borrow_mut(|all| {
        if all.len() == all.capacity() {
            all.retain(|_, known| known.0.strong_count() > 0);
        }
        all.insert(binding.relation, (Rc::downgrade(binding), analyzes, order));
    });
    order
}

fn find(binding: &Binding) -> Option<PageOrder> {
    let candidate = |(column, modelled): (usize, &ModelledAttribute)| {
        let dictionary = &binding.loaded.model().columns()[column];
        let correlation = statistics::correlation(
            binding.relation,
            &modelled.attribute.counterpart(binding.relation)?,
        )?;
        let commonest = (0..dictionary.bins())
            .map(|bin| dictionary.rows_in_bin(bin))
            .max()?;
        let is_fine = dictionary.distinct() > FEW_VALUES && commonest < dictionary.rows() / 4;
        let least = if is_fine {
            MIN_CORRELATION
        } else {
            MIN_CORRELATION_OF_FEW
        };
        let merit = correlation.abs() - commonest as f64 / dictionary.rows().max(1) as f64;
        (correlation.abs() >= least && commonest < dictionary.rows()).then_some((
            merit,
            PageOrder {
                column,
                is_descending: correlation < 0.0,
            },
        ))
    };
    let best = binding
        .loaded
        .attributes()
        .filter_map(candidate)
        .max_by(|a, b| a.0.total_cmp(&b.0));
    best.map(|(_, order)| order)
}
