//! The members of a large sorted set in order: a counted B+ tree whose nodes are copied on write.
//!
//! A leaf holds only pointers to members, which it shares with the set's table. A branch knows each
//! child's size and first member, so one descent finds a rank or a boundary. Every leaf is equally
//! deep, and no node but the root is ever empty. The tree changes by rank alone: keeping the order
//! is the caller's job.
//!
//! A large hash keeps its fields that have deadlines in such a tree too.

use std::convert::Infallible;
use std::ops::Range;

use arrayvec::ArrayVec;
use either::Either;
use triomphe::Arc;

use super::order::Boundary;
use crate::memory::defrag::Defragger;
use crate::memory::lazyfree;
use crate::memory::prefetch::prefetch_all;
use crate::value::entry::{Entry, Payload};

/// With their reference counts, a leaf and a branch fill the allocator's size classes of 512 and
/// 1,280 bytes.
const LEAF_MEMBERS: usize = 62;
const BRANCH_CHILDREN: usize = 31;

/// A member of a large sorted set. The entry's key is the name, and its bytes are the score.
pub type Member = Entry<Infallible>;

/// The members of a sorted set, in order.
#[derive(Clone, Default)]
pub struct Tree {
    root: Node,
    len: usize,
    /// The memory of all nodes but the root.
    memory_bytes: usize,
}

#[derive(Clone)]
enum Node {
    Leaf(Arc<ArrayVec<Member, LEAF_MEMBERS>>),
    Branch(Arc<ArrayVec<Child, BRANCH_CHILDREN>>),
}

/// A branch's pointer to a node, with what a descent needs to know of that subtree.
#[derive(Clone)]
struct Child {
    node: Node,
    /// The number of members in the subtree.
    len: usize,
    first: Member,
    /// The score of `first`, repeated here so that a descent seldom reads a member.
    score: f64,
}

pub fn member(name: &[u8], score: f64) -> Member {
    Entry::with_bytes(name, &score.to_ne_bytes(), None)
}

