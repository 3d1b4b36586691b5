//! Compiles mimalloc, from the source in `libmimalloc-sys`, with size classes that are a word apart.
//!
//! Rust names the alignment of each allocation, so small ones need not be rounded up to 16 bytes
//! as by C's malloc. That saves 4 bytes a key on average, and `src/memory/allocator.rs` counts on it. The
//! crate has no feature for this, and a CFLAGS of ours would not reach every `cargo install`.
//!
//! It also compiles Lua, as `build/lua.rs` describes.

#[path = "build/lua.rs"]
mod lua;

use std::path::{Path, PathBuf};

fn main() {
    let headers = std::env::var_os("DEP_MIMALLOC_INCLUDE_DIR").expect("libmimalloc-sys sets it");
    let headers = PathBuf::from(headers);
    let is_crate = |folder: &&Path| folder.join("Cargo.toml").is_file();
    let mimalloc_crate = headers.ancestors().find(is_crate).expect("the headers are in a crate");
    lua::compile(&mimalloc_crate.join(".."));
    cc::Build::new()
        .file("src/memory/mimalloc.c")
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
    println!("cargo::rerun-if-changed=src/memory/mimalloc.c");
}
