//! Publishing and subscribing.
//!
//! The publisher's thread posts to this node's subscribers and queues the message for the bus.
//! What arrives on the bus is posted by a thread of its own, in [`relay`].

mod hub;
mod keyspace;
mod subscriptions;

use super::cluster::Arrival;
use super::context::NodeCtx;
use super::error::{Error, Result};
use super::server::Server;
use super::spec::{Command, Flags, Group, NodeHandler};
use crate::cluster::Publication;
use crate::resp::Args;
use crate::util::glob;
use crate::util::time::UnixMillis;
use crate::util::worker::block_in_place_if;
pub use hub::{Hub, Kind};
pub use keyspace::Notifier;
pub use subscriptions::{Subscriptions, confirm};

/// Copying a longer message would hold up the worker's other connections.
const HEAVY_BYTES: usize = 1 << 20;

pub fn commands() -> Vec<Command> {
    use Kind::{Channel, Pattern, Shard};
    let anytime = Flags::PUBSUB | Flags::LOADING | Flags::STALE;
    let listening = |name, arity, handler: NodeHandler| {
        Command::on_node(name, arity, handler).flags(anytime | Flags::NOSCRIPT | Flags::PUSHES)
    };
    let ordered = anytime | Flags::ORDERED;
    let publishing =
        |name| Command::on_node(name, 3, publish).flags(ordered | Flags::FAST | Flags::MAY_WRITE);
    let questions = [
        Command::on_node("pubsub|channels", -2, |ctx, args| channels(ctx, args, Channel))
            .doc("[pattern]", "Lists the channels that have subscribers on this node."),
        Command::on_node("pubsub|shardchannels", -2, |ctx, args| channels(ctx, args, Shard))
            .doc("[pattern]", "Lists the shard channels that have subscribers on this node."),
        Command::on_node("pubsub|numsub", -2, |ctx, args| numsub(ctx, args, Channel))
            .doc("[channel...]", "Counts each channel's subscribers on this node."),
        Command::on_node("pubsub|shardnumsub", -2, |ctx, args| numsub(ctx, args, Shard))
            .doc("[channel...]", "Counts each shard channel's subscribers on this node."),
        Command::on_node("pubsub|numpat", 2, numpat)
            .doc("", "Counts the patterns that have subscribers on this node."),
    ];
    Group::PubSub.of([
        listening("subscribe", -2, |ctx, args| subscribe(ctx, args, Channel))
            .doc("channel...", "Listens to channels."),
        listening("psubscribe", -2, |ctx, args| subscribe(ctx, args, Pattern))
            .doc("pattern...", "Listens to all channels that match."),
        listening("ssubscribe", -2, ssubscribe)
            .keys(1, -1, 1, "not_key")
            .doc("channel...", "Listens to shard channels of one slot."),
        listening("unsubscribe", -1, |ctx, args| unsubscribe(ctx, args, Channel))
            .doc("[channel...]", "Stops listening to these channels, or to all."),
        listening("punsubscribe", -1, |ctx, args| unsubscribe(ctx, args, Pattern))
            .doc("[pattern...]", "Stops listening to these patterns, or to all."),
        listening("sunsubscribe", -1, |ctx, args| unsubscribe(ctx, args, Shard))
            .keys(1, -1, 1, "not_key")
            .doc("[channel...]", "Stops listening to these shard channels, or to all."),
        publishing("publish").doc("channel message", "Sends a message to every node's listeners."),
        publishing("spublish")
            .key(1, "not_key")
            .doc("channel message", "Sends a message to a shard channel's listeners."),
        Command::container("pubsub", questions.map(|command| command.flags(ordered)))
            .doc("", "Describes the subscriptions on this node."),
    ])
}

/// Delivers what the bus brings, so that no number of subscribers can delay a heartbeat.
pub fn relay(server: &Server) -> ! {
    loop {
        match server.cluster.arrivals.take() {
            Arrival::Published(Publication { sharded, channel, message }) => {
                server.hub.deliver(sharded, &channel.text().contiguous(), message.text());
            }
            Arrival::SlotLeft(slot) => {
                server.hub.evict(slot);
                // Locking it tells clients' caches, sooner than the next round of expiry would.
                if server.store.caches.count() > 0 {
                    drop(server.store.try_lock(slot, UnixMillis::now()));
                    server.store.feed.announce_commits();
                }
            }
        }
    }
}

