//! Encodes, decodes and checks lists.

use std::io::BufRead;

use super::check::Checked;
use super::kind;
use super::read::{Packing, RdbError, Reader};
use super::write::{Sink, Writer};
use crate::util::paged_bytes::PagedBytes;
use crate::value::List;

/// The marker of a quicklist node that is one large element.
const PLAIN_ELEMENT: u64 = 1;
/// The marker of a quicklist node that is a listpack.
const LISTPACK: u64 = 2;
const UNKNOWN_NODE: RdbError = RdbError::Format("unknown kind of list node");

impl<S: Sink> Writer<S> {
    pub(super) fn list(&mut self, list: &List) {
        self.length(list.listpacks().len() as u64);
        for pack in list.listpacks() {
            self.length(LISTPACK);
            self.string(PagedBytes::Flat(pack));
        }
    }
}

impl<R: BufRead> Reader<R> {
    pub(super) fn list(&mut self, kind: u8) -> Result<List, RdbError> {
        let mut list = List::default();
        let limits = self.limits.list;
        let push = |list: &mut List, [element]: [&[u8]; 1]| {
            list.insert(list.len(), element, limits);
            true
        };
        let adopt = |list: &mut List, pack| {
            list.append(pack, limits);
            true
        };
        let has_nodes = matches!(kind, kind::LIST_QUICKLIST | kind::LIST_QUICKLIST_2);
        let node_count = if has_nodes { self.length()? } else { 1 };
        for _ in 0..node_count {
            let packing = match kind {
                kind::LIST => Packing::Plain(self.length()?),
                kind::LIST_QUICKLIST_2 => match self.length()? {
                    LISTPACK => Packing::Listpack,
                    PLAIN_ELEMENT => {
                        push(&mut list, [&self.string()?.as_paged().contiguous()]);
                        continue;
                    }
                    _ => return Err(UNKNOWN_NODE),
                },
                _ => Packing::Ziplist,
            };
            self.collect(packing, &mut list, adopt, push)?;
        }
        Ok(list)
    }

    pub(super) fn check_list(&mut self, kind: u8) -> Result<Checked, RdbError> {
        let mut len = 0;
        for _ in 0..self.length()? {
            let packing = match kind {
                kind::LIST => None,
                kind::LIST_QUICKLIST => Some(Packing::Ziplist),
                _ => match self.length()? {
                    LISTPACK => Some(Packing::Listpack),
                    PLAIN_ELEMENT => None,
                    _ => return Err(UNKNOWN_NODE),
                },
            };
            match packing {
                Some(packing) => self.elements(packing, |[_]| {
                    len += 1;
                    true
                })?,
                None => {
                    self.skip_element()?;
                    len += 1;
                }
            }
        }
        Ok(Checked::of_collection(len))
    }
}
