//! The scripts that EVAL and SCRIPT LOAD have seen, and the interpreters that run them.
//!
//! Sources are shared. Each worker has an interpreter of its own, which compiles a script when it
//! first meets it, so that a call touches nothing that another core writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use ahash::AHashMap;
use dashmap::DashMap;
use parking_lot::Mutex;

use super::arguments::kept;
use super::engine::{Call, Engine, Style};
use super::header::{self, Needs};

/// A script's SHA-1, in lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest(pub [u8; 40]);

impl Digest {
    pub fn of(source: &[u8]) -> Digest {
        let hex = sha1_smol::Sha1::from(source).digest().to_string();
        Digest::parse(hex.as_bytes()).expect("forty digits")
    }

    pub fn parse(text: &[u8]) -> Option<Digest> {
        <[u8; 40]>::try_from(text).ok().map(|hex| Digest(hex.map(|byte| byte.to_ascii_lowercase())))
    }
}

pub struct Cache {
    scripts: DashMap<Digest, Arc<Script>>,
    /// Counts flushes. An interpreter from before the last one is dropped.
    generation: AtomicU64,
    idle: Box<[Idle]>,
}

/// Empty while the worker's interpreter runs. If that takes long, the next script gets a new one.
#[derive(Default)]
#[repr(align(64))]
struct Idle(Mutex<Option<Box<Interpreter>>>);

struct Script {
    code: Box<[u8]>,
    needs: Needs,
}

pub struct Interpreter {
    engine: Engine,
    generation: u64,
    places: AHashMap<Digest, usize>,
    compiled: Vec<(Digest, Arc<Script>)>,
}

/// A script that is ready to run.
pub struct Ready<'a> {
    engine: &'a mut Engine,
    number: i32,
    digest: &'a Digest,
}

impl Cache {
    pub fn new(workers: usize) -> Cache {
        let idle = (0..workers).map(|_| Idle::default()).collect();
        Cache { scripts: DashMap::new(), generation: AtomicU64::new(0), idle }
    }

    pub fn with_interpreter<R>(
        &self,
        worker: usize,
        work: impl FnOnce(&mut Interpreter) -> R,
    ) -> R {
        let (idle, generation) = (&self.idle[worker].0, self.generation.load(SeqCst));
        let taken = idle.lock().take().filter(|interpreter| interpreter.generation == generation);
        let mut interpreter = taken.unwrap_or_else(|| {
            let (engine, ()) = Engine::new(Style::Eval, |_| ());
            Box::new(Interpreter {
                engine,
                generation,
                places: AHashMap::new(),
                compiled: Vec::new(),
            })
        });
        let result = work(&mut interpreter);
        let displaced = idle.lock().replace(interpreter);
        drop(displaced);
        result
    }

    pub fn contains(&self, digest: &Digest) -> bool {
        self.scripts.contains_key(digest)
    }

    pub fn flush(&self) {
        self.scripts.clear();
        self.generation.fetch_add(1, SeqCst);
        let interpreters: Vec<_> = self.idle.iter().map(|idle| idle.0.lock().take()).collect();
        crate::reaper::free(interpreters);
    }

    pub fn count(&self) -> usize {
        self.scripts.len()
    }

    pub fn source_bytes(&self) -> usize {
        self.scripts.iter().map(|script| size_of::<(Digest, Script)>() + script.code.len()).sum()
    }

    /// Leaves out those that are running.
    pub fn interpreter_bytes(&self) -> usize {
        let bytes = |idle: &Idle| idle.0.lock().as_ref().map(|it| it.engine.memory_bytes);
        self.idle.iter().filter_map(bytes).sum()
    }
}

impl Interpreter {
    /// Finds a script, or else adds it to the cache if its `source` is given.
    pub fn prepare(
        &mut self,
        cache: &Cache,
        digest: Digest,
        source: Option<&[u8]>,
    ) -> Result<Option<(&Needs, Ready<'_>)>, String> {
        let place = match self.places.get(&digest) {
            Some(&place) => place,
            None => {
                let script = match (cache.scripts.get(&digest).map(|found| found.clone()), source) {
                    (Some(script), _) => script,
                    (None, Some(source)) => {
                        let (flags, code) = header::read_script(source)?;
                        Arc::new(Script { code: code.into(), needs: Needs::new(flags) })
                    }
                    (None, None) => return Ok(None),
                };
                let place = self.compile(digest, script.clone())?;
                if source.is_some() {
                    cache.scripts.entry(digest).or_insert(script);
                }
                place
            }
        };
        let (digest, script) = &self.compiled[place];
        Ok(Some((&script.needs, Ready { engine: &mut self.engine, number: number(place), digest })))
    }

    fn compile(&mut self, digest: Digest, script: Arc<Script>) -> Result<usize, String> {
        let place = self.compiled.len();
        self.engine.vm.enter(None, |lua| {
            if !lua.compile(&script.code, b"@user_script") {
                let message = String::from_utf8_lossy(lua.text(-1).unwrap_or_default());
                return Err(format!("Error compiling script (new function): {message}"));
            }
            lua.keep(number(place));
            Ok(())
        })?;
        self.places.insert(digest, place);
        self.compiled.push((digest, script));
        Ok(place)
    }
}

impl Ready<'_> {
    pub fn run(self, call: Call<'_>) {
        self.engine.run(self.number, &self.digest.0, Style::Eval, call);
    }
}

fn number(place: usize) -> i32 {
    kept::LAST + 1 + place as i32
}
