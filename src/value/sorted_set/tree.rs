//! The members of a large sorted set in order: a counted B+ tree whose nodes are copied on write.
//!
//! A leaf holds only pointers to members, which it shares with the set's table. A branch knows each
//! child's size and first member, so one descent finds a rank or a boundary. Every leaf is equally
//! deep, and no node but the root is ever empty. The tree changes by rank alone: keeping the order
//! is the caller's job.

use std::convert::Infallible;
use std::ops::Range;

use arrayvec::ArrayVec;
use either::Either;
use triomphe::Arc;

use super::order::Boundary;
use crate::memory::lazyfree;
use crate::memory::prefetch::prefetch_all;
use crate::value::entry::{Entry, Payload};

/// With their counts, the two kinds of node fill the allocator's classes of 512 and 1,280 bytes.
const LEAF_MEMBERS: usize = 62;
const BRANCH_CHILDREN: usize = 31;

/// Its key is the name, and its bytes are the score.
pub type Member = Entry<Infallible>;

#[derive(Clone, Default)]
pub struct Tree {
    root: Node,
    len: usize,
    memory_bytes: usize,
}

#[derive(Clone)]
enum Node {
    Leaf(Arc<ArrayVec<Member, LEAF_MEMBERS>>),
    Branch(Arc<ArrayVec<Child, BRANCH_CHILDREN>>),
}

#[derive(Clone)]
struct Child {
    node: Node,
    len: usize,
    first: Member,
    /// That of `first`, so that a descent seldom touches a member.
    score: f64,
}

pub fn member(name: &[u8], score: f64) -> Member {
    Entry::with_bytes(name, &score.to_ne_bytes(), None)
}

#[inline]
pub fn score_of(member: &Member) -> f64 {
    match member.payload() {
        Payload::Bytes(bytes) => f64::from_ne_bytes(bytes.try_into().expect("a score")),
        Payload::Object(never) => match *never {},
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        if self.len > lazyfree::HEAVY_CHUNKS * LEAF_MEMBERS {
            lazyfree::free(std::mem::take(&mut self.root));
        }
    }
}

impl Tree {
    /// The memory of the nodes, without the members.
    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes + self.root.memory_bytes()
    }

    /// How many members lie before `boundary`.
    pub fn rank(&self, boundary: Boundary) -> usize {
        let (before, leaf) = self.leaf_of(boundary);
        before + rank_in(leaf, boundary)
    }

    /// The rank of one of its members, whose neighbours need not be read for that.
    pub fn rank_of(&self, member: &Member) -> usize {
        let boundary = Boundary::before(member.key(), score_of(member));
        let (before, leaf) = self.leaf_of(Boundary { after_equals: true, ..boundary });
        // A member with very many owners may have been copied.
        before + leaf.iter().position(|it| it.is(member)).unwrap_or_else(|| rank_in(leaf, boundary))
    }

    /// The members at `ranks`, which exist.
    pub fn range(&self, mut ranks: Range<usize>, reverse: bool) -> impl Iterator<Item = &Member> {
        let next_run = move || {
            let rank = if reverse { ranks.clone().next_back() } else { ranks.clone().next() }?;
            let (leaf, index) = self.leaf_at(rank);
            let run = if reverse {
                &leaf[(index + 1).saturating_sub(ranks.len())..=index]
            } else {
                &leaf[index..leaf.len().min(index + ranks.len())]
            };
            run.iter().for_each(Member::prefetch);
            Some(if reverse {
                ranks.end -= run.len();
                Either::Left(run.iter().rev())
            } else {
                ranks.start += run.len();
                Either::Right(run.iter())
            })
        };
        std::iter::from_fn(next_run).flatten()
    }

    pub fn insert(&mut self, rank: usize, member: Member) {
        self.len += 1;
        if let Some(right) = self.root.insert(rank, member, &mut self.memory_bytes) {
            let left = std::mem::take(&mut self.root);
            self.memory_bytes += left.memory_bytes();
            self.root = Node::Branch(Arc::new([left, right].into_iter().map(Child::of).collect()));
        }
    }

    pub fn remove(&mut self, rank: usize) -> Member {
        self.len -= 1;
        let removed = self.root.remove(rank, &mut self.memory_bytes);
        if let Node::Branch(children) = &self.root
            && let [only] = &children[..]
        {
            self.root = only.node.clone();
            self.memory_bytes -= self.root.memory_bytes();
        }
        removed
    }

    /// The leaf in which `boundary` lies, and how many members lie before that leaf.
    fn leaf_of(&self, boundary: Boundary) -> (usize, &[Member]) {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Branch(children) => {
                    let index = children[1..].partition_point(|child| {
                        boundary.is_after(child.score, || child.first.key())
                    });
                    node = &children[index].node;
                    node.prefetch();
                    rank += total_len(&children[..index]);
                }
                Node::Leaf(members) => return (rank, members),
            }
        }
    }

    /// The leaf that holds `rank`, and its index there.
    fn leaf_at(&self, mut rank: usize) -> (&[Member], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(members) => return (members, rank),
                Node::Branch(children) => node = &children[descend(children, &mut rank)].node,
            }
        }
    }
}

impl Default for Node {
    fn default() -> Node {
        Node::Leaf(Arc::default())
    }
}

