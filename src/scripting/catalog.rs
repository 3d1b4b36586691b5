//! A node's libraries, and their functions by name.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::AHashMap;

use super::library::Library;

#[derive(Clone, Default)]
pub struct Catalog {
    libraries: BTreeMap<String, Arc<Library>>,
    /// By name in lower case: the library, and the function's place in it.
    functions: AHashMap<Vec<u8>, (Arc<Library>, usize)>,
}

/// What becomes of the libraries that are there already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    Append,
    /// Those of the same name go.
    Replace,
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

    pub fn find(&self, function: &[u8]) -> Option<(Arc<Library>, usize)> {
        let found = self.functions.get(function);
        found.or_else(|| self.functions.get(&function.to_ascii_lowercase())).cloned()
    }

    /// Adds all of them, or none.
    pub fn add(&mut self, libraries: Vec<Library>, policy: Policy) -> Result<(), String> {
        let mut next = if policy == Policy::Flush { Catalog::default() } else { self.clone() };
        for library in &libraries {
            if next.remove(&library.name) && policy != Policy::Replace {
                return Err(format!("Library {} already exists", library.name));
            }
        }
        for library in libraries.into_iter().map(Arc::new) {
            if next.libraries.insert(library.name.clone(), library.clone()).is_some() {
                return Err(format!("Library '{}' already exists", library.name));
            }
            for (place, function) in library.functions.iter().enumerate() {
                if next.functions.insert(key(&function.name), (library.clone(), place)).is_some() {
                    return Err(format!("Function {} already exists", function.name));
                }
            }
        }
        *self = next;
        Ok(())
    }

    /// Returns whether it was there.
    pub fn remove(&mut self, library: &str) -> bool {
        let removed = self.libraries.remove(library);
        for function in removed.iter().flat_map(|library| &library.functions) {
            self.functions.remove(&key(&function.name));
        }
        removed.is_some()
    }
}

fn key(function: &str) -> Vec<u8> {
    function.to_ascii_lowercase().into_bytes()
}
