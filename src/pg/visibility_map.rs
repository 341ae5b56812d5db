//! Which of a heap's pages have been written since VACUUM last found all their rows visible.

use pgrx::pg_sys;

use super::relation::Relation;

/// The map has two bits for each page, of which the lower says that it is all visible.
const PAGES_PER_WORD: u32 = 32;
const ALL_VISIBLE: u64 = 0x5555_5555_5555_5555;
const WORDS: usize = (pg_sys::BLCKSZ as usize - size_of::<pg_sys::PageHeaderData>()) / 8;

/// The heap's pages that one page of the map covers.
pub const PAGES_PER_MAP: u32 = PAGES_PER_WORD * WORDS as u32;

/// Gives `visit` the first page of each word, and the word's bits for the pages that are written. Pages
/// from `end` on have none. It stops once `visit` returns false.
fn for_each_word(heap: &Relation, end: u32, mut visit: impl FnMut(u32, u64) -> bool) {
    assert!(heap.is_heap());
    let mut words = [0_u64; WORDS];
    for first in (0..end).step_by(PAGES_PER_MAP as usize) {
        let mut buffer = pg_sys::InvalidBuffer as pg_sys::Buffer;
        // SAFETY: this pins the map's page, if there is one, whose words follow its header. Like
        // core, it reads them with no lock, so a bit may be out of date.
        unsafe {
            pg_sys::visibilitymap_get_status(heap.raw(), first, &mut buffer);
            if buffer == pg_sys::InvalidBuffer as pg_sys::Buffer {
                words.fill(0);
            } else {
                let page = pg_sys::BufferGetPage(buffer);
                let map = page.byte_add(size_of::<pg_sys::PageHeaderData>());
                std::ptr::copy_nonoverlapping(map.cast(), words.as_mut_ptr(), WORDS);
                pg_sys::ReleaseBuffer(buffer);
            }
        }
        for (page, word) in (first..end).step_by(PAGES_PER_WORD as usize).zip(&words) {
            let before_end = u64::MAX >> (2 * PAGES_PER_WORD.saturating_sub(end - page));
            if !visit(page, !word & ALL_VISIBLE & before_end) {
                return;
            }
        }
    }
}

/// How many of the pages before `end` are written.
pub fn count_written(heap: &Relation, end: u32) -> u32 {
    let mut count = 0;
    for_each_word(heap, end, |_, written| {
        count += written.count_ones();
        true
    });
    count
}

/// Those of them that pass `is_wanted`. `None` if they are more than `most`.
pub fn written(
    heap: &Relation,
    end: u32,
    is_wanted: impl Fn(u32) -> bool,
    most: usize,
) -> Option<Vec<u32>> {
    let mut pages = Vec::new();
    for_each_word(heap, end, |first, mut written| {
        while written != 0 {
            pages
                .extend(Some(first + written.trailing_zeros() / 2).filter(|&page| is_wanted(page)));
            written &= written - 1;
        }
        pages.len() <= most
    });
    (pages.len() <= most).then_some(pages)
}
