//! CLIENT TRACKING, CACHING, GETREDIR and TRACKINGINFO.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use super::ON_OR_OFF;
use crate::clients::{Client, ClientId, Tracker, Tracking, TrackingMode};
use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Args, Error, Parse, Result, shown};

pub fn commands() -> [Command; 4] {
    [
        Command::on_node("client|tracking", -3, tracking).doc(
            "<ON | OFF> [REDIRECT id] [PREFIX prefix]... [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
            "Asks to be told when keys that the client may have cached change.",
        ),
        Command::on_node("client|caching", 3, caching)
            .doc("<YES | NO>", "Says whether the next command's keys are tracked."),
        Command::on_node("client|getredir", 2, getredir)
            .doc("", "Returns the id of the connection that gets this one's invalidations."),
        Command::on_node("client|trackinginfo", 2, trackinginfo)
            .doc("", "Describes the connection's tracking."),
    ]
}

/// The options of CLIENT TRACKING.
#[derive(Default)]
struct Options<'a> {
    redirect: Option<Arc<Client>>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

/// CLIENT TRACKING <ON | OFF> [REDIRECT id] [PREFIX prefix]... [BCAST] [OPTIN] [OPTOUT] [NOLOOP]
fn tracking(ctx: &mut NodeCtx, args: Args) -> Result {
    let options = parse_options(ctx, args)?;
    if args.choice(2, ON_OR_OFF)? {
        start(ctx, options)?;
    } else {
        ctx.session.stop_tracking(&ctx.node.store);
    }
    ctx.reply.ok();
    Ok(())
}

fn parse_options<'a>(ctx: &NodeCtx, args: Args<'a>) -> Result<Options<'a>> {
    let mut options = Options::default();
    let mut position = 3;
    while position < args.len() {
        let takes_value = |word| args.is(position, word) && position + 1 < args.len();
        if takes_value("REDIRECT") {
            if options.redirect.is_some() {
                return Err(Error::new("A client can only redirect to a single other client"));
            }
            position += 1;
            let target = ctx.node.clients.get(ClientId(args.integer(position)? as u64));
            let missing = Error::new("The client ID you want redirect to does not exist");
            options.redirect = Some(target.ok_or(missing)?);
        } else if takes_value("PREFIX") {
            position += 1;
            options.prefixes.push(args.bytes(position));
        } else if args.is(position, "BCAST") {
            options.broadcast = true;
        } else if args.is(position, "OPTIN") {
            options.opt_in = true;
        } else if args.is(position, "OPTOUT") {
            options.opt_out = true;
        } else if args.is(position, "NOLOOP") {
            options.no_loop = true;
        } else {
            return Err(Error::Syntax);
        }
        position += 1;
    }
    Ok(options)
}

/// Turns tracking on. If it is on already, this changes its options and adds the prefixes.
fn start(ctx: &mut NodeCtx, mut options: Options) -> Result {
    let session = &mut *ctx.session;
    let caches = &ctx.node.store.client_caches;
    let current = session.pushes.tracking.as_ref();
    let mode = choose_mode(&options, current.map(|tracking| tracking.mode))?;
    check_prefixes(&options.prefixes, current.map(|tracking| &tracking.prefixes))?;
    if options.broadcast && options.prefixes.is_empty() {
        options.prefixes.push(b"");
    }
    let tracking = session.pushes.tracking.get_or_insert_with(|| {
        let tracker = Arc::new(Tracker::new(session.client.id, options.broadcast));
        Box::new(Tracking {
            tracker,
            mode,
            prefixes: BTreeSet::new(),
            has_caching_override: false,
            pending_invalidations: Default::default(),
        })
    });
    tracking.mode = mode;
    tracking.tracker.configure(session.client.clone(), options.redirect, options.no_loop);
    caches.add(tracking.tracker.clone());
    for prefix in options.prefixes {
        if tracking.prefixes.insert(prefix.into()) {
            caches.add_prefix(tracking.tracker.clone(), prefix);
        }
    }
    session.client.details.lock().tracker = Some(tracking.tracker.clone());
    Ok(())
}

