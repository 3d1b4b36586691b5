//! ACL.

use std::path::PathBuf;

use crate::acl::rule::{self, Unclosed};
use crate::acl::{DEFAULT_USER, Selector, User, category_named, to_hex};
use crate::clients::ChannelKind;
use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Args, Categories, Error, Flags, Parse, Reply, Result, shown};
use crate::util::worker::block_in_place;

const MAX_GENPASS_BITS: i64 = 4096;

pub fn command() -> Command {
    let everywhere = "request_policy:all_nodes response_policy:all_succeeded";
    let for_admins = [
        Command::on_node("acl|setuser", -3, setuser)
            .tips(everywhere)
            .doc("username [rule...]", "Creates or changes a user, by all the rules or none."),
        Command::on_node("acl|deluser", -3, deluser)
            .tips(everywhere)
            .doc("username...", "Deletes users, and closes their connections."),
        Command::on_node("acl|getuser", 3, getuser).doc("username", "Describes a user."),
        Command::on_node("acl|list", 2, list).doc("", "Returns the users as lines of an ACL file."),
        Command::on_node("acl|users", 2, users).doc("", "Lists the users' names."),
        Command::on_node("acl|load", 2, load).doc("", "Replaces the users by those in aclfile."),
        Command::on_node("acl|save", 2, save)
            .tips(everywhere)
            .doc("", "Writes the users to aclfile."),
        Command::on_node("acl|log", -2, log)
            .doc("[count | RESET]", "Returns the latest denials, or forgets them."),
        Command::on_node("acl|dryrun", -4, dryrun)
            .doc("username command [argument...]", "Says whether a user may make a request."),
    ];
    let for_all = [
        Command::on_node("acl|cat", -2, cat)
            .doc("[category]", "Lists the categories, or the commands in one."),
        Command::on_node("acl|genpass", -2, genpass)
            .doc("[bits]", "Returns a random password, of 256 bits unless told otherwise."),
        Command::on_node("acl|whoami", 2, whoami).doc("", "Returns the connection's user."),
    ];
    let all = for_admins.into_iter().map(|command| command.flags(Flags::ADMIN)).chain(for_all);
    let anytime = Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    Command::container("acl", all.map(|command| command.flags(anytime))).doc("", "Manages users.")
}

/// ACL SETUSER username [rule...]
fn setuser(ctx: &mut NodeCtx, args: Args) -> Result {
    let name = &args[2];
    let context = ctx.node.users.rule_context(&ctx.session.settings);
    if !rule::is_one_word(name) {
        return Err(Error::new("Usernames can't contain spaces or null characters"));
    }
    let rules = rule::group(args.from(3).iter()).map_err(|Unclosed(start)| {
        Error::new(format!("Unmatched parenthesis in acl selector starting at '{}'.", shown(start)))
    })?;
    ctx.node.users.change(name, |old| -> Result<User> {
        let mut user = old.unwrap_or_else(|| User::new(name, context));
        for rule in &rules {
            user.apply(rule, context).map_err(|fault| {
                Error::new(format!("Error in ACL SETUSER modifier '{}': {fault}", shown(rule)))
            })?;
        }
        Ok(user)
    })?;
    close_unauthorized_clients(ctx);
    ctx.reply.ok();
    Ok(())
}

/// ACL DELUSER username...
fn deluser(ctx: &mut NodeCtx, args: Args) -> Result {
    let names = args.from(2).iter();
    if names.clone().any(|name| name == DEFAULT_USER) {
        return Err(Error::new("The 'default' user cannot be removed"));
    }
    let deleted = names.filter(|name| ctx.node.users.delete(name)).count();
    ctx.reply.integer(deleted);
    close_unauthorized_clients(ctx);
    Ok(())
}

/// ACL GETUSER username
fn getuser(ctx: &mut NodeCtx, args: Args) -> Result {
    let reply = &mut *ctx.reply;
    let Some(user) = ctx.node.users.get(&args[2]) else {
        reply.null();
        return Ok(());
    };
    reply.map(3 + selector_fields(&user.selectors[0]).len());
    reply.bulk("flags");
    reply.set(user.flags().len());
    user.flags().iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    reply.bulks(&user.hashes);
    write_selector(reply, &user.selectors[0]);
    reply.bulk("selectors");
    reply.array(user.selectors.len() - 1);
    for selector in &user.selectors[1..] {
        reply.map(selector_fields(selector).len());
        write_selector(reply, selector);
    }
    Ok(())
}

/// Returns the fields that describe a selector in ACL GETUSER. Valkey's `databases` is there only if
/// they are limited, since Redis has no such field.
fn selector_fields(selector: &Selector) -> Vec<(&'static str, Vec<u8>)> {
    let mut fields = vec![
        ("commands", selector.commands.rules().join(&b' ')),
        ("keys", selector.key_rules().join(&b' ')),
        ("channels", selector.channel_rules().join(&b' ')),
    ];
    match selector.databases.rule() {
        Some(rule) if rule == b"resetdbs" => fields.push(("databases", Vec::new())),
        Some(rule) => fields.push(("databases", rule)),
        None => {}
    }
    fields
}

fn write_selector(reply: &mut Reply, selector: &Selector) {
    for (field, rules) in selector_fields(selector) {
        reply.bulk(field);
        reply.bulk(rules);
    }
}

