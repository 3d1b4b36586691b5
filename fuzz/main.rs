//! libFuzzer on the target that `TARGET` names. Without that, it writes each target's seeds into a
//! folder of its name.
//!
//! It keeps the system's allocator, since AddressSanitizer cannot see into mimalloc's blocks.
#![no_main]

use std::sync::LazyLock;
use std::{env, fs, panic, process};

use evenkeel::workbench::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let Ok(name) = env::var("TARGET") else { write_seeds() };
    TARGETS.iter().find(|target| target.name == name).expect("a target's name")
});

libfuzzer_sys::fuzz_target!(init: start(), |input: &[u8]| {
    (TARGET.run)(input);
});

fn start() {
    LazyLock::force(&TARGET);
    // libFuzzer's hook aborts at once. A target shows what it made of its input while it unwinds.
    let (abort, main) = (panic::take_hook(), std::thread::current().id());
    panic::set_hook(Box::new(move |panic| match std::thread::current().id() == main {
        true => eprintln!("{panic}\n{}", std::backtrace::Backtrace::capture()),
        false => abort(panic),
    }));
}

fn write_seeds() -> ! {
    for Target { name, seeds, .. } in TARGETS {
        fs::create_dir_all(name).expect("a folder for seeds");
        for (number, seed) in seeds().iter().enumerate() {
            fs::write(format!("{name}/seed-{number}"), seed).expect("a file for a seed");
        }
    }
    process::exit(0)
}
