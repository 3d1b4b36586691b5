//! All that a node keeps of scripts.

use std::sync::Once;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::RwLock;

use super::budget::MemoryBudget;
use super::cache::ScriptCache;
use super::catalog::Catalog;
use super::interpreter::{Interpreter, Interpreters};
use super::running::Running;
use crate::resp::Info;

/// A node's cached scripts, its libraries of functions, and the scripts that are running for long.
pub struct Scripts {
    pub cache: ScriptCache,
    pub catalog: RwLock<Catalog>,
    pub running: Running,
    pub memory_budget: MemoryBudget,
    interpreters: Interpreters,
    set_repl_warning: Once,
}

impl Scripts {
    pub fn new(workers: usize) -> Scripts {
        Scripts {
            cache: ScriptCache::default(),
            catalog: RwLock::default(),
            running: Running::default(),
            memory_budget: MemoryBudget::default(),
            interpreters: Interpreters::new(workers),
            set_repl_warning: Once::new(),
        }
    }

    /// Runs `work` with the interpreter of `worker`, which is made if need be.
    pub fn with_interpreter<R>(
        &self,
        worker: usize,
        work: impl FnOnce(&mut Interpreter) -> R,
    ) -> R {
        self.interpreters.with(worker, self.cache.generation(), work)
    }

    /// Removes all cached scripts, and frees their memory in the background.
    pub fn flush_cache(&self) {
        self.cache.flush();
        self.interpreters.clear();
    }

    /// Logs that `redis.set_repl` has no effect, the first time that a script on this node uses it.
    pub fn warn_of_set_repl(&self) {
        self.set_repl_warning.call_once(|| {
            tracing::warn!(
                "A script called redis.set_repl, which has no effect: every write is replicated"
            );
        });
    }

    /// Returns the bytes of all libraries' source.
    pub fn library_source_bytes(&self) -> usize {
        self.catalog.read().libraries().map(|library| library.source.len()).sum()
    }

    /// Returns the bytes of all scripts' and libraries' source, which a slot move carries.
    pub fn source_bytes(&self) -> usize {
        self.cache.source_bytes() + self.library_source_bytes()
    }

    /// Writes its part of INFO's section Stats.
    pub fn write_stats_info(&self, info: &mut Info) {
        info.field("evicted_scripts", self.cache.evictions.load(Relaxed));
    }

    /// Sets the counters of INFO to zero.
    pub fn reset_counts(&self) {
        self.cache.evictions.store(0, Relaxed);
    }

    /// Writes its part of INFO's section Memory.
    pub fn write_memory_info(&self, info: &mut Info) {
        let script_bytes = self.cache.source_bytes();
        let library_bytes = self.library_source_bytes();
        let catalog = self.catalog.read();
        let eval_vms = self.interpreters.memory_bytes();
        let function_vms: usize = catalog.libraries().map(|it| it.interpreter_bytes()).sum();
        info.size("used_memory_lua", eval_vms as u64);
        info.field("used_memory_vm_eval", eval_vms);
        info.field("used_memory_scripts_eval", script_bytes);
        info.field("number_of_cached_scripts", self.cache.count());
        info.field("number_of_functions", catalog.function_count());
        info.field("number_of_libraries", catalog.libraries().len());
        info.field("used_memory_vm_functions", function_vms);
        info.size("used_memory_vm_total", (eval_vms + function_vms) as u64);
        info.field("used_memory_functions", library_bytes);
        info.size("used_memory_scripts", (script_bytes + library_bytes) as u64);
    }
}
