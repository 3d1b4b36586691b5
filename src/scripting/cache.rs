//! The script cache: the scripts that EVAL and SCRIPT LOAD have seen.
//!
//! A script from SCRIPT LOAD stays until SCRIPT FLUSH. One that came only by EVAL is evicted when
//! there are too many such, the least recently used first, as in Valkey. Otherwise a client that
//! writes its values into its scripts would fill the node.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use dashmap::DashMap;
use parking_lot::Mutex;

use super::header::{self, Needs};

/// The most scripts from EVAL that are kept.
const MAX_EVICTABLE_SCRIPTS: usize = 500;
/// The most memory that they may take, however high `maxmemory` is.
const MAX_EVICTABLE_BYTES: usize = 32 << 20;
/// They may also take no more than `maxmemory` divided by this.
const MAXMEMORY_DIVISOR: usize = 16;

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

/// The command by which a script came, which decides whether it can be evicted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Eval,
    Load,
}

/// A script's source, and what is known of it before it runs.
pub struct Script {
    pub digest: Digest,
    pub origin: Origin,
    pub source: Box<[u8]>,
    pub(super) needs: Needs,
    /// The offset in `source` of the code after the `#!` line.
    code_start: usize,
    /// The cache's `clock` when the script was added or last run.
    last_used: AtomicU64,
    is_evicted: AtomicBool,
}

/// A node's scripts, by their SHA-1.
pub struct ScriptCache {
    scripts: DashMap<Digest, Arc<Script>>,
    /// The number of flushes so far.
    generation: AtomicU64,
    /// The number of changes so far. It stands still while only known scripts run, so noting
    /// their use then writes no memory that other cores read.
    clock: AtomicU64,
    /// The number of scripts that were evicted, for INFO.
    pub(super) evictions: AtomicU64,
    /// The same scripts in order. Its lock orders all changes to the cache.
    lists: Mutex<Lists>,
}

#[derive(Default)]
struct Lists {
    /// The scripts from SCRIPT LOAD, oldest first.
    loaded: Vec<Arc<Script>>,
    loaded_bytes: usize,
    /// The scripts from EVAL, oldest first, each with the `clock` at which it was added.
    evictable: Vec<(u64, Arc<Script>)>,
    evictable_bytes: usize,
    max_evictable_bytes: usize,
}

/// How much of the cache another node has been sent.
pub struct CacheMark {
    generation: u64,
    clock: u64,
    loaded_count: usize,
    evictable: Vec<Arc<Script>>,
}

/// What has happened to the cache since a [`CacheMark`], in the order in which to apply it.
#[derive(Default)]
pub struct CacheChanges {
    pub was_flushed: bool,
    pub evicted: Vec<Digest>,
    pub added: Vec<Arc<Script>>,
}

impl Script {
    /// Reads a script's `#!` line, without compiling its code.
    pub(super) fn parse(digest: Digest, source: &[u8], origin: Origin) -> Result<Script, String> {
        let (flags, code) = header::read_script(source)?;
        Ok(Script {
            digest,
            origin,
            source: source.into(),
            needs: Needs::new(flags, header::find_calls(code)),
            code_start: source.len() - code.len(),
            last_used: AtomicU64::new(0),
            is_evicted: AtomicBool::new(false),
        })
    }

    pub(super) fn code(&self) -> &[u8] {
        &self.source[self.code_start..]
    }

    pub(super) fn is_evicted(&self) -> bool {
        self.is_evicted.load(SeqCst)
    }

    /// Returns whether the script is cached for as long as one that comes from `origin` must be.
    pub(super) fn serves(&self, origin: Origin) -> bool {
        self.origin == Origin::Load || (origin == Origin::Eval && !self.is_evicted())
    }

    fn memory_bytes(&self) -> usize {
        size_of::<(Digest, Script)>() + self.source.len()
    }
}

impl Default for ScriptCache {
    fn default() -> ScriptCache {
        ScriptCache {
            scripts: DashMap::new(),
            generation: AtomicU64::new(0),
            clock: AtomicU64::new(0),
            evictions: AtomicU64::new(0),
            lists: Lists { max_evictable_bytes: MAX_EVICTABLE_BYTES, ..Lists::default() }.into(),
        }
    }
}

impl ScriptCache {
    /// Limits the scripts from EVAL to their share of `maxmemory`.
    pub fn set_maxmemory(&self, maxmemory: usize) {
        let mut lists = self.lists.lock();
        lists.max_evictable_bytes = match maxmemory {
            0 => MAX_EVICTABLE_BYTES,
            bytes => MAX_EVICTABLE_BYTES.min(bytes / MAXMEMORY_DIVISOR),
        };
        self.evict_excess(&mut lists);
    }

    /// Adds a script that comes from another node. It is compiled only if it is run.
    pub fn receive(&self, source: &[u8], origin: Origin) -> Result<(), String> {
        self.add(Script::parse(Digest::of(source), source, origin)?);
        Ok(())
    }

