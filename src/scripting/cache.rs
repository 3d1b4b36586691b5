//! The script cache: the scripts that EVAL and SCRIPT LOAD have seen, and the interpreters that run
//! them.
//!
//! The sources are shared. Each worker has its own interpreter, which compiles a script when it
//! first meets it, so a call touches no memory that another core writes.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use ahash::AHashMap;
use dashmap::DashMap;
use parking_lot::Mutex;

use super::engine::{Engine, Invocation};
use super::header::{self, Needs};
use super::registry;
use crate::resp::ScriptKind;

/// A script's SHA-1, in lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest(pub [u8; 40]);

impl Digest {
    pub fn of(source: &[u8]) -> Digest {
        let hex = sha1_smol::Sha1::from(source).digest().to_string();
        Digest::parse(hex.as_bytes()).expect("forty digits")
    }

    /// Takes any 40 bytes, in either letter case.
    pub fn parse(text: &[u8]) -> Option<Digest> {
        <[u8; 40]>::try_from(text).ok().map(|hex| Digest(hex.map(|byte| byte.to_ascii_lowercase())))
    }
}

/// A node's scripts, by their SHA-1.
pub struct ScriptCache {
    scripts: DashMap<Digest, Arc<Script>>,
    /// The number of flushes so far. An interpreter from before the last flush is dropped.
    generation: AtomicU64,
    /// The sources since the last flush, oldest first, for replicas and the targets of slot moves.
    /// Its lock orders all changes to the cache.
    sources: Mutex<Vec<Arc<[u8]>>>,
    /// Each worker's interpreter.
    idle: Box<[IdleInterpreter]>,
}

/// How much of the cache another node has been sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct CacheMark {
    generation: u64,
    count: usize,
}

/// A worker's interpreter, which is taken out while it runs a script. If that takes long, the
/// worker's next script gets a new interpreter.
#[derive(Default)]
#[repr(align(64))]
struct IdleInterpreter(Mutex<Option<Box<Interpreter>>>);

struct Script {
    source: Arc<[u8]>,
    /// The offset in `source` of the code after the `#!` line.
    code_start: usize,
    needs: Needs,
}

/// One worker's Lua engine for EVAL, with the scripts that it has compiled.
pub struct Interpreter {
    engine: Engine,
    generation: u64,
    /// The index of each script in `compiled`.
    indexes: AHashMap<Digest, usize>,
    compiled: Vec<(Digest, Arc<Script>)>,
}

/// A script that is ready to run in an interpreter.
pub struct CompiledScript<'a> {
    engine: &'a mut Engine,
    registry_key: i32,
    digest: &'a Digest,
}

impl ScriptCache {
    pub fn new(workers: usize) -> ScriptCache {
        let idle = (0..workers).map(|_| IdleInterpreter::default()).collect();
        ScriptCache {
            scripts: DashMap::new(),
            generation: AtomicU64::new(0),
            sources: Mutex::default(),
            idle,
        }
    }

    /// Runs `work` with the interpreter of `worker`, which is made if need be.
    pub fn with_interpreter<R>(
        &self,
        worker: usize,
        work: impl FnOnce(&mut Interpreter) -> R,
    ) -> R {
        let idle = &self.idle[worker].0;
        let generation = self.generation.load(SeqCst);
        let taken = idle.lock().take().filter(|interpreter| interpreter.generation == generation);
        let mut interpreter = taken.unwrap_or_else(|| Box::new(Interpreter::new(generation)));
        let result = work(&mut interpreter);
        // An interpreter that was made meanwhile is dropped only after the lock is released.
        let displaced = idle.lock().replace(interpreter);
        drop(displaced);
        result
    }

    /// Adds a script that comes from another node.
    pub fn load(&self, source: &[u8]) -> Result<(), String> {
        self.with_interpreter(0, |it| it.prepare(self, Digest::of(source), Some(source)).map(drop))
    }

    pub fn contains(&self, digest: &Digest) -> bool {
        self.scripts.contains_key(digest)
    }

