//! Who a connection is: AUTH, and the check of each request.

use std::sync::Arc;

use super::demand::Denial;
use super::log::{Context, Reason};
use super::user::User;
use super::users::{Account, DEFAULT};
use crate::command::client::Client;
use crate::command::context::NodeCtx;
use crate::command::error::{Error, Result};
use crate::command::pubsub::Kind;
use crate::command::server::Server;
use crate::command::session::Session;
use crate::command::spec::{Command, Flags};
use crate::resp::Args;

pub struct Login {
    pub account: Account,
    /// As of the start of the window of requests.
    pub user: Arc<User>,
    /// If not, `user` is the default one.
    is_authenticated: bool,
    /// It is authenticated and may do everything, which is all that its requests look at.
    pub is_unchecked: bool,
    /// It has been authenticated at some time, if only before a RESET.
    is_known: bool,
}

impl Login {
    /// That of a new connection.
    pub fn new(server: &Server, client: &Client) -> Login {
        Login::to(server.users.default_account(), client, User::is_open)
    }

    /// For writes that were accepted elsewhere.
    pub fn of_superuser(server: &Server, client: &Client) -> Login {
        Login::to(server.users.superuser(), client, |_| true)
    }

    fn to(mut account: Account, client: &Client, is_proven: fn(&User) -> bool) -> Login {
        let user = account.borrow_and_update().clone();
        client.details.lock().account = Some(account.clone());
        let is_authenticated = is_proven(&user);
        let is_unchecked = is_authenticated && user.may_do_everything();
        Login { account, user, is_authenticated, is_unchecked, is_known: is_authenticated }
    }

    /// For RESET.
    pub fn end(&mut self, server: &Server, client: &Client) {
        *self = Login { is_known: self.is_known, ..Login::new(server, client) };
    }

    #[inline]
    pub fn is_required(&self) -> bool {
        !self.is_authenticated && !self.user.is_open()
    }

    /// Whether it has yet to show that it knows any password.
    #[inline]
    pub fn is_stranger(&self) -> bool {
        !self.is_known && self.is_required()
    }
}

impl Session {
    /// A deleted user's account is closed, which counts as a change.
    #[inline]
    pub(in crate::command) fn refresh_login(&mut self) {
        if self.login.account.has_changed().unwrap_or(true) {
            self.adopt_changed_user();
        }
    }

    /// Whoever changed the user closes its connections too, but may have missed one that was just
    /// logging in or subscribing.
    #[cold]
    fn adopt_changed_user(&mut self) {
        let user = self.login.account.borrow_and_update().clone();
        let is_barred = |kind| self.subscribed(kind).iter().any(|it| !user.may_listen(kind, it));
        self.closing |= user.is_deleted() || Kind::ALL.into_iter().any(is_barred);
        self.login.is_unchecked = self.login.is_authenticated && user.may_do_everything();
        self.login.user = user;
    }

    /// For a request that comes straight from the client.
    pub(in crate::command) fn authorize_request(
        &mut self,
        server: &Server,
        command: &Command,
        args: Args<'_>,
    ) -> Result {
        if self.login.is_required() && !command.flags.contains(Flags::NO_AUTH) {
            return Err(Error::coded("NOAUTH", "Authentication required."));
        }
        let context = self.transaction.as_ref().map_or(Context::TopLevel, |_| Context::Transaction);
        self.authorize(server, command, args, context).map_err(Error::Denied)
    }

    /// Logs a denial.
    #[inline]
    pub(in crate::command) fn authorize(
        &mut self,
        server: &Server,
        command: &Command,
        args: Args<'_>,
        context: Context,
    ) -> std::result::Result<(), Box<Denial>> {
        if self.login.is_unchecked {
            return Ok(());
        }
        self.login.user.check(command, args).inspect_err(|it| self.log_denial(server, it, context))
    }

    #[cold]
    pub(in crate::command) fn log_denial(
        &mut self,
        server: &Server,
        denial: &Denial,
        context: Context,
    ) {
        let protocol = self.client.details.lock().protocol;
        self.publish(server, protocol);
        let client = self.client.describe(self.now);
        server.denials.add(denial, context, client, self.settings.acllog_max_len);
    }
}

/// AUTH [username] password
pub fn auth(ctx: &mut NodeCtx, args: Args) -> Result {
    match args.len() {
        2 if ctx.server.users.default_account().borrow().takes_any_password() => Err(Error::new(
            "AUTH <password> called without any password configured for the default user. Are you \
             sure your configuration is correct?",
        )),
        2 => log_in(ctx, args, DEFAULT, &args[1]),
        3 => log_in(ctx, args, &args[1], &args[2]),
        _ => Err(Error::Syntax),
    }?;
    ctx.reply.ok();
    Ok(())
}

/// A failure leaves the connection as it was.
pub fn log_in(ctx: &mut NodeCtx, request: Args, name: &[u8], password: &[u8]) -> Result {
    let account = ctx.server.users.account(name);
    // The password is hashed in any case, so that the time taken does not tell which users exist.
    let user =
        account.as_ref().map_or_else(|| User::deleted(name).into(), |it| it.borrow().clone());
    let is_accepted = user.accepts(password);
    let Some(account) = account.filter(|_| is_accepted) else {
        let context = if ctx.nested { Context::Transaction } else { Context::TopLevel };
        ctx.session.log_denial(ctx.server, &Denial::new(Reason::Auth, name, &request[0]), context);
        let text = "invalid username-password pair or user is disabled.";
        return Err(Error::coded("WRONGPASS", text));
    };
    ctx.session.login = Login::to(account, &ctx.session.client, |_| true);
    Ok(())
}

/// Closes the other connections whose user is gone, or may not have one of their subscriptions.
pub(super) fn close_barred(ctx: &NodeCtx) {
    let Server { clients, hub, .. } = ctx.server;
    let mut barred = clients.list();
    barred.retain(|client| client.user().is_some_and(|user| user.is_deleted()));
    barred.extend(hub.subscribers_where(|kind, name, client| {
        client.user().is_some_and(|user| !user.may_listen(kind, name))
    }));
    barred.iter().filter(|it| it.id != ctx.session.client.id).for_each(|it| clients.kill(it));
}
