//! Writes changes to a part.
//!
//! Once applications may write to the parts, a change is made only if its element is still as the
//! split last left it. Otherwise the element has been written in both places, and overwriting it would
//! lose one of the writes. A script makes the test and the change in one step.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::cluster_client::SplitClient;
use super::key_type::{Content, Digest, Element, KeyType};
use super::reader::read_deadlines;
use crate::admin::Result;
use crate::net::router::{Request, request};

const SCRIPT: &str = include_str!("write.lua");
const DEADLINE_SCRIPT: &str = include_str!("deadline.lua");
/// The most elements in one request. It is few enough that no request holds up its slot.
const REQUEST_ELEMENTS: usize = 250;

/// A change to one element of a part.
pub struct ElementChange {
    pub name: Bytes,
    /// What the part should have now, or `None` if it should lack the element.
    pub old: Option<Digest>,
    /// The new content, or `None` to remove the element.
    pub content: Option<Content>,
}

/// Makes the requests for one part.
pub struct PartWriter {
    pub part: Bytes,
    pub kind: KeyType,
    /// The part's deadline, in Unix milliseconds. It is sent with each write, since the part may
    /// only then come to exist.
    pub deadline: Option<u64>,
    /// Whether applications may have given the part a deadline of their own, or removed its deadline.
    pub is_shared: bool,
}

impl PartWriter {
    /// Writes the first copy, while nothing else may write to the part.
    pub async fn overwrite(
        &self,
        client: &mut SplitClient<'_>,
        changes: &[ElementChange],
    ) -> Result {
        let mut requests = Vec::new();
        for changes in changes.chunks(REQUEST_ELEMENTS) {
            let mut adding = request(self.kind.add_command(), &self.part, &[]);
            let mut removing = request(self.kind.remove_command(), &self.part, &[]);
            let mut by_deadline: BTreeMap<_, Vec<Bytes>> = BTreeMap::new();
            for ElementChange { name, content, .. } in changes {
                let Some(Content { value, deadline }) = content else {
                    removing.push(name.clone());
                    continue;
                };
                adding.extend(self.kind.arguments(name.clone(), value.clone()));
                if let Some(deadline) = deadline {
                    by_deadline.entry(deadline).or_default().push(name.clone());
                }
            }
            // Each has its command and its key, and is sent only if it also has elements.
            requests.extend([adding, removing].into_iter().filter(|request| request.len() > 2));
            for (deadline, names) in by_deadline {
                let words = [&deadline.to_string(), "FIELDS", &names.len().to_string()];
                requests.push([request("HPEXPIREAT", &self.part, &words), names].concat());
            }
        }
        requests.extend(self.expiry());
        client.write(&self.part, &requests).await.map(drop)
    }

    /// Makes the changes whose elements nobody else has written, and returns the names of the others.
    pub async fn write_if_untouched(
        &self,
        client: &mut SplitClient<'_>,
        changes: &[ElementChange],
    ) -> Result<Vec<Bytes>> {
        let scripts = changes.chunks(REQUEST_ELEMENTS).map(|changes| self.script(changes));
        let requests: Vec<_> = scripts.chain(self.expiry()).collect();
        let group = client.write(&self.part, &requests).await?;

        let mut conflicts = Vec::new();
        for (changes, reply) in changes.chunks(REQUEST_ELEMENTS).zip(&group.replies) {
            // Two increments can give one value, so an element that already holds the new value is a
            // conflict too, unless an earlier attempt of ours may have put it there.
            let lists = if group.may_be_repeated { 1 } else { 2 };
            let indexes = reply.items().iter().take(lists).flat_map(|list| list.items());
            let skipped = indexes.filter_map(|index| changes.get(index.number()? as usize));
            conflicts.extend(skipped.map(|change| change.name.clone()));
        }
        Ok(conflicts)
    }

    /// Gives the part another deadline, unless an application has changed the present one.
    pub async fn change_deadline(&self, client: &mut SplitClient<'_>, new: Option<u64>) -> Result {
        let request = if self.is_shared {
            let mut words: Request = ["EVAL", DEADLINE_SCRIPT, "1"].map(Bytes::from).into();
            words.extend([self.part.clone(), format_deadline(self.deadline), format_deadline(new)]);
            words
        } else if let Some(new) = new {
            request("PEXPIREAT", &self.part, &[&new.to_string()])
        } else {
            request("PERSIST", &self.part, &[])
        };
        client.write(&self.part, &[request]).await.map(drop)
    }

    /// Returns the digest of each of these elements that the part has.
    pub async fn read(
        &self,
        client: &mut SplitClient<'_>,
        names: &[Bytes],
    ) -> Result<BTreeMap<Bytes, Digest>> {
        let get = |name: &Bytes| {
            let mut get = request(self.kind.get_command(), &self.part, &[]);
            get.push(name.clone());
            get
        };
        let requests: Vec<_> = names.iter().map(get).collect();
        let group = client.read(&self.part, &requests).await?.accept(&self.part)?;
        let mut found = Vec::new();
        for (name, reply) in names.iter().zip(&group.replies) {
            let value = match self.kind {
                KeyType::Set if reply.number() == Some(0) => continue,
                _ if reply.is_nil() => continue,
                _ => reply.bytes(),
            };
            found.push(Element { name: name.clone(), content: Content { value, deadline: None } });
        }
        if self.kind == KeyType::Hash {
            read_deadlines(client, &self.part, &mut found).await?;
        }
        Ok(found.into_iter().map(|it| (it.name, self.kind.digest(&it.content))).collect())
    }

    /// Returns the EVAL that makes the changes. Its reply has two lists of indexes: the elements
    /// that hold some other value, and those that already hold the new one.
    fn script(&self, changes: &[ElementChange]) -> Request {
        let mut words: Request = ["EVAL", SCRIPT, "1"].map(Bytes::from).into();
        words.extend([self.part.clone(), self.kind.name().into(), format_deadline(self.deadline)]);
        for ElementChange { name, old, content } in changes {
            words.push(name.clone());
            words.push(old.map(|digest| self.kind.fingerprint(digest)).unwrap_or_default().into());
            words.push(if old.is_some_and(Digest::may_have_expired) { "?" } else { "" }.into());
            match content {
                Some(Content { value, deadline }) => {
                    let deadline = format_deadline(deadline.map(u64::from));
                    words.extend(["+".into(), value.clone(), deadline]);
                }
                None => words.extend(["-", "", "-1"].map(Bytes::from)),
            }
        }
        words
    }

    /// Returns the request that gives a new part its deadline, if one is needed.
    fn expiry(&self) -> Option<Request> {
        if self.is_shared {
            return None;
        }
        Some(request("PEXPIREAT", &self.part, &[&self.deadline?.to_string(), "NX"]))
    }
}

/// Formats a deadline as the scripts take it.
fn format_deadline(deadline: Option<u64>) -> Bytes {
    deadline.map_or("-1".into(), |deadline| deadline.to_string().into())
}
