//! The scripts that EVAL and SCRIPT LOAD have seen, and the interpreters that run them.
//!
//! Sources are shared. Each worker has an interpreter of its own, which compiles a script when it
//! first meets it, so that a call touches nothing that another core writes.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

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
    /// The sources since the last flush, oldest first, for replicas. Its lock orders all changes.
    sources: Mutex<Vec<Arc<[u8]>>>,
    idle: Box<[Idle]>,
}

/// How much of a cache somebody knows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct CacheMark {
    generation: u64,
    count: usize,
}

/// Empty while the worker's interpreter runs. If that takes long, the next script gets a new one.
#[derive(Default)]
#[repr(align(64))]
struct Idle(Mutex<Option<Box<Interpreter>>>);

struct Script {
    source: Arc<[u8]>,
    /// Past the `#!` line.
    code_start: usize,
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
        Cache {
            scripts: DashMap::new(),
            generation: AtomicU64::new(0),
            sources: Mutex::default(),
            idle,
        }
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

    /// For a script that comes from another node.
    pub fn load(&self, source: &[u8]) -> Result<(), String> {
        self.with_interpreter(0, |it| it.prepare(self, Digest::of(source), Some(source)).map(drop))
    }

    pub fn contains(&self, digest: &Digest) -> bool {
        self.scripts.contains_key(digest)
    }

    pub fn flush(&self) {
        let mut sources = self.sources.lock();
        self.scripts.clear();
        self.generation.fetch_add(1, SeqCst);
        sources.clear();
        drop(sources);
        let interpreters: Vec<_> = self.idle.iter().map(|idle| idle.0.lock().take()).collect();
        crate::memory::lazyfree::free(interpreters);
    }

    /// That of somebody who knows no script yet.
    pub fn first_mark(&self) -> CacheMark {
        CacheMark { generation: self.generation.load(SeqCst), count: 0 }
    }

    /// Whether the cache was flushed since `mark`, and the sources that were added after that.
    pub fn news_since(&self, mark: &mut CacheMark) -> (bool, Vec<Arc<[u8]>>) {
        let sources = self.sources.lock();
        let known =
            std::mem::replace(mark, CacheMark { count: sources.len(), ..self.first_mark() });
        let was_flushed = known.generation != mark.generation;
        (was_flushed, sources[if was_flushed { 0 } else { known.count }..].to_vec())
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

    /// Leaves out those that are running.
    pub fn interpreter_bytes(&self) -> usize {
        let bytes = |idle: &Idle| idle.0.lock().as_ref().map(|it| it.engine.memory_bytes);
        self.idle.iter().filter_map(bytes).sum()
    }
}

impl Interpreter {
    pub fn has_compiled(&self, digest: &Digest) -> bool {
        self.places.contains_key(digest)
    }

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
                        let code_start = source.len() - code.len();
                        Arc::new(Script {
                            source: source.into(),
                            code_start,
                            needs: Needs::new(flags, header::find_calls(code)),
                        })
                    }
                    (None, None) => return Ok(None),
                };
                let place = self.compile(digest, script.clone())?;
                if source.is_some() {
                    cache.add(digest, script);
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
            if !lua.compile(&script.source[script.code_start..], b"@user_script") {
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
