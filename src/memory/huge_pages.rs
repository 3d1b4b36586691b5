//! Joins the full stretches of a large heap into huge pages.
//!
//! With many keys, a lookup also misses in the processor's table of pages. Asking the system for
//! huge pages beforehand would round the heap up, whereas a stretch that is all resident costs nothing.
#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;
use std::{fs, ptr, thread};

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// From Linux 6.1 on.
const MADV_COLLAPSE: libc::c_int = 25;
/// Smaller mappings are stacks and the like.
const LEAST_ARENA_BYTES: usize = 32 << 20;
/// How many times as long as it worked it then rests. A stretch is locked while it is copied.
const REST: u32 = 3;

static HAS_COLLAPSED: AtomicBool = AtomicBool::new(false);

/// Returns whether any of the heap has been collapsed.
pub fn are_in_use() -> bool {
    HAS_COLLAPSED.load(Relaxed)
}

/// Collapses each full stretch of the heap into a huge page, for as long as `goes_on` says. It does
/// nothing if the system has no huge pages of that size, or they are turned off.
pub fn collapse(mut goes_on: impl FnMut() -> bool) {
    let read = |name| fs::read_to_string(format!("/sys/kernel/mm/transparent_hugepage/{name}"));
    if !read("enabled").is_ok_and(|choice| !choice.contains("[never]"))
        || !read("hpage_pmd_size").is_ok_and(|size| size.trim().parse() == Ok(HUGE_PAGE_BYTES))
    {
        return;
    }
    let maps = fs::read_to_string("/proc/self/maps").unwrap_or_default();
    for start in maps.lines().filter_map(arena).flat_map(stretches).take_while(|_| goes_on()) {
        let stretch = ptr::without_provenance_mut(start);
        let started = Instant::now();
        if is_resident(stretch) {
            // SAFETY: it changes no contents, and fails if the stretch is no longer mapped.
            let outcome = unsafe { libc::madvise(stretch, HUGE_PAGE_BYTES, MADV_COLLAPSE) };
            HAS_COLLAPSED.fetch_or(outcome == 0, Relaxed);
            thread::sleep(REST * started.elapsed());
        }
    }
}

/// From a line of `/proc/self/maps`.
fn arena(line: &str) -> Option<Range<usize>> {
    let [range, "rw-p", _, _, "0", ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    let (start, end) = range.split_once('-')?;
    let range = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
    (range.len() >= LEAST_ARENA_BYTES).then_some(range)
}

fn stretches(arena: Range<usize>) -> impl Iterator<Item = usize> {
    let last = arena.end - HUGE_PAGE_BYTES;
    (arena.start.next_multiple_of(HUGE_PAGE_BYTES)..=last).step_by(HUGE_PAGE_BYTES)
}

fn is_resident(stretch: *mut libc::c_void) -> bool {
    let mut pages = vec![0u8; HUGE_PAGE_BYTES.div_ceil(rustix::param::page_size())];
    // SAFETY: it writes one byte for each page of the stretch, and does not touch the stretch.
    let outcome = unsafe { libc::mincore(stretch, HUGE_PAGE_BYTES, pages.as_mut_ptr().cast()) };
    outcome == 0 && pages.iter().all(|page| page & 1 == 1)
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn only_whole_stretches_of_large_anonymous_mappings_are_looked_at() {
        let count = |line| arena(line).map(|it| stretches(it).count());
        assert_eq!(count("200000-2200000 rw-p 00000000 00:00 0"), Some(16));
        assert_eq!(count("201000-2201000 rw-p 00000000 00:00 0    [anon:mimalloc]"), Some(15));
        assert_eq!(count("200000-a00000 rw-p 00000000 00:00 0"), None);
        assert_eq!(count("200000-2200000 ---p 00000000 00:00 0"), None);
        assert_eq!(count("200000-2200000 rw-p 00000000 fe:00 77    /a file"), None);
    }

    #[test]
    fn a_stretch_with_a_hole_is_not_resident() {
        let mut bytes = vec![1u8; 2 * HUGE_PAGE_BYTES];
        let offset = bytes.as_ptr().align_offset(HUGE_PAGE_BYTES);
        let stretch = std::hint::black_box(bytes[offset..].as_mut_ptr().cast());
        assert!(is_resident(stretch));
        // SAFETY: the page lies within `bytes`, which may as well hold zeros.
        unsafe { libc::madvise(stretch, rustix::param::page_size(), libc::MADV_DONTNEED) };
        assert!(!is_resident(stretch));
    }
}