impl Node {
    /// Returns the node that split off to the right, if this one was full.
    fn insert(&mut self, mut rank: usize, member: Member, tally: &mut usize) -> Option<Node> {
        let right = match self {
            Node::Leaf(members) => Node::Leaf(insert_or_split(members, rank, member)?),
            Node::Branch(shared) => {
                let children = Arc::make_mut(shared);
                let index = descend(children, &mut rank);
                let child = &mut children[index];
                let Some(right) = child.node.insert(rank, member, tally) else {
                    child.changed_at(rank, 1);
                    return None;
                };
                child.refresh();
                Node::Branch(insert_or_split(shared, index + 1, Child::of(right))?)
            }
        };
        *tally += right.memory_bytes();
        Some(right)
    }

    fn remove(&mut self, mut rank: usize, tally: &mut usize) -> Member {
        let children = match self {
            Node::Leaf(members) => return Arc::make_mut(members).remove(rank),
            Node::Branch(children) => Arc::make_mut(children),
        };
        let index = descend(children, &mut rank);
        let removed = children[index].node.remove(rank, tally);
        if !children[index].node.is_sparse() {
            children[index].changed_at(rank, -1);
            return removed;
        }
        let index = index.max(1);
        let [left, right] = &mut children[index - 1..=index] else { unreachable!("two of them") };
        let merged = match (&mut left.node, &mut right.node) {
            (Node::Leaf(left), Node::Leaf(right)) => merge_or_level(left, right),
            (Node::Branch(left), Node::Branch(right)) => merge_or_level(left, right),
            _ => unreachable!("every leaf is equally deep"),
        };
        left.refresh();
        if merged {
            *tally -= children.remove(index).node.memory_bytes();
        } else {
            right.refresh();
        }
        removed
    }

    #[inline]
    fn prefetch(&self) {
        match self {
            Node::Leaf(members) => prefetch_all(&**members),
            Node::Branch(children) => prefetch_all(&**children),
        }
    }

    fn is_sparse(&self) -> bool {
        match self {
            Node::Leaf(members) => members.len() < LEAF_MEMBERS / 3,
            Node::Branch(children) => children.len() < BRANCH_CHILDREN / 3,
        }
    }

    fn len(&self) -> usize {
        match self {
            Node::Leaf(members) => members.len(),
            Node::Branch(children) => total_len(children),
        }
    }

    fn first(&self) -> (Member, f64) {
        match self {
            Node::Leaf(members) => (members[0].clone(), score_of(&members[0])),
            Node::Branch(children) => (children[0].first.clone(), children[0].score),
        }
    }

    fn memory_bytes(&self) -> usize {
        size_of::<usize>()
            + match self {
                Node::Leaf(members) => size_of_val(&**members),
                Node::Branch(children) => size_of_val(&**children),
            }
    }
}

impl Child {
    fn of(node: Node) -> Child {
        let (first, score) = node.first();
        Child { len: node.len(), node, first, score }
    }

    fn refresh(&mut self) {
        (self.len, (self.first, self.score)) = (self.node.len(), self.node.first());
    }

    /// `refresh`, for one member more or less.
    fn changed_at(&mut self, rank: usize, growth: isize) {
        self.len = self.len.wrapping_add_signed(growth);
        if rank == 0 {
            (self.first, self.score) = self.node.first();
        }
    }
}

/// Each member that is compared is a cache miss. Bisecting would take six in a row, so this loads
/// every eighth member at once, and then those between two of them.
fn rank_in(leaf: &[Member], boundary: Boundary) -> usize {
    const STRIDE: usize = 8;
    let is_before = |member: &Member| boundary.is_after(score_of(member), || member.key());
    let groups = leaf.as_chunks::<STRIDE>().0;
    groups.iter().for_each(|[.., last]| last.prefetch());
    let start = STRIDE * groups.partition_point(|[.., last]| is_before(last));
    let group = &leaf[start..leaf.len().min(start + STRIDE - 1)];
    group.iter().for_each(Member::prefetch);
    start + group.partition_point(is_before)
}

fn total_len(children: &[Child]) -> usize {
    children.iter().map(|child| child.len).sum()
}

/// The index of the child that holds `rank`, which becomes a rank within that child.
#[inline]
fn descend(children: &[Child], rank: &mut usize) -> usize {
    let mut index = 0;
    while index + 1 < children.len() && *rank >= children[index].len {
        *rank -= children[index].len;
        index += 1;
    }
    index
}

/// Returns the right part of a node that was full.
fn insert_or_split<T: Clone, const N: usize>(
    node: &mut Arc<ArrayVec<T, N>>,
    index: usize,
    item: T,
) -> Option<Arc<ArrayVec<T, N>>> {
    let left = Arc::make_mut(node);
    let item = left.try_insert(index, item).err()?.element();
    // Sets often grow at one end, and halving would then leave every node half empty for good.
    let kept = match index {
        0 | 1 => N / 8,
        _ if index == N => N - N / 8,
        _ => N / 2,
    };
    let mut right: ArrayVec<T, N> = left.drain(kept..).collect();
    match index.checked_sub(kept) {
        Some(index) => right.insert(index, item),
        None => left.insert(index, item),
    }
    Some(Arc::new(right))
}

/// Moves all into `left` if there is room, and returns true; or else gives each neighbour half.
fn merge_or_level<T: Clone, const N: usize>(
    left: &mut Arc<ArrayVec<T, N>>,
    right: &mut Arc<ArrayVec<T, N>>,
) -> bool {
    let (left, right) = (Arc::make_mut(left), Arc::make_mut(right));
    let total = left.len() + right.len();
    let mut items = left.take().into_iter().chain(right.take());
    left.extend(items.by_ref().take(if total <= N { total } else { total / 2 }));
    right.extend(items);
    right.is_empty()
}
