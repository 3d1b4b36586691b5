//! The Pub/Sub commands.

use crate::clients::ChannelKind;
use crate::cluster::Publication;
use crate::dispatch::{self, Command, NodeCtx, NodeHandler};
use crate::resp::{Args, Error, Flags, Group, Result};
use crate::util::glob::Glob;
use crate::util::worker::block_in_place_if;

/// The longest message that is delivered without `block_in_place`. Copying a longer one would delay
/// the worker's other connections.
const QUICK_MESSAGE_BYTES: usize = 1 << 20;

pub fn commands() -> Vec<Command> {
    use ChannelKind::{Channel, Pattern, Shard};
    let anytime = Flags::PUBSUB | Flags::LOADING | Flags::STALE;
    let listening = |name, arity, handler: NodeHandler| {
        Command::on_node(name, arity, handler).flags(anytime | Flags::NOSCRIPT | Flags::PUSHES)
    };
    let ordered = anytime | Flags::ORDERED;
    let publishing = |name| {
        Command::on_node(name, 3, publish)
            .flags(ordered | Flags::FAST | Flags::ONE_SLOT | Flags::MAY_WRITE)
    };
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

/// SUBSCRIBE channel... and PSUBSCRIBE pattern...
fn subscribe(ctx: &mut NodeCtx, args: Args, kind: ChannelKind) -> Result {
    for name in args.from(1).iter() {
        ctx.node.pubsub.subscribe(ctx.session, kind, name);
        ctx.session.pushes.subscriptions.confirm(ctx.reply, kind, true, Some(name));
    }
    Ok(())
}

/// SSUBSCRIBE channel...
fn ssubscribe(ctx: &mut NodeCtx, args: Args) -> Result {
    if ctx.nested {
        return Err(Error::new("SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    let slot = ctx.lock_key_slot(args)?.expect("SSUBSCRIBE has a channel");
    ctx.release_locks();
    subscribe(ctx, args, ChannelKind::Shard)?;
    // The slot may have left this node since the check, and its subscribers may have been removed
    // before this one was added.
    if ctx.node.store.route(slot).is_away() {
        ctx.node.pubsub.registry.remove_shard_channels(slot);
    }
    Ok(())
}

/// UNSUBSCRIBE [channel...], PUNSUBSCRIBE [pattern...] and SUNSUBSCRIBE [channel...]
fn unsubscribe(ctx: &mut NodeCtx, args: Args, kind: ChannelKind) -> Result {
    ctx.lock_key_slot(args)?;
    ctx.release_locks();
    let all =
        if args.len() == 1 { ctx.session.pushes.subscriptions.names(kind) } else { Vec::new() };
    if args.len() == 1 && all.is_empty() {
        ctx.session.pushes.subscriptions.confirm(ctx.reply, kind, false, None);
    }
    for name in args.from(1).iter().chain(all.iter().map(|name| &name[..])) {
        ctx.node.pubsub.registry.remove(kind, name, ctx.session.client.id);
        // Messages must not follow the confirmation, after which a client expects plain replies.
        if !ctx.nested {
            dispatch::collect_mail(ctx.node, ctx.session, ctx.reply);
        }
        // If the channel's slot has just left this node, those pushes included the confirmation.
        if ctx.node.pubsub.unsubscribe(ctx.session, kind, name) || args.len() > 1 {
            ctx.session.pushes.subscriptions.confirm(ctx.reply, kind, false, Some(name));
        }
    }
    Ok(())
}

/// PUBLISH channel message and SPUBLISH channel message
fn publish(ctx: &mut NodeCtx, args: Args) -> Result {
    let sharded = ctx.lock_key_slot(args)?.is_some();
    ctx.release_locks();
    let channel = args.paged(1);
    let message = args.paged(2);
    let bytes = channel.len() + message.len();
    if bytes > Publication::MAX_BYTES {
        return Err(Error::new("the message is too long for the cluster bus"));
    }
    let publication = || Publication { sharded, channel: channel.into(), message: message.into() };
    // A script that may still be undone sends its messages only at its end.
    if let Some(attempt) = &mut ctx.session.request.attempt {
        attempt.publications.push(publication());
        ctx.reply.integer(ctx.node.pubsub.registry.count_receivers(sharded, &args[1]));
        return Ok(());
    }
    // A transaction or script cannot wait for the bus, as it holds slots.
    ctx.node.cluster.broadcast(sharded, publication, !ctx.nested).map_err(Error::Wait)?;
    let deliver = || ctx.node.pubsub.registry.deliver(sharded, &args[1], message);
    ctx.reply.integer(block_in_place_if(bytes > QUICK_MESSAGE_BYTES, deliver));
    Ok(())
}

/// PUBSUB CHANNELS [pattern] and PUBSUB SHARDCHANNELS [pattern]
fn channels(ctx: &mut NodeCtx, args: Args, kind: ChannelKind) -> Result {
    if args.len() > 3 {
        return Err(Error::SubcommandSyntax);
    }
    let mut names = ctx.node.pubsub.registry.names(kind);
    if let Some(pattern) = args.get(2).map(Glob::new) {
        names.retain(|name| pattern.matches(name));
    }
    ctx.reply.bulks(names);
    Ok(())
}

/// PUBSUB NUMSUB [channel...] and PUBSUB SHARDNUMSUB [channel...]
fn numsub(ctx: &mut NodeCtx, args: Args, kind: ChannelKind) -> Result {
    ctx.reply.array(2 * (args.len() - 2));
    for channel in args.from(2).iter() {
        ctx.reply.bulk(channel);
        ctx.reply.integer(ctx.node.pubsub.registry.count_subscribers(kind, channel));
    }
    Ok(())
}

/// PUBSUB NUMPAT
fn numpat(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.integer(ctx.node.pubsub.registry.count_names(ChannelKind::Pattern));
    Ok(())
}
