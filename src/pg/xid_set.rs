//! Sets of 32-bit transaction IDs, in bounded space.

use serde::{Deserialize, Serialize};

/// Sorted ranges, both ends included, that do not touch.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(from = "Vec<Stored>")]
pub struct XidSet(Vec<[u32; 2]>);

/// Release 0.1.0 stored single IDs, in any order.
#[derive(Deserialize)]
#[serde(untagged)]
enum Stored {
    Single(u32),
    Range([u32; 2]),
}

impl From<Vec<Stored>> for XidSet {
    fn from(stored: Vec<Stored>) -> Self {
        let range = |stored| match stored {
            Stored::Single(xid) => [xid, xid],
            Stored::Range(range) => range,
        };
        let mut set = Self(stored.into_iter().map(range).collect());
        set.join_across(1);
        set
    }
}

impl XidSet {
    /// A set of `ids`. If they need more than `max_ranges`, it holds the shortest gaps too.
    pub fn covering(ids: impl IntoIterator<Item = u32>, max_ranges: usize) -> Self {
        let mut set = Self(Vec::new());
        for xid in ids {
            match set.0.last_mut() {
                Some([first, last]) if (*first..=last.saturating_add(1)).contains(&xid) => {
                    *last = xid.max(*last)
                }
                _ => set.0.push([xid, xid]),
            }
            if set.0.len() > 8 * max_ranges {
                set.shorten(max_ranges);
            }
        }
        set.shorten(max_ranges);
        set
    }

    pub fn contains(&self, xid: u32) -> bool {
        let next = self.0.partition_point(|&[_, last]| last < xid);
        self.0.get(next).is_some_and(|&[first, _]| first <= xid)
    }

    fn shorten(&mut self, max_ranges: usize) {
        self.join_across(1);
        if let Some(excess) = self.0.len().checked_sub(max_ranges + 1) {
            let mut gaps: Vec<u32> = self
                .0
                .windows(2)
                .map(|pair| pair[1][0] - pair[0][1])
                .collect();
            self.join_across(*gaps.select_nth_unstable(excess).1);
        }
    }

    /// Sorts the ranges, and joins each that starts at most `gap` after the end of the one before.
    fn join_across(&mut self, gap: u32) {
        self.0.sort_unstable();
        self.0.dedup_by(|next, kept| {
            let is_near = next[0] <= kept[1].saturating_add(gap);
            if is_near {
                kept[1] = kept[1].max(next[1]);
            }
            is_near
        });
    }
}