    /// Removes all scripts, and frees the idle interpreters in the background.
    pub fn flush(&self) {
        let mut sources = self.sources.lock();
        self.scripts.clear();
        self.generation.fetch_add(1, SeqCst);
        sources.clear();
        drop(sources);
        let interpreters: Vec<_> = self.idle.iter().map(|idle| idle.0.lock().take()).collect();
        crate::memory::lazyfree::free(interpreters);
    }

    /// Returns the mark of a node that has been sent no script yet.
    pub fn initial_mark(&self) -> CacheMark {
        CacheMark { generation: self.generation.load(SeqCst), count: 0 }
    }

    /// Returns whether the cache was flushed since `mark`, and the sources that were added after
    /// the mark or the flush. It advances `mark` to the present.
    pub fn changes_since(&self, mark: &mut CacheMark) -> (bool, Vec<Arc<[u8]>>) {
        let sources = self.sources.lock();
        let generation = self.generation.load(SeqCst);
        let was_flushed = mark.generation != generation;
        let first_new = if was_flushed { 0 } else { mark.count };
        *mark = CacheMark { generation, count: sources.len() };
        (was_flushed, sources[first_new..].to_vec())
    }

    fn add(&self, digest: Digest, script: Arc<Script>) {
        let mut sources = self.sources.lock();
        self.scripts.entry(digest).or_insert_with(|| {
            sources.push(script.source.clone());
            script
        });
    }

    pub fn count(&self) -> usize {
        self.scripts.len()
    }

    pub fn source_bytes(&self) -> usize {
        self.scripts.iter().map(|script| size_of::<(Digest, Script)>() + script.source.len()).sum()
    }

    /// Returns the memory of the interpreters, without those that are running a script.
    pub fn interpreter_bytes(&self) -> usize {
        let bytes =
            |idle: &IdleInterpreter| idle.0.lock().as_ref().map(|it| it.engine.memory_bytes);
        self.idle.iter().filter_map(bytes).sum()
    }
}

impl Script {
    fn parse(source: &[u8]) -> Result<Script, String> {
        let (flags, code) = header::read_script(source)?;
        Ok(Script {
            source: source.into(),
            code_start: source.len() - code.len(),
            needs: Needs::new(flags, header::find_calls(code)),
        })
    }
}

impl Interpreter {
    fn new(generation: u64) -> Interpreter {
        let (engine, ()) = Engine::new(ScriptKind::Eval, |_| ());
        Interpreter { engine, generation, indexes: AHashMap::new(), compiled: Vec::new() }
    }

    pub fn has_compiled(&self, digest: &Digest) -> bool {
        self.indexes.contains_key(digest)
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
        let index = match self.indexes.get(&digest) {
            Some(&index) => index,
            None => {
                let cached = cache.scripts.get(&digest).map(|found| found.clone());
                let script = match (cached, source) {
                    (Some(script), _) => script,
                    (None, Some(source)) => Arc::new(Script::parse(source)?),
                    (None, None) => return Ok(None),
                };
                let index = self.compile(digest, script.clone())?;
                if source.is_some() {
                    cache.add(digest, script);
                }
                index
            }
        };
        let (digest, script) = &self.compiled[index];
        let engine = &mut self.engine;
        let compiled = CompiledScript { engine, registry_key: registry_key(index), digest };
        Ok(Some((&script.needs, compiled)))
    }

    /// Compiles a script into Lua's registry, and returns its index in `compiled`.
    fn compile(&mut self, digest: Digest, script: Arc<Script>) -> Result<usize, String> {
        let index = self.compiled.len();
        self.engine.vm.enter(None, |lua| {
            if !lua.compile(&script.source[script.code_start..], b"@user_script") {
                let message = String::from_utf8_lossy(lua.as_string(-1).unwrap_or_default());
                return Err(format!("Error compiling script (new function): {message}"));
            }
            lua.set_registry(registry_key(index));
            Ok(())
        })?;
        self.indexes.insert(digest, index);
        self.compiled.push((digest, script));
        Ok(index)
    }
}

impl CompiledScript<'_> {
    pub fn run(self, call: Invocation<'_>) {
        self.engine.run(self.registry_key, &self.digest.0, ScriptKind::Eval, call);
    }
}

fn registry_key(index: usize) -> i32 {
    registry::FIRST_FREE + index as i32
}
