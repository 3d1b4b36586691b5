//! `evenkeel dashboard`, which starts the server of `admin::dashboard` and prints its link.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use super::{Outcome, conclude, terminal};
use crate::admin::access::Access;
use crate::admin::connection::Connection;
use crate::admin::dashboard::{DEFAULT_PORT, Dashboard, PASSWORD_VARIABLE};
use crate::admin::{Context, Error, Result};

#[derive(clap::Args)]
pub struct Options {
    /// Any node of the cluster, as HOST:PORT
    addr: String,
    /// Where to serve the page. Beyond loopback, it needs a password
    #[arg(long, value_name = "IP:PORT", default_value_t = (Ipv4Addr::LOCALHOST, DEFAULT_PORT).into())]
    listen: SocketAddr,
    /// A file with the dashboard's own password, in place of the token in its link or the variable EVENKEEL_DASHBOARD_PASSWORD
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Refuse every action
    #[arg(long)]
    read_only: bool,
}

pub(super) async fn run(options: Options, access: &Access) -> Outcome {
    conclude(serve(options, access).await, false)
}

/// Serves the dashboard until the process is ended.
async fn serve(options: Options, access: &Access) -> Result<Outcome> {
    let Options { addr, listen, password_file, read_only } = options;
    let password = match password_file {
        Some(file) => {
            let text = std::fs::read_to_string(&file)
                .context(format!("cannot read {}", file.display()))?;
            Some(text.trim_end_matches(['\r', '\n']).into())
        }
        None => std::env::var_os(PASSWORD_VARIABLE).map(|it| it.to_string_lossy().into()),
    };
    let dashboard =
        Dashboard { access: access.clone(), seed: addr.clone(), listen, password, read_only };
    let link = dashboard.start()?;
    let check_login = async {
        let mut connection = Connection::connect(access, &addr).await?;
        connection.call_now(&["CLUSTER", "MYID"]).await
    };
    // A node that is down may yet start, but a wrong login will not mend itself.
    match check_login.await {
        Err(Error::Failed(text)) if text.contains("LOADING") => {}
        Err(error @ Error::Failed(_)) => return Err(error),
        Err(error) => {
            terminal::warn(&error.with_note("the dashboard will keep trying").to_string())
        }
        Ok(_) => {}
    }
    println!("The dashboard is at {link}");
    std::future::pending().await
}
