//! All that a node keeps of scripts.

use std::sync::Once;

use parking_lot::RwLock;

use super::cache::ScriptCache;
use super::catalog::Catalog;
use super::running::Running;
use crate::resp::Info;

/// A node's cached scripts, its libraries of functions, and the scripts that are running for long.
pub struct Scripts {
    pub cache: ScriptCache,
    pub catalog: RwLock<Catalog>,
    pub running: Running,
    set_repl_warning: Once,
}

impl Scripts {
    pub fn new(workers: usize) -> Scripts {
        Scripts {
            cache: ScriptCache::new(workers),
            catalog: RwLock::default(),
            running: Running::default(),
            set_repl_warning: Once::new(),
        }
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

    /// Writes its part of INFO's section Memory.
    pub fn write_memory_info(&self, info: &mut Info) {
        let script_bytes = self.cache.source_bytes();
        let library_bytes = self.library_source_bytes();
        let catalog = self.catalog.read();
        let eval_vms = self.cache.interpreter_bytes();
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
