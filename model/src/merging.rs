//! Which segments an append reads again, to merge them with the new rows.
//!
//! Each segment costs planning time, so there are few. Once they are used up, an append replaces the
//! last. That gets dearer as the last grows. When those replacements have together read as many rows as
//! the segment before has, that one is merged too, and so in the end is the trained one.

/// Beside the trained one.
const MAX_APPENDED: usize = 2;
/// Training leaves one part in so many of `max_size` free for them, unless that is tiny.
const RESERVED_PART: usize = 8;
const LEAST_SIZE_WITH_RESERVE: usize = 1 << 20;
/// A segment that is not the last leaves one part in so many of the room to those after it.
const PART_FOR_LATER: usize = 4;
/// It is not made with fewer bytes for each row than one part in so many of the trained one's.
const LEAST_DENSITY: f64 = 4.0;

/// A segment that is there.
#[derive(Debug, Clone, Copy)]
pub struct Present {
    pub rows: f64,
    pub bytes: usize,
    /// The rows that were read for it, and for the segments that it replaced in its place.
    pub effort: f64,
    pub can_be_read_again: bool,
}

pub struct Limits {
    /// For all segments together, and for any one.
    pub max_bytes: usize,
    pub least_bytes: usize,
}

#[derive(Debug, PartialEq)]
pub struct Placement {
    /// The new segment's position. It replaces the one that is there, and all later ones.
    pub position: usize,
    pub max_bytes: usize,
    pub effort: f64,
}

/// What training may use of `max_bytes`.
pub fn bytes_for_training(max_bytes: usize) -> usize {
    if max_bytes < LEAST_SIZE_WITH_RESERVE {
        max_bytes
    } else {
        max_bytes - max_bytes / RESERVED_PART
    }
}

/// `segments` start with the trained one. `None` if that must be merged too, by a new training.
pub fn place(segments: &[Present], new_rows: f64, limits: &Limits) -> Option<Placement> {
    let trained = segments[0];
    for position in (1..=segments.len().min(MAX_APPENDED)).rev() {
        let (kept, replaced) = segments.split_at(position);
        if !replaced.iter().all(|segment| segment.can_be_read_again) {
            return None;
        }
        let earlier_effort = replaced.first().map(|segment| segment.effort);
        if earlier_effort.is_some_and(|effort| effort >= kept[position - 1].rows) {
            continue;
        }
        let rows = new_rows + replaced.iter().map(|segment| segment.rows).sum::<f64>();
        let share = rows / trained.rows.max(1.0);
        let mut room =
            (limits.max_bytes).saturating_sub(kept.iter().map(|segment| segment.bytes).sum());
        if position < MAX_APPENDED {
            room -= room / PART_FOR_LATER;
        }
        let bytes_for =
            |share: f64| ((share * trained.bytes as f64) as usize).max(limits.least_bytes);
        if room >= bytes_for(share / LEAST_DENSITY) {
            return Some(Placement {
                position,
                // Few rows have nearly as many values as many do, so they need more than their share.
                max_bytes: bytes_for(share.sqrt().max(share)).min(room),
                effort: earlier_effort.unwrap_or(0.0) + rows,
            });
        }
    }
    None
}
