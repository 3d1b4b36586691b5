//! CONFIG.

use tracing::{info, warn};

use crate::config::{SetError, Settings};
use crate::dispatch::{Command, NodeCtx};
use crate::net::open_files;
use crate::resp::{Args, Error, Flags, Result};
use crate::util::worker::block_in_place;

pub fn command() -> Command {
    let everywhere = "request_policy:all_nodes response_policy:all_succeeded";
    let subcommands = [
        Command::on_node("config|get", -3, get)
            .doc("pattern...", "Returns the settings whose names match."),
        Command::on_node("config|set", -4, set)
            .tips(everywhere)
            .doc("<name value>...", "Changes settings, all or none."),
        Command::on_node("config|rewrite", 2, rewrite)
            .tips(everywhere)
            .doc("", "Writes the running settings into the config file."),
        Command::on_node("config|resetstat", 2, resetstat)
            .tips(everywhere)
            .doc("", "Sets INFO's counters to zero."),
    ];
    let flags = Flags::ADMIN | Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    Command::container("config", subcommands.map(|command| command.flags(flags)))
        .doc("", "Manages settings.")
}

/// CONFIG GET pattern...
fn get(ctx: &mut NodeCtx, args: Args) -> Result {
    let found = ctx.session.settings.matching(&args.from(2).iter().collect::<Vec<_>>());
    ctx.session.modes.knows_databases |= args.is(2, "cluster-databases");
    ctx.reply.map(found.len());
    for (name, value) in found {
        ctx.reply.bulk(name);
        ctx.reply.bulk(value);
    }
    Ok(())
}

/// CONFIG SET <name value>...
fn set(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.len() % 2 == 1 {
        return Err(Error::Syntax);
    }
    let pairs: Vec<_> =
        (2..args.len()).step_by(2).map(|name| (args.bytes(name), args.bytes(name + 1))).collect();
    change(ctx, &pairs).map_err(|error| Error::new(error.to_string()))?;
    ctx.node.apply_settings();
    if !ctx.nested {
        block_in_place(|| ctx.node.persistence.apply_settings());
    }
    ctx.reply.ok();
    Ok(())
}

/// Validates the new values and stores them, all or none.
fn change(ctx: &NodeCtx, pairs: &[(&[u8], &[u8])]) -> std::result::Result<(), SetError> {
    ctx.node.settings.change(|old| {
        let new =
            check_against_system(old, old.with_changes(pairs, ctx.session.client.is_local())?)?;
        let new = reload_tls(ctx, pairs, new)?;
        for warning in new.warnings(old) {
            warn!("{warning}");
        }
        if new.dir != old.dir {
            warn!("Snapshots go to the new 'dir'. The node's other files stay where they are");
        }
        Ok(new)
    })
}

/// Checks `maxclients` against the limit on open files, and that a new `dir` can be read. It makes
/// that path absolute.
fn check_against_system(
    old: &Settings,
    mut new: Settings,
) -> std::result::Result<Settings, SetError> {
    let room = open_files::room_for_clients(new.worker_count());
    if new.maxclients > old.maxclients.max(room) {
        let reason = format!(
            "The operating system is not able to handle the specified number of clients, try with {room}"
        );
        return Err(SetError::Refused("maxclients".into(), reason));
    }
    if new.dir != old.dir {
        let folder = new.dir.canonicalize().and_then(|dir| dir.read_dir().map(|_| dir));
        new.dir = folder.map_err(|cause| SetError::Refused("dir".into(), cause.to_string()))?;
    }
    Ok(new)
}

/// CONFIG REWRITE
fn rewrite(ctx: &mut NodeCtx, _: Args) -> Result {
    let rewrite = |settings: &Settings| {
        settings.rewrite(|included| ctx.node.users.user_lines_besides(included, settings))
    };
    let outcome = block_in_place(|| ctx.node.settings.write_in_order(rewrite));
    outcome.map_err(|error| Error::new(error.to_string()))?;
    info!("CONFIG REWRITE has written the config file");
    ctx.reply.ok();
    Ok(())
}

/// Reads the certificates again if any `tls-` setting is given, even with the value that it has.
fn reload_tls(
    ctx: &NodeCtx,
    pairs: &[(&[u8], &[u8])],
    changed: Settings,
) -> std::result::Result<Settings, SetError> {
    let mut names = pairs.iter().map(|(name, _)| String::from_utf8_lossy(name).to_lowercase());
    if let Some(name) = names.find(|name| name.starts_with("tls-")) {
        let refuse =
            |why| SetError::Refused(name, format!("Unable to update TLS configuration: {why}"));
        ctx.node.peers.tls.load(&changed).map_err(refuse)?;
    }
    Ok(changed)
}

/// CONFIG RESETSTAT
fn resetstat(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.session.update_client_info(&ctx.node.stats, ctx.reply.protocol);
    ctx.node.reset_counts();
    ctx.reply.ok();
    Ok(())
}
