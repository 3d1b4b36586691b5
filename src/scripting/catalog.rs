//! A node's function libraries, and their functions by name.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::AHashMap;

use super::library::Library;

/// The libraries that FUNCTION LOAD and FUNCTION RESTORE have added.
#[derive(Clone, Default)]
pub struct Catalog {
    libraries: BTreeMap<String, Arc<Library>>,
    /// Each function's library and its index there, by the function's name in lower case.
    functions: AHashMap<Vec<u8>, (Arc<Library>, usize)>,
}

/// What happens to the existing libraries when others are added, as in FUNCTION RESTORE.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RestorePolicy {
    /// They stay, and a name that is taken is an error.
    Append,
    /// Those with the same name as a new one are replaced.
    Replace,
    /// All of them are removed.
    Flush,
}

impl Catalog {
    pub fn libraries(&self) -> impl ExactSizeIterator<Item = &Arc<Library>> + Clone {
        self.libraries.values()
    }

    pub fn contains(&self, library: &str) -> bool {
        self.libraries.contains_key(library)
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    /// Returns a function's library and its index there. The name may be in any letter case.
    pub fn find(&self, function: &[u8]) -> Option<(Arc<Library>, usize)> {
        let found = self.functions.get(function);
        found.or_else(|| self.functions.get(&function.to_ascii_lowercase())).cloned()
    }

    /// Adds all of `libraries`, or none if a name is taken.
    pub fn add(&mut self, libraries: Vec<Library>, policy: RestorePolicy) -> Result<(), String> {
        let mut next =
            if policy == RestorePolicy::Flush { Catalog::default() } else { self.clone() };
        for library in &libraries {
            if next.remove(&library.name) && policy != RestorePolicy::Replace {
                return Err(format!("Library {} already exists", library.name));
            }
        }
        for library in libraries.into_iter().map(Arc::new) {
            if next.libraries.insert(library.name.clone(), library.clone()).is_some() {
                return Err(format!("Library '{}' already exists", library.name));
            }
            for (index, function) in library.functions.iter().enumerate() {
                if next
                    .functions
                    .insert(lookup_key(&function.name), (library.clone(), index))
                    .is_some()
                {
                    return Err(format!("Function {} already exists", function.name));
                }
            }
        }
        *self = next;
        Ok(())
    }

    /// Removes a library with its functions, and returns whether it existed.
    pub fn remove(&mut self, library: &str) -> bool {
        let Some(removed) = self.libraries.remove(library) else { return false };
        for function in &removed.functions {
            self.functions.remove(&lookup_key(&function.name));
        }
        true
    }
}

fn lookup_key(function: &str) -> Vec<u8> {
    function.to_ascii_lowercase().into_bytes()
}
