// mimalloc, adapted so that any thread can fill the gaps in the pages that others have left, and
// so that long-lived pages shrink.
//
// It relies on mimalloc's insides, which is one reason why Cargo.toml pins the version.

// A thread takes a full page back when it frees a block of it, and no other thread can then allocate
// there. This limits how many pages of each size class it keeps that way.
#define MI_DEFAULT_PAGE_MAX_RECLAIM 4

#define _DEFAULT_SOURCE
#include "mimalloc.h"
#include "mimalloc/internal.h"

// A page that no thread has is used again once more than a 32nd of it is free. With mimalloc's own
// eighth, that much of the heap could lie idle. src/memory/allocator.rs knows the fraction.
#define mi_page_is_mostly_used(page) ((page)->reserved - (page)->used <= (page)->reserved / 32)

#include "../src/static.c"

// Returns to the system the part of a page that lies beyond its last block in use. mimalloc itself
// returns only whole pages, so a page that lives long stays as large as it ever was. The calling
// thread must own the page. Blocks that other threads free meanwhile count as in use.
static bool trim_page(mi_theap_t* theap, mi_page_queue_t* queue, mi_page_t* page, void* a, void* b) {
  bool is_free[MI_SMALL_PAGE_SIZE / sizeof(void*)];
  uint8_t* start = mi_page_start(page);
  size_t block_size = mi_page_block_size(page);
  _mi_page_free_collect(page, true);
  if (page->used == 0 || mi_page_is_full(page) || page->capacity > sizeof(is_free)) {
    return true;
  }

  memset(is_free, false, page->capacity);
  for (mi_block_t* block = page->free; block != NULL; block = mi_block_next(page, block)) {
    is_free[((uint8_t*)block - start) / block_size] = true;
  }
  while (is_free[page->capacity - 1]) {
    page->capacity--;
  }

  // The new list has the lowest block first, so that the end of the page tends to stay free.
  page->free = NULL;
  page->free_is_zero = false;
  for (size_t index = page->capacity; index-- > 0;) {
    if (is_free[index]) {
      mi_block_t* block = (mi_block_t*)(start + index * block_size);
      mi_block_set_next(page, block, page->free);
      page->free = block;
    }
  }

  size_t alignment = _mi_os_page_size();
  uintptr_t from = _mi_align_up((uintptr_t)start + page->capacity * block_size, alignment);
  uintptr_t to = _mi_align_down((uintptr_t)start + page->reserved * block_size, alignment);
  if (from < to) {
    madvise((void*)from, to - from, MADV_DONTNEED);
  }
  return true;
}

// Frees the calling thread's empty pages, and leaves the others to any thread that needs one.
void evenkeel_release_pages(bool should_trim) {
  mi_theap_t* theap = mi_theap_get_default();
  if (should_trim) {
    mi_theap_visit_pages(theap, &trim_page, false, NULL, NULL);
  }
  _mi_theap_collect_abandon(theap);
}

// Keeps the calling thread from taking a page back when it frees a block.
void evenkeel_never_reclaim_on_free(void) {
  mi_theap_get_default()->allow_page_reclaim = false;
}

// Puts off the purging of freed memory by a day, so that only a forced collection does it.
void evenkeel_purge_only_on_request(void) {
  mi_option_set(mi_option_purge_delay, 24 * 60 * 60 * 1000);
}
