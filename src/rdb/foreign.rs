//! What the peers store and Evenkeel does not: arrays, and all that belongs to a module. It is only
//! named and skipped, so that one pass over a snapshot can list every such key.

use std::fmt;
use std::io::BufRead;

use super::read::{RdbError, Reader};
use super::{Family, kind};
use crate::resp::quoted_key;

/// The characters of a module type's name, which is stored with six bits for each.
const NAME_ALPHABET: &[u8; 64] =
    b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
const NAME_LENGTH: u32 = 9;

/// A kind of data that cannot be stored here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Foreign {
    Array,
    VectorSet,
    /// A value of the module type with this name.
    ModuleValue(String),
    /// What the module type with this name has saved apart from any key.
    ModuleData(String),
    /// What a module has attached to a key.
    ModuleMetadata,
    /// A key in a database beyond `cluster-databases`.
    Database,
    /// A type of value or a record with this code. Its layout is unknown, so it cannot be skipped.
    Unknown(u8),
}

/// The refusal of a part of a snapshot.
#[derive(Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The key, unless the data belongs to none, or comes in a record that is not known.
    pub key: Option<Vec<u8>>,
    pub database: u64,
    pub what: Foreign,
}

impl Refusal {
    /// Returns whether the data has been skipped, so that the rest of the snapshot can be read.
    pub fn is_skipped(&self) -> bool {
        !matches!(self.what, Foreign::Unknown(_))
    }
}

impl fmt::Display for Foreign {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Foreign::Array => write!(f, "an array"),
            Foreign::VectorSet => write!(f, "a vector set"),
            Foreign::ModuleValue(name) => write!(f, "a module's value of type {name}"),
            Foreign::ModuleData(name) => write!(f, "a module's data of type {name}"),
            Foreign::ModuleMetadata => write!(f, "a module's metadata"),
            Foreign::Database => write!(f, "a database number beyond cluster-databases"),
            Foreign::Unknown(code) => write!(f, "data of the unknown RDB type {code}"),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Refusal { key, database, what } = self;
        let remedy = match (key, what) {
            (_, Foreign::Database) => "Raise cluster-databases on every node, and try again",
            (Some(_), _) => "Delete the key on the server that it comes from, and try again",
            (None, Foreign::Unknown(_)) => "The snapshot is damaged, or needs a newer Evenkeel",
            (None, _) => "Unload the module on the server that it comes from, and try again",
        };
        match key {
            Some(key) => write!(f, "key {} in database {database} has ", quoted_key(key))?,
            None => write!(f, "the snapshot has ")?,
        }
        write!(f, "{what}, which cannot be stored here. {remedy}")
    }
}

impl<R: BufRead> Reader<R> {
    /// Names a value whose RDB type is none of those that can be stored. It reads no more of the value
    /// than the name needs, and [`Reader::skip_foreign`] skips the rest.
    pub(super) fn name_foreign(&mut self, kind: u8) -> Result<Foreign, RdbError> {
        Ok(match (self.family, kind) {
            (_, kind::MODULE) => match self.module_type()? {
                name if name == "vectorset" => Foreign::VectorSet,
                name => Foreign::ModuleValue(name),
            },
            (Family::Redis, kind::ARRAY) => Foreign::Array,
            (Family::Redis, kind::KEY_METADATA) => Foreign::ModuleMetadata,
            _ => Foreign::Unknown(kind),
        })
    }

    /// Skips the rest of what has been named, if its layout is known.
    pub(super) fn skip_foreign(&mut self, what: &Foreign) -> Result<(), RdbError> {
        match what {
            Foreign::Array => self.skip_array(),
            Foreign::VectorSet | Foreign::ModuleValue(_) | Foreign::ModuleData(_) => {
                self.skip_module_fields()
            }
            Foreign::ModuleMetadata => {
                for _ in 0..self.length()? {
                    // The name and the version of the metadata's class.
                    self.skip(4)?;
                    self.skip_module_fields()?;
                }
                Ok(())
            }
            Foreign::Database | Foreign::Unknown(_) => Ok(()),
        }
    }

    /// Reads the id of a module type, and returns the name in it. The id's lowest bits are a version.
    pub(super) fn module_type(&mut self) -> Result<String, RdbError> {
        let id = self.length()?;
        let letter = |place| NAME_ALPHABET[(id >> (u64::BITS - 6 * place)) as usize % 64];
        Ok((1..=NAME_LENGTH).map(letter).map(char::from).collect())
    }

    /// Skips what a module has saved. Each field starts with a tag, and tag 0 ends them.
    fn skip_module_fields(&mut self) -> Result<(), RdbError> {
        loop {
            match self.length()? {
                0 => return Ok(()),
                // A signed or an unsigned integer.
                1 | 2 => self.skip_lengths(1)?,
                3 => self.skip(size_of::<f32>() as u64)?,
                4 => self.skip(size_of::<f64>() as u64)?,
                5 => self.skip_element()?,
                _ => return Err(RdbError::Format("a module's data is damaged")),
            }
        }
    }

    /// Skips an array: `| count | 0, or 1 and the insert index | (index, tag, element)... |`.
    fn skip_array(&mut self) -> Result<(), RdbError> {
        let count = self.length()?;
        if self.length()? != 0 {
            self.skip_lengths(1)?;
        }
        for _ in 0..count {
            self.skip_lengths(1)?;
            match self.length()? {
                // A long or a short string.
                0 | 3 => self.skip_element()?,
                // An integer or a double.
                1 | 2 => self.skip(8)?,
                _ => return Err(RdbError::Format("an array is damaged")),
            }
        }
        Ok(())
    }
}