    /// Adds a script unless the cache has it, and returns the one that the cache then has.
    pub(super) fn add(&self, script: Script) -> Arc<Script> {
        let mut lists = self.lists.lock();
        let known = self.get(&script.digest);
        if let Some(known) = &known
            && known.serves(script.origin)
        {
            return known.clone();
        }
        let script = Arc::new(script);
        let now = self.clock.fetch_add(1, Relaxed);
        script.last_used.store(now, Relaxed);
        self.scripts.insert(script.digest, script.clone());
        if let Some(known) = known {
            lists.remove_evictable(&known);
        }
        if script.origin == Origin::Load {
            lists.loaded_bytes += script.memory_bytes();
            lists.loaded.push(script.clone());
        } else {
            lists.evictable_bytes += script.memory_bytes();
            lists.evictable.push((now, script.clone()));
            self.evict_excess(&mut lists);
        }
        script
    }

    pub fn get(&self, digest: &Digest) -> Option<Arc<Script>> {
        self.scripts.get(digest).map(|script| script.clone())
    }

    pub fn contains(&self, digest: &Digest) -> bool {
        self.scripts.contains_key(digest)
    }

    /// Notes that a script is about to run.
    pub(super) fn touch(&self, script: &Script) {
        let now = self.clock.load(Relaxed);
        if script.origin == Origin::Eval && script.last_used.load(Relaxed) != now {
            script.last_used.store(now, Relaxed);
        }
    }

    /// Evicts a script, unless it came by SCRIPT LOAD.
    pub fn evict(&self, digest: &Digest) {
        self.evict_locked(digest, &mut self.lists.lock());
    }

    /// Evicts scripts until the rest are within the limits. The last one stays however large it
    /// is, since a client may follow EVAL with EVALSHA.
    fn evict_excess(&self, lists: &mut Lists) {
        while lists.is_over_limit()
            && let Some((_newest, older)) = lists.evictable.split_last()
            && let Some((_, script)) = older.iter().min_by_key(|it| it.1.last_used.load(Relaxed))
        {
            let digest = script.digest;
            self.evict_locked(&digest, lists);
        }
    }

    fn evict_locked(&self, digest: &Digest, lists: &mut Lists) {
        let removed = self.scripts.remove_if(digest, |_, script| script.origin == Origin::Eval);
        if let Some((_, script)) = removed {
            lists.remove_evictable(&script);
            self.clock.fetch_add(1, Relaxed);
            self.evictions.fetch_add(1, Relaxed);
        }
    }

    /// Removes all scripts.
    pub(super) fn flush(&self) {
        let mut lists = self.lists.lock();
        self.scripts.clear();
        self.generation.fetch_add(1, SeqCst);
        let empty = Lists { max_evictable_bytes: lists.max_evictable_bytes, ..Lists::default() };
        crate::memory::lazyfree::free(std::mem::replace(&mut *lists, empty));
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    /// Returns the mark of a node that has been sent no script yet.
    pub fn initial_mark(&self) -> CacheMark {
        CacheMark { generation: self.generation(), clock: 0, loaded_count: 0, evictable: vec![] }
    }

    /// Returns the changes since `mark`, and advances `mark` to the present.
    pub fn changes_since(&self, mark: &mut CacheMark) -> CacheChanges {
        let lists = self.lists.lock();
        let mut changes = CacheChanges::default();
        if mark.generation != self.generation() {
            changes.was_flushed = true;
            *mark = self.initial_mark();
        }
        let now = self.clock.load(Relaxed);
        if mark.clock == now {
            return changes;
        }
        let evicted = mark.evictable.extract_if(.., |script| script.is_evicted());
        changes.evicted = evicted.map(|script| script.digest).collect();
        changes.added = lists.loaded[mark.loaded_count..].to_vec();
        for (_, script) in lists.evictable.iter().filter(|(added_at, _)| *added_at >= mark.clock) {
            changes.added.push(script.clone());
            mark.evictable.push(script.clone());
        }
        mark.loaded_count = lists.loaded.len();
        mark.clock = now;
        changes
    }

    pub fn count(&self) -> usize {
        self.scripts.len()
    }

    pub fn source_bytes(&self) -> usize {
        let lists = self.lists.lock();
        lists.loaded_bytes + lists.evictable_bytes
    }
}

impl Lists {
    fn is_over_limit(&self) -> bool {
        self.evictable.len() > MAX_EVICTABLE_SCRIPTS
            || self.evictable_bytes > self.max_evictable_bytes
    }

    fn remove_evictable(&mut self, script: &Arc<Script>) {
        self.evictable.retain(|(_, other)| !Arc::ptr_eq(other, script));
        self.evictable_bytes -= script.memory_bytes();
        script.is_evicted.store(true, SeqCst);
    }
}