/// Returns a member's score. That of a hash's field is its deadline.
#[inline]
pub fn score_of(member: &Member) -> f64 {
    if let Some(deadline) = member.deadline() {
        return deadline.0 as f64;
    }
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
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, rank: usize) -> Option<&Member> {
        let (leaf, index) = self.leaf_at(rank);
        leaf.get(index)
    }

    /// Returns the memory of the nodes, without the members.
    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes + self.root.memory_bytes()
    }

    /// Returns the number of members before `boundary`.
    pub fn rank(&self, boundary: Boundary) -> usize {
        let (before, leaf) = self.leaf_of(boundary);
        before + rank_in(leaf, boundary)
    }

    /// Returns the rank of one of the tree's members. It compares pointers in the leaf, so it does
    /// not read the other members.
    pub fn rank_of(&self, member: &Member) -> usize {
        let boundary = Boundary::before(member.key(), score_of(member));
        let (before, leaf) = self.leaf_of(Boundary { after_equals: true, ..boundary });
        // A member with very many owners may have been copied.
        before
            + leaf
                .iter()
                .position(|other| other.ptr_eq(member))
                .unwrap_or_else(|| rank_in(leaf, boundary))
    }

    /// Returns the members at `ranks`, all of which must exist. It prefetches them a leaf at a
    /// time.
    pub fn range(&self, mut ranks: Range<usize>, reverse: bool) -> impl Iterator<Item = &Member> {
        let next_run = move || {
            let rank = if reverse { ranks.clone().next_back() } else { ranks.clone().next() }?;
            let (leaf, index) = self.leaf_at(rank);
            if reverse {
                let run = &leaf[(index + 1).saturating_sub(ranks.len())..=index];
                run.iter().for_each(Member::prefetch);
                ranks.end -= run.len();
                Some(Either::Left(run.iter().rev()))
            } else {
                let run = &leaf[index..leaf.len().min(index + ranks.len())];
                run.iter().for_each(Member::prefetch);
                ranks.start += run.len();
                Some(Either::Right(run.iter()))
            }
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

    /// Defragments the nodes that start at `rank`, and returns the rank at which the next leaf
    /// starts, if there is one.
    pub fn relocate(&mut self, rank: usize, defragger: &mut Defragger) -> Option<usize> {
        if rank >= self.len {
            return None;
        }
        let mut node = &mut self.root;
        let mut rank_in_node = rank;
        loop {
            let end = rank - rank_in_node + node.len();
            match node {
                Node::Leaf(members) if rank_in_node == 0 => defragger.visit(members),
                Node::Branch(children) if rank_in_node == 0 => defragger.visit(children),
                _ => {}
            }
            let Node::Branch(children) = node else { return Some(end) };
            let Some(children) = Arc::get_mut(children) else { return Some(end) };
            let index = descend(children, &mut rank_in_node);
            node = &mut children[index].node;
        }
    }

    /// Returns the number of members before the leaf in which `boundary` lies, and that leaf.
    fn leaf_of(&self, boundary: Boundary) -> (usize, &[Member]) {
        let mut node = &self.root;
        let mut rank = 0;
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

    /// Returns the leaf that holds `rank`, and the member's index in it.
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
    /// Inserts a member, and adds the memory of any new nodes to `tree_bytes`. Returns the node
    /// that split off to the right, if this one was full.
    fn insert(&mut self, mut rank: usize, member: Member, tree_bytes: &mut usize) -> Option<Node> {
        let right = match self {
            Node::Leaf(members) => Node::Leaf(insert_or_split(members, rank, member)?),
            Node::Branch(shared) => {
                let children = Arc::make_mut(shared);
                let index = descend(children, &mut rank);
                let child = &mut children[index];
                let Some(right) = child.node.insert(rank, member, tree_bytes) else {
                    child.changed_at(rank, 1);
                    return None;
                };
                child.refresh();
                Node::Branch(insert_or_split(shared, index + 1, Child::of(right))?)
            }
        };
        *tree_bytes += right.memory_bytes();
        Some(right)
    }

    /// Removes a member, and subtracts the memory of any freed nodes from `tree_bytes`.
    fn remove(&mut self, mut rank: usize, tree_bytes: &mut usize) -> Member {
        let children = match self {
            Node::Leaf(members) => return Arc::make_mut(members).remove(rank),
            Node::Branch(children) => Arc::make_mut(children),
        };
        let index = descend(children, &mut rank);
        let removed = children[index].node.remove(rank, tree_bytes);
        if !children[index].node.is_sparse() {
            children[index].changed_at(rank, -1);
            return removed;
        }
        // Rebalance the sparse child with its left neighbour, or with its right one if it is first.
        let index = index.max(1);
        let [left, right] = &mut children[index - 1..=index] else { unreachable!("two of them") };
        let merged = match (&mut left.node, &mut right.node) {
            (Node::Leaf(left), Node::Leaf(right)) => merge_or_balance(left, right),
            (Node::Branch(left), Node::Branch(right)) => merge_or_balance(left, right),
            _ => unreachable!("every leaf is equally deep"),
        };
        left.refresh();
        if merged {
            *tree_bytes -= children.remove(index).node.memory_bytes();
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

    /// Returns the subtree's first member and its score.
    fn first(&self) -> (Member, f64) {
        match self {
            Node::Leaf(members) => (members[0].clone(), score_of(&members[0])),
            Node::Branch(children) => (children[0].first.clone(), children[0].score),
        }
    }

    fn memory_bytes(&self) -> usize {
        let contents = match self {
            Node::Leaf(members) => size_of_val(&**members),
            Node::Branch(children) => size_of_val(&**children),
        };
        let reference_count = size_of::<usize>();
        reference_count + contents
    }
}

impl Child {
    fn of(node: Node) -> Child {
        let (first, score) = node.first();
        Child { len: node.len(), node, first, score }
    }

    /// Recomputes the length and the first member from the node.
    fn refresh(&mut self) {
        self.len = self.node.len();
        (self.first, self.score) = self.node.first();
    }

    /// Does the work of `refresh` more cheaply, after one member was added or removed at `rank`.
    fn changed_at(&mut self, rank: usize, growth: isize) {
        self.len = self.len.wrapping_add_signed(growth);
        if rank == 0 {
            (self.first, self.score) = self.node.first();
        }
    }
}

/// Returns the number of a leaf's members before `boundary`.
///
/// Each comparison is a cache miss, and a binary search would take six in a row. So this prefetches
/// every eighth member at once, and then all those between two of them.
fn rank_in(leaf: &[Member], boundary: Boundary) -> usize {
    const STRIDE: usize = 8;
    let is_before = |member: &Member| boundary.is_after(score_of(member), || member.key());
    let groups = leaf.as_chunks::<STRIDE>().0;
    for [.., last] in groups {
        last.prefetch();
    }
    let start = STRIDE * groups.partition_point(|[.., last]| is_before(last));
    let group = &leaf[start..leaf.len().min(start + STRIDE - 1)];
    group.iter().for_each(Member::prefetch);
    start + group.partition_point(is_before)
}

fn total_len(children: &[Child]) -> usize {
    children.iter().map(|child| child.len).sum()
}

/// Returns the index of the child that holds `rank`, and makes `rank` relative to that child.
#[inline]
fn descend(children: &[Child], rank: &mut usize) -> usize {
    let mut index = 0;
    while index + 1 < children.len() && *rank >= children[index].len {
        *rank -= children[index].len;
        index += 1;
    }
    index
}

/// Inserts `item` into a node. If the node was full, splits it and returns the right part.
fn insert_or_split<T: Clone, const N: usize>(
    node: &mut Arc<ArrayVec<T, N>>,
    index: usize,
    item: T,
) -> Option<Arc<ArrayVec<T, N>>> {
    let left = Arc::make_mut(node);
    let Err(overflow) = left.try_insert(index, item) else { return None };
    let item = overflow.element();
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

/// Moves all items into `left` if they fit, and returns true. Otherwise gives each node half.
fn merge_or_balance<T: Clone, const N: usize>(
    left: &mut Arc<ArrayVec<T, N>>,
    right: &mut Arc<ArrayVec<T, N>>,
) -> bool {
    let left = Arc::make_mut(left);
    let right = Arc::make_mut(right);
    let total = left.len() + right.len();
    let mut items = left.take().into_iter().chain(right.take());
    let left_len = if total <= N { total } else { total / 2 };
    left.extend(items.by_ref().take(left_len));
    right.extend(items);
    right.is_empty()
}
