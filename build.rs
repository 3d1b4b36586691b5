//! Compiles mimalloc, from the source in `libmimalloc-sys`, with size classes that are a word apart.
//!
//! Rust names the alignment of each allocation, so small ones need not be rounded up to 16 bytes
//! as by C's malloc. That saves 4 bytes a key on average, and `src/memory/allocator.rs` counts on it. The
//! crate has no feature for this, and a CFLAGS of ours would not reach every `cargo install`.

use std::path::PathBuf;

fn main() {
    let headers = std::env::var_os("DEP_MIMALLOC_INCLUDE_DIR").expect("libmimalloc-sys sets it");
    let headers = PathBuf::from(headers);
    cc::Build::new()
        .file(headers.join("../src/static.c"))
        .include(headers)
        .define("MI_MAX_ALIGN_SIZE", "8")
        // Huge pages would round each node up by several megabytes.
        .define("MI_NO_THP", "1")
        .define("MI_DEBUG", "0")
        .define("MI_BUILD_RELEASE", None)
        .define("NDEBUG", None)
        .flag_if_supported("-ftls-model=initial-exec")
        .warnings(false)
        .compile("evenkeel_mimalloc");
    println!("cargo::rerun-if-changed=build.rs");
}
