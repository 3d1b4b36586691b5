//! The interpreters that run EVAL's scripts.
//!
//! The sources are shared. Each worker has its own interpreter, which compiles a script when it
//! first meets it, so a call touches no memory that another core writes.

use std::sync::Arc;

use ahash::AHashMap;
use parking_lot::Mutex;

use super::cache::{Digest, Origin, Script, ScriptCache};
use super::engine::{Engine, Invocation};
use super::header::Needs;
use super::registry;
use super::vm::Value;
use crate::resp::ScriptKind;

/// Each worker's interpreter.
pub(super) struct Interpreters(Box<[IdleInterpreter]>);

/// A worker's interpreter, which is taken out while it runs a script. If that takes long, the
/// worker's next script gets a new interpreter.
#[derive(Default)]
#[repr(align(64))]
struct IdleInterpreter(Mutex<Option<Box<Interpreter>>>);

/// One worker's Lua engine for EVAL, with the scripts that it has compiled.
pub struct Interpreter {
    engine: Engine,
    /// The cache's generation. An interpreter from before the last flush is dropped.
    generation: u64,
    /// The compiled scripts, each with the key of its function in Lua's registry.
    compiled: AHashMap<Digest, (Arc<Script>, i32)>,
    /// Those of them that the cache may evict.
    evictable: Vec<Arc<Script>>,
    /// The registry keys that evicted scripts have left.
    free_keys: Vec<i32>,
}

/// A script that is ready to run in an interpreter.
pub struct CompiledScript<'a> {
    engine: &'a mut Engine,
    registry_key: i32,
    digest: &'a Digest,
}

impl Interpreters {
    pub fn new(workers: usize) -> Interpreters {
        Interpreters((0..workers).map(|_| IdleInterpreter::default()).collect())
    }

    /// Runs `work` with the interpreter of `worker`, which is made if it has none of `generation`.
    pub fn with<R>(
        &self,
        worker: usize,
        generation: u64,
        work: impl FnOnce(&mut Interpreter) -> R,
    ) -> R {
        let idle = &self.0[worker].0;
        let taken = idle.lock().take().filter(|interpreter| interpreter.generation == generation);
        let mut interpreter = taken.unwrap_or_else(|| Box::new(Interpreter::new(generation)));
        let result = work(&mut interpreter);
        // An interpreter that was made meanwhile is dropped only after the lock is released.
        let displaced = idle.lock().replace(interpreter);
        drop(displaced);
        result
    }

    /// Frees the idle interpreters in the background.
    pub fn clear(&self) {
        let interpreters: Vec<_> = self.0.iter().map(|idle| idle.0.lock().take()).collect();
        crate::memory::lazyfree::free(interpreters);
    }

    /// Returns the memory of the interpreters, without those that are running a script.
    pub fn memory_bytes(&self) -> usize {
        let bytes =
            |idle: &IdleInterpreter| idle.0.lock().as_ref().map(|it| it.engine.memory_bytes);
        self.0.iter().filter_map(bytes).sum()
    }
}

impl Interpreter {
    fn new(generation: u64) -> Interpreter {
        let (engine, ()) = Engine::new(ScriptKind::Eval, |_| ());
        Interpreter {
            engine,
            generation,
            compiled: AHashMap::new(),
            evictable: Vec::new(),
            free_keys: Vec::new(),
        }
    }

    /// Returns whether this interpreter has compiled a script that the cache still has.
    pub fn has_compiled(&self, digest: &Digest) -> bool {
        self.compiled.get(digest).is_some_and(|(script, _)| !script.is_evicted())
    }

    /// Compiles a script and adds it to the cache, unless the cache has it already.
    pub fn add(
        &mut self,
        cache: &ScriptCache,
        digest: Digest,
        source: &[u8],
        origin: Origin,
    ) -> Result<(), String> {
        if let Some(script) = cache.get(&digest).filter(|script| script.serves(origin)) {
            return self.compile_cached(script);
        }
        let script = Script::parse(digest, source, origin)?;
        let registry_key = self.compile(&script)?;
        self.keep(cache.add(script), registry_key);
        Ok(())
    }

    /// Returns a script, ready to run, and compiles it if this interpreter has not yet.
    ///
    /// A script that the cache lacks is added if its `source` is given, and otherwise gives `None`.
    pub fn prepare(
        &mut self,
        cache: &ScriptCache,
        digest: Digest,
        source: Option<&[u8]>,
    ) -> Result<Option<(&Needs, CompiledScript<'_>)>, String> {
        if !self.has_compiled(&digest) {
            if let Some(source) = source {
                self.add(cache, digest, source, Origin::Eval)?;
            } else if let Some(script) = cache.get(&digest) {
                self.compile_cached(script)?;
            } else {
                return Ok(None);
            }
        }
        let (script, registry_key) = &self.compiled[&digest];
        cache.touch(script);
        let compiled = CompiledScript {
            engine: &mut self.engine,
            registry_key: *registry_key,
            digest: &script.digest,
        };
        Ok(Some((&script.needs, compiled)))
    }

    /// Compiles a script from the cache, unless this interpreter has done so before.
    fn compile_cached(&mut self, script: Arc<Script>) -> Result<(), String> {
        let known = self.compiled.get(&script.digest);
        if !known.is_some_and(|(known, _)| Arc::ptr_eq(known, &script)) {
            let registry_key = self.compile(&script)?;
            self.keep(script, registry_key);
        }
        Ok(())
    }

    /// Compiles a script into Lua's registry, and returns its key there.
    fn compile(&mut self, script: &Script) -> Result<i32, String> {
        self.drop_evicted();
        self.engine.vm.enter(None, |lua| {
            if !lua.compile(script.code(), b"@user_script") {
                let message = String::from_utf8_lossy(lua.as_string(-1).unwrap_or_default());
                return Err(format!("Error compiling script (new function): {message}"));
            }
            let next_key = registry::FIRST_FREE + self.compiled.len() as i32;
            let registry_key = self.free_keys.pop().unwrap_or(next_key);
            lua.set_registry(registry_key);
            Ok(registry_key)
        })
    }

    /// Records a script that has just been compiled, in place of any with the same SHA-1.
    fn keep(&mut self, script: Arc<Script>, registry_key: i32) {
        self.forget(script.digest);
        if script.origin == Origin::Eval {
            self.evictable.push(script.clone());
        }
        self.compiled.insert(script.digest, (script, registry_key));
    }

    /// Drops the functions of the scripts that the cache has evicted. An interpreter does this
    /// before it compiles another, so it never holds more than the cache did at some time.
    fn drop_evicted(&mut self) {
        let evicted = self.evictable.iter().filter(|script| script.is_evicted());
        let digests: Vec<_> = evicted.map(|script| script.digest).collect();
        for digest in digests {
            self.forget(digest);
        }
    }

    /// Leaves a script's function, if there is one, to Lua's collector.
    fn forget(&mut self, digest: Digest) {
        let Some((script, registry_key)) = self.compiled.remove(&digest) else { return };
        self.evictable.retain(|other| !Arc::ptr_eq(other, &script));
        self.free_keys.push(registry_key);
        self.engine.vm.enter(None, |lua| {
            lua.push(Value::Nil);
            lua.set_registry(registry_key);
        });
    }
}

impl CompiledScript<'_> {
    pub fn run(self, call: Invocation<'_>) {
        self.engine.run(self.registry_key, &self.digest.0, ScriptKind::Eval, call);
    }
}