fn subscribe(ctx: &mut NodeCtx, args: Args, kind: Kind) -> Result {
    for name in args.from(1).iter() {
        ctx.session.subscribe(ctx.server, kind, name);
        confirm(ctx.session, ctx.reply, kind, true, Some(name));
    }
    Ok(())
}

fn ssubscribe(ctx: &mut NodeCtx, args: Args) -> Result {
    if ctx.nested {
        return Err(Error::new("SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    let slot = ctx.enter_slot(args)?.expect("SSUBSCRIBE has a channel");
    ctx.leave_slots();
    subscribe(ctx, args, Kind::Shard)?;
    // The slot may have left since the check, and its subscribers been evicted before we joined.
    if ctx.server.store.route(slot).is_away() {
        ctx.server.hub.evict(slot);
    }
    Ok(())
}

fn unsubscribe(ctx: &mut NodeCtx, args: Args, kind: Kind) -> Result {
    ctx.enter_slot(args)?;
    ctx.leave_slots();
    let all = if args.len() == 1 { ctx.session.subscribed(kind) } else { Vec::new() };
    if args.len() == 1 && all.is_empty() {
        confirm(ctx.session, ctx.reply, kind, false, None);
    }
    for name in args.from(1).iter().chain(all.iter().map(|name| &name[..])) {
        ctx.server.hub.remove(kind, name, ctx.session.client.id);
        // Messages must not follow the confirmation, after which a client expects plain replies.
        if !ctx.nested {
            ctx.session.collect_mail(ctx.server, ctx.reply);
        }
        // That mail has confirmed it already if its slot has just left.
        if ctx.session.unsubscribe(ctx.server, kind, name) || args.len() > 1 {
            confirm(ctx.session, ctx.reply, kind, false, Some(name));
        }
    }
    Ok(())
}

/// PUBLISH, and SPUBLISH, whose channel has a slot.
fn publish(ctx: &mut NodeCtx, args: Args) -> Result {
    let sharded = ctx.enter_slot(args)?.is_some();
    ctx.leave_slots();
    let (channel, message) = (args.text(1), args.text(2));
    let bytes = channel.len() + message.len();
    if bytes > Publication::MAX_BYTES {
        return Err(Error::new("the message is too long for the cluster bus"));
    }
    let publication = || Publication { sharded, channel: channel.into(), message: message.into() };
    if let Some(attempt) = &mut ctx.session.attempt {
        attempt.publications.push(publication());
        ctx.reply.integer(ctx.server.hub.count_receivers(sharded, &args[1]));
        return Ok(());
    }
    // A transaction or script cannot wait for the bus, as it holds slots.
    ctx.server.cluster.broadcast(sharded, publication, !ctx.nested)?;
    let deliver = || ctx.server.hub.deliver(sharded, &args[1], message);
    ctx.reply.integer(block_in_place_if(bytes > HEAVY_BYTES, deliver));
    Ok(())
}

/// Publishes a message that was held back until its script could no longer be undone.
pub fn publish_held(server: &Server, publication: Publication) {
    let Publication { sharded, channel, message } = &publication;
    server.hub.deliver(*sharded, &channel.text().contiguous(), message.text());
    let copy = || Publication {
        sharded: *sharded,
        channel: channel.text().into(),
        message: message.text().into(),
    };
    // It fails only for a publisher that can wait.
    _ = server.cluster.broadcast(*sharded, copy, false);
}

fn channels(ctx: &mut NodeCtx, args: Args, kind: Kind) -> Result {
    if args.len() > 3 {
        return Err(Error::SubcommandSyntax);
    }
    let mut names = ctx.server.hub.names(kind);
    names.retain(|name| args.get(2).is_none_or(|pattern| glob::matches(pattern, name)));
    ctx.reply.bulks(names);
    Ok(())
}

fn numsub(ctx: &mut NodeCtx, args: Args, kind: Kind) -> Result {
    ctx.reply.array(2 * (args.len() - 2));
    for channel in args.from(2).iter() {
        ctx.reply.bulk(channel);
        ctx.reply.integer(ctx.server.hub.count_subscribers(kind, channel));
    }
    Ok(())
}

fn numpat(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.integer(ctx.server.hub.count_names(Kind::Pattern));
    Ok(())
}