/// ACL LIST
fn list(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.bulks(ctx.node.users.all().iter().map(|user| user.to_acl_line()));
    Ok(())
}

/// ACL USERS
fn users(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.bulks(ctx.node.users.all().iter().map(|user| &user.name));
    Ok(())
}

/// ACL WHOAMI
fn whoami(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.bulk(&ctx.session.login.user.name);
    Ok(())
}

/// ACL LOAD
fn load(ctx: &mut NodeCtx, _: Args) -> Result {
    let path = aclfile(ctx)?;
    block_in_place(|| ctx.node.users.load_acl_file(&path, &ctx.session.settings)).map_err(|faults| {
        Error::new(format!(
            "{faults} WARNING: ACL errors detected, no change to the previously active ACL rules \
             was performed"
        ))
    })?;
    close_unauthorized_clients(ctx);
    ctx.reply.ok();
    Ok(())
}

/// ACL SAVE
fn save(ctx: &mut NodeCtx, _: Args) -> Result {
    let path = aclfile(ctx)?;
    block_in_place(|| ctx.node.users.save_acl_file(&path, &ctx.session.settings)).map_err(
        |cause| {
            tracing::warn!("Cannot write aclfile '{}': {cause}", path.display());
            Error::new(format!("There was an error trying to save the ACLs: {cause}"))
        },
    )?;
    ctx.reply.ok();
    Ok(())
}

/// Returns the path of the ACL file, or Redis's error if none is configured.
fn aclfile(ctx: &NodeCtx) -> Result<PathBuf> {
    ctx.session.settings.aclfile.clone().ok_or(Error::new(
        "This Redis instance is not configured to use an ACL file. You may want to specify users \
         via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis \
         configuration file set) in order to store users in the Redis configuration.",
    ))
}

/// ACL LOG [count | RESET]
fn log(ctx: &mut NodeCtx, args: Args) -> Result {
    match args.len() {
        2 => ctx.node.users.denials.write(ctx.reply, 10),
        3 if args.is(2, "RESET") => {
            ctx.node.users.denials.clear();
            ctx.reply.ok();
        }
        3 => ctx.node.users.denials.write(ctx.reply, args.integer(2)?.max(0) as usize),
        _ => return Err(Error::SubcommandSyntax),
    }
    Ok(())
}

/// ACL DRYRUN username command [argument...]
fn dryrun(ctx: &mut NodeCtx, args: Args) -> Result {
    let missing = |what, at| Error::new(format!("{what} '{}' not found", shown(args.bytes(at))));
    let user = ctx.node.users.get(&args[2]).ok_or_else(|| missing("User", 2))?;
    let request = args.from(3);
    let command = ctx.node.client_commands.find(request).ok_or_else(|| missing("Command", 3))?;
    if !command.accepts(request.len()) {
        return Err(Error::new(format!(
            "wrong number of arguments for '{}' command",
            command.name
        )));
    }
    match user.check(command, request, ctx.session.modes.database) {
        Ok(()) => ctx.reply.ok(),
        Err(denial) => ctx.reply.bulk(denial.full_text()),
    }
    Ok(())
}

/// ACL CAT [category]
fn cat(ctx: &mut NodeCtx, args: Args) -> Result {
    let names: Vec<_> = match args.len() {
        2 => Categories::all().iter_names().map(|(name, _)| name.to_lowercase()).collect(),
        3 => {
            let unknown = || Error::new(format!("Unknown category '{}'", shown(&args[2])));
            let category = category_named(&args[2]).ok_or_else(unknown)?;
            let all = ctx.node.commands.with_subcommands();
            all.filter(|command| command.all_categories().intersects(category))
                .map(|command| command.name.into())
                .collect()
        }
        _ => return Err(Error::SubcommandSyntax),
    };
    ctx.reply.bulks(names);
    Ok(())
}

/// ACL GENPASS [bits]
fn genpass(ctx: &mut NodeCtx, args: Args) -> Result {
    let bits = match args.len() {
        2 => 256,
        3 => args.integer(2)?,
        _ => return Err(Error::SubcommandSyntax),
    };
    if !(1..=MAX_GENPASS_BITS).contains(&bits) {
        return Err(Error::new(format!(
            "ACL GENPASS argument must be the number of bits for the output password, a positive \
             number up to {MAX_GENPASS_BITS}"
        )));
    }
    let mut random = [0; MAX_GENPASS_BITS as usize / 8];
    getrandom::fill(&mut random)
        .map_err(|cause| Error::new(format!("no random bytes: {cause}")))?;
    ctx.reply.bulk(&to_hex(&random)[..(bits as usize).div_ceil(4)]);
    Ok(())
}

/// Closes the other connections whose user has been deleted, or has lost access to a channel that
/// they subscribe to.
fn close_unauthorized_clients(ctx: &NodeCtx) {
    let clients = &ctx.node.clients;
    let mut unauthorized = clients.list();
    unauthorized.retain(|client| client.user().is_some_and(|user| user.is_deleted()));
    unauthorized.extend(ctx.node.pubsub.registry.subscribers_where(|kind, name, client| {
        client.user().is_some_and(|user| !user.may_subscribe(name, kind == ChannelKind::Pattern))
    }));
    for client in &unauthorized {
        if client.id != ctx.session.client.id {
            clients.kill(client);
        }
    }
}
