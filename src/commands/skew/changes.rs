//! SKEW CHANGES, which tells what has changed in a key since this connection last asked. The admin
//! command that splits a key uses it.

use crate::clients::{ClientKind, FollowedKey};
use crate::dispatch::NodeCtx;
use crate::resp::{Args, Error, Parse, Reply, Result};
use crate::store::WrongType;
use crate::util::number::Double;
use crate::util::worker::block_in_place;
use crate::value::{Changes, Content, DiffBudget, Elements, Payload};

const VERSION: &str = "1";
/// The most elements, and the most bytes of them, that one reply compares.
const PAGE: DiffBudget = DiffBudget { elements: 2000, bytes: 1 << 20 };

/// SKEW CHANGES version key <START | NEXT>
pub fn changes(ctx: &mut NodeCtx, args: Args) -> Result {
    if !args.is(2, VERSION) {
        return Err(Error::new(format!("only version {VERSION} is known here")));
    }
    let key = args.bytes(3);
    let is_next = args.choice(4, &[("START", false), ("NEXT", true)])?;
    let slot = ctx.lock_key_slot(args)?.expect("it has a key");
    let view = ctx.with_slot(slot, |db| {
        db.peek(key).map(|entry| match entry.payload() {
            Payload::Object(value) => Elements::of(value).ok_or(WrongType),
            Payload::Bytes(_) => Err(WrongType),
        })
    })?;
    ctx.release_locks();
    let earlier =
        ctx.session.kind.take_followed_key().filter(|followed| is_next && *followed.key == *key);
    let Some(view) = view.transpose()? else {
        ctx.reply.null_array();
        return Ok(());
    };
    let mut changes = match earlier.map(|followed| followed.changes) {
        Some(changes) if !changes.is_done() => changes,
        earlier => Changes::between(earlier, view),
    };
    block_in_place(|| write_page(ctx.reply, &mut changes));
    ctx.session.kind = ClientKind::KeyFollower(Box::new(FollowedKey { key: key.into(), changes }));
    Ok(())
}

/// Writes the next page of changes: whether more follow, the changed elements, the removed ones,
/// and, unless no changed field has a deadline, that of each one or -1.
fn write_page(reply: &mut Reply, changes: &mut Changes) {
    let mut changed = Vec::new();
    let mut removed = Vec::new();
    let mut deadlines = Vec::new();
    let has_more = changes.advance(PAGE, |(name, content)| {
        let list = if content.is_some() { &mut changed } else { &mut removed };
        list.push(name.bytes().to_vec());
        match content {
            Some(Content::Value(value, deadline)) => {
                list.push(value.bytes().to_vec());
                deadlines.push(deadline.map_or(-1, |deadline| deadline.0 as i64));
            }
            Some(Content::Score(score)) => {
                list.push(Double(score).precise_text().as_bytes().into())
            }
            Some(Content::Nothing) | None => {}
        }
    });
    let has_deadlines = deadlines.iter().any(|&deadline| deadline != -1);
    reply.array(if has_deadlines { 4 } else { 3 });
    reply.bulk(if has_more { "1" } else { "0" });
    reply.bulks(changed);
    reply.bulks(removed);
    if has_deadlines {
        reply.array(deadlines.len());
        for deadline in deadlines {
            reply.integer(deadline);
        }
    }
}
