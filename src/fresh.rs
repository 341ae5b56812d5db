//! A table as a plan should see it: its stored model, and one more segment for the rows that came since.
//!
//! The first connection that needs that segment reads the rows, and leaves it in a file for the others.
//! One that holds rows which are not committed never leaves its transaction.

use std::rc::{Rc, Weak};
use std::time::Duration;

use code_estimate::Drift;
use rustc_hash::FxHashMap;

use crate::cache::{Binding, Bytes, Segment};
use crate::catalog::shared_file::new_rows_suffix;
use crate::drift::{self, NewRows, Standing, Verdict};
use crate::pg::local::backend_local;
use crate::pg::relation::{Lock, Relation};
use crate::pg::subtransaction::{self, Failure};
use crate::pg::time_limit::TimeAllowance;
use crate::pg::{Oid, transaction};
use crate::training::listing;

/// Reading takes some milliseconds, unless the rows hold large documents.
const MAX_TIME: Duration = Duration::from_millis(250);
/// In microseconds. If it took too long, nobody tries again for this long.
const REST: i64 = 60_000_000;

#[derive(Clone)]
pub struct Fresh {
    /// From all the segments together.
    pub drift: Rc<Drift>,
    pub new_rows: Option<Rc<Segment>>,
}

/// A model of some new rows, or with none, a sign that reading them took too long. In its file the label
/// comes last.
#[derive(Clone)]
struct Listing {
    label: Label,
    segment: Option<Rc<Segment>>,
}

#[derive(Clone, Copy)]
struct Label {
    digest: u64,
    made_at: i64,
}

#[derive(Clone)]
struct Remembered {
    owner: Weak<Binding>,
    verdict: Rc<Verdict>,
    listing: Option<Listing>,
    fresh: Fresh,
}

backend_local! {
    static REMEMBERED: FxHashMap<Oid, Remembered>
}

/// For a table that the planner takes to have `pages`. `None` if it could not be read.
pub fn of_binding(binding: &Rc<Binding>, pages: u32) -> Option<Fresh> {
    let Standing { verdict, grown } = drift::of_binding(binding, pages)?;
    let is_usable = |last: &&Remembered| {
        std::ptr::eq(last.owner.as_ptr(), Rc::as_ptr(binding))
            && (last.fresh.new_rows.as_ref()).is_none_or(|segment| segment.bytes().is_intact())
    };
    let last = REMEMBERED.with_borrow(|all| all.get(&binding.relation).filter(is_usable).cloned());
    let mut fresh = match last {
        Some(last) if Rc::ptr_eq(&last.verdict, &verdict) => last.fresh,
        last => update(binding, verdict, last),
    };
    if grown > 0.0 {
        fresh.drift = Rc::new(fresh.drift.grown_by(grown));
    }
    Some(fresh)
}

fn update(binding: &Rc<Binding>, verdict: Rc<Verdict>, last: Option<Remembered>) -> Fresh {
    let judgement = &verdict.judgement;
    let growth =
        (binding.member).and_then(|member| judgement.growth_for_plans(&binding.loaded, member));
    let own = last.filter(|last| !last.verdict.has_own_rows() || verdict.has_own_rows());
    let listing = growth.and_then(|growth| {
        find_listing(
            binding,
            &verdict,
            &growth.new_rows,
            own.and_then(|own| own.listing),
        )
    });
    let new_rows = listing.as_ref().and_then(|listing| listing.segment.clone());
    let mut drift = judgement.drift.clone();
    if let Some((growth, segment)) = growth.zip(new_rows.as_ref()) {
        drift = growth.remaining.clone();
        drift.rows =
            (drift.rows + segment.model().table_rows() as f64 - growth.new_rows.count).max(0.0);
    }
    let fresh = Fresh {
        drift: Rc::new(drift),
        new_rows,
    };
    let remembered = Remembered {
        owner: Rc::downgrade(binding),
        verdict,
        listing,
        fresh: fresh.clone(),
    };
    REMEMBERED.with_borrow_mut(|all| {
        // An entry may hold a file's mapping, so those of replaced models go at once.
        if remembered.listing.is_some() || all.len() == all.capacity() {
            all.retain(|_, remembered| remembered.owner.strong_count() > 0);
        }
        all.insert(binding.relation, remembered);
    });
    fresh
}

/// This connection's `own`, another's, or a new one.
fn find_listing(
    binding: &Binding,
    verdict: &Verdict,
    new_rows: &NewRows,
    own: Option<Listing>,
) -> Option<Listing> {
    let suits = |listing: &Listing| listing.suits(verdict, new_rows);
    if let Some(own) = own.filter(suits) {
        return Some(own);
    }
    let (loaded, member) = (&binding.loaded, binding.member?);
    let file = loaded.companion(&new_rows_suffix(binding.relation));
    let file = file.filter(|_| !verdict.has_own_rows());
    let open = |bytes| Listing::open(bytes, listing::unlisted_columns(loaded));
    let shared = file
        .as_ref()
        .and_then(|file| open(Bytes::Shared(file.map()?)));
    if let Some(shared) = shared.filter(suits) {
        return Some(shared);
    }
    let label = Label {
        digest: new_rows.digest,
        made_at: transaction::now(),
    };
    let table = Relation::peek(binding.relation, Lock::Read)?;
    let list = || listing::list_new_rows(loaded, member, &table, new_rows, verdict.has_own_rows());
    let mut bytes = match subtransaction::attempt_within(&TimeAllowance::new(MAX_TIME), list) {
        Ok(bytes) => bytes?,
        Err(Failure::OutOfTime) => Vec::new(),
        Err(Failure::Error(_) | Failure::Parallel) => return None,
    };
    bytes.extend(label.digest.to_le_bytes());
    bytes.extend(label.made_at.to_le_bytes());
    let published = file.and_then(|file| file.publish(&bytes));
    open(published.map_or(Bytes::Private(bytes), Bytes::Shared))
}

impl Listing {
    fn open(bytes: Bytes, lacks: Vec<usize>) -> Option<Self> {
        let (rest, made_at) = bytes.get().split_last_chunk()?;
        let (model, digest) = rest.split_last_chunk()?;
        let label = Label {
            digest: u64::from_le_bytes(*digest),
            made_at: i64::from_le_bytes(*made_at),
        };
        let length = model.len();
        if length == 0 {
            return Some(Self {
                label,
                segment: None,
            });
        }
        let mut segment = Segment::reopen(Rc::new(bytes), 0..length).ok()?;
        segment.lacks = lacks;
        Some(Self {
            label,
            segment: Some(Rc::new(segment)),
        })
    }

    fn suits(&self, verdict: &Verdict, new_rows: &NewRows) -> bool {
        let Label { digest, made_at } = self.label;
        if self.segment.is_none() {
            return transaction::now() - made_at < REST;
        }
        // During another's long load, a verdict lasts a second, and its sample of pages keeps shifting.
        let is_shifting = verdict.judgement.drift.is_provisional
            && !verdict.has_own_rows()
            && new_rows.share_to_read() < 1.0;
        digest == new_rows.digest
            || made_at >= verdict.at - i64::from(is_shifting) * drift::VALID_FOR
    }
}