/// Returns the mode that the options ask for. It fails if they contradict each other or the
/// `current` mode.
fn choose_mode(options: &Options, current: Option<TrackingMode>) -> Result<TrackingMode> {
    let cannot_switch = |what| {
        Err(Error::new(format!(
            "You can't switch {what} before disabling tracking for this client, and then \
             re-enabling it with a different mode."
        )))
    };
    if !options.broadcast && !options.prefixes.is_empty() {
        return Err(Error::new("PREFIX option requires BCAST mode to be enabled"));
    }
    if current.is_some_and(|mode| (mode == TrackingMode::Broadcast) != options.broadcast) {
        return cannot_switch("BCAST mode on/off");
    }
    if options.broadcast {
        if options.opt_in || options.opt_out {
            return Err(Error::new("OPTIN and OPTOUT are not compatible with BCAST"));
        }
        return Ok(TrackingMode::Broadcast);
    }
    match (options.opt_in, options.opt_out, current) {
        (true, true, _) => Err(Error::new("You can't specify both OPTIN mode and OPTOUT mode")),
        (true, _, Some(TrackingMode::OptOut)) | (_, true, Some(TrackingMode::OptIn)) => {
            cannot_switch("OPTIN/OPTOUT mode")
        }
        (true, false, _) => Ok(TrackingMode::OptIn),
        (false, true, _) => Ok(TrackingMode::OptOut),
        (false, false, _) => Ok(TrackingMode::EveryRead),
    }
}

/// Checks that no new prefix overlaps another new one, or an existing one.
fn check_prefixes(new: &[&[u8]], existing: Option<&BTreeSet<Box<[u8]>>>) -> Result {
    let overlap = |prefix: &[u8], what, other: &[u8]| {
        Err(Error::new(format!(
            "Prefix '{}' overlaps with {what} prefix '{}'. Prefixes for a single client must not \
             overlap.",
            shown(prefix),
            shown(other),
        )))
    };
    let mut earlier = BTreeSet::new();
    for &prefix in new {
        if let Some(other) = existing.and_then(|existing| overlapping(existing, prefix)) {
            return overlap(prefix, "an existing", other);
        }
        if let Some(other) = overlapping(&earlier, prefix) {
            return overlap(other, "another provided", prefix);
        }
        earlier.insert(prefix.into());
    }
    Ok(())
}

/// Returns a prefix in `all` that overlaps `prefix`. Those in `all` do not overlap each other, so
/// only a neighbour in sort order can.
fn overlapping<'p>(all: &'p BTreeSet<Box<[u8]>>, prefix: &[u8]) -> Option<&'p [u8]> {
    let before = all.range::<[u8], _>((Unbounded, Excluded(prefix))).next_back();
    let after = all.range::<[u8], _>((Included(prefix), Unbounded)).next();
    let mut near = all.first().into_iter().chain(before).chain(after).map(|other| &**other);
    near.find(|other| other.starts_with(prefix) || prefix.starts_with(other))
}

/// CLIENT CACHING <YES | NO>
fn caching(ctx: &mut NodeCtx, args: Args) -> Result {
    let tracking = ctx.session.pushes.tracking.as_mut().ok_or(Error::new(
        "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT \
         mode enabled",
    ))?;
    let answers = [
        ("YES", (TrackingMode::OptIn, "YES", "OPTIN")),
        ("NO", (TrackingMode::OptOut, "NO", "OPTOUT")),
    ];
    let (mode, answer, mode_name) = args.choice(2, &answers)?;
    if tracking.mode != mode {
        return Err(Error::new(format!(
            "CLIENT CACHING {answer} is only valid when tracking is enabled in {mode_name} mode."
        )));
    }
    tracking.has_caching_override = true;
    ctx.reply.ok();
    Ok(())
}

/// CLIENT GETREDIR
fn getredir(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.integer(Tracker::redirect_id(
        ctx.session.pushes.tracking.as_ref().map(|tracking| &*tracking.tracker),
    ));
    Ok(())
}

/// CLIENT TRACKINGINFO
fn trackinginfo(ctx: &mut NodeCtx, args: Args) -> Result {
    let flags = ctx.session.pushes.tracking.as_deref().map_or(vec!["off"], flags);
    ctx.reply.map(3);
    ctx.reply.bulk("flags");
    ctx.reply.set(flags.len());
    flags.iter().for_each(|flag| ctx.reply.bulk(flag));
    ctx.reply.bulk("redirect");
    getredir(ctx, args)?;
    ctx.reply.bulk("prefixes");
    match &ctx.session.pushes.tracking {
        Some(tracking) => ctx.reply.bulks(&tracking.prefixes),
        None => ctx.reply.array(0),
    }
    Ok(())
}

/// Returns the `flags` field of CLIENT TRACKINGINFO.
fn flags(tracking: &Tracking) -> Vec<&'static str> {
    let Tracking { mode, has_caching_override, .. } = *tracking;
    let flags = [
        (true, "on"),
        (mode == TrackingMode::Broadcast, "bcast"),
        (mode == TrackingMode::OptIn, "optin"),
        (mode == TrackingMode::OptIn && has_caching_override, "caching-yes"),
        (mode == TrackingMode::OptOut, "optout"),
        (mode == TrackingMode::OptOut && has_caching_override, "caching-no"),
        (tracking.author().is_some(), "noloop"),
        (tracking.tracker.is_broken(), "broken_redirect"),
    ];
    flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect()
}
