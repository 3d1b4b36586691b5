//! `evenkeel up`: a cluster of child processes on loopback.

use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{fs, io};

use tokio::signal::unix::{SignalKind, signal};

use super::terminal;
use crate::admin::access::Access;
use crate::admin::change::{ChangeControl, Creation, Plan};
use crate::admin::connection::Connection;
use crate::admin::dashboard::{DEFAULT_PORT, Dashboard};
use crate::admin::local_nodes::{LocalNodes, check_is_free};
use crate::admin::{Context, Error};
use crate::config::BUS_PORT_OFFSET;
use crate::util::atomic_file::AtomicFile;

#[derive(clap::Args)]
pub struct Options {
    /// How many primaries to run [default: as in the last run, or 3]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=100))]
    nodes: Option<u16>,
    /// How many replicas each primary gets [default: as in the last run, or 0]
    #[arg(long, value_parser = clap::value_parser!(u16).range(..=9))]
    replicas: Option<u16>,
    /// The first node's port; the others follow it [default: as in the last run, or 7000]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,
    /// The folder for the nodes' files and logs
    #[arg(long, default_value = "evenkeel-data")]
    dir: PathBuf,
    /// Each node's memory limit, such as 1gb or 10%, or 0 for none [default: a node's usual limit,
    /// divided among the nodes]
    #[arg(long, value_name = "SIZE")]
    maxmemory: Option<String>,
    /// The dashboard's port. If it is taken, any free one is used
    #[arg(long, value_name = "PORT", default_value_t = DEFAULT_PORT)]
    dashboard_port: u16,
    /// Start no dashboard
    #[arg(long, conflicts_with = "dashboard_port")]
    no_dashboard: bool,
}

pub async fn run(options: Options) -> Result<(), Error> {
    let mut interrupt = signal(SignalKind::interrupt()).context("cannot watch for signals")?;
    let mut terminate = signal(SignalKind::terminate()).context("cannot watch for signals")?;
    let dashboard_port = if options.no_dashboard { None } else { Some(options.dashboard_port) };
    let maxmemory = options.maxmemory.clone();
    let layout = Layout::choose(options)?;
    for port in layout.ports.clone() {
        check_is_free(port)?;
    }

    let mut local_nodes = LocalNodes::new(layout.ports.len());
    if let Some(limit) = &maxmemory {
        local_nodes.set("maxmemory", limit);
    }
    let outcome = tokio::select! {
        outcome = serve(&layout, dashboard_port, &mut local_nodes) => outcome,
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
    };
    local_nodes.stop().await;
    outcome
}

/// Starts the nodes and the dashboard, and returns only on an error or once every node has stopped.
async fn serve(
    layout: &Layout,
    dashboard_port: Option<u16>,
    local_nodes: &mut LocalNodes,
) -> Result<(), Error> {
    for port in layout.ports.clone() {
        let dir = layout.dir.join(port.to_string());
        local_nodes
            .spawn(port, &dir)
            .context(format!("cannot start a node in {}", dir.display()))?;
    }
    // These nodes have no password and no TLS.
    let access = &Access::default();
    tokio::select! {
        formed = form(access, layout) => formed?,
        Some(exit) = local_nodes.next_exit() => return Err(Error::Failed(exit)),
    }
    let seed = format!("127.0.0.1:{}", layout.ports.start);
    if let Some(port) = dashboard_port {
        match Dashboard::start_locally(access, &seed, port) {
            Ok(link) => println!("The dashboard is at {link}"),
            Err(error) => terminal::warn(&error.to_string()),
        }
    }
    println!("Logs are in {}. Ctrl-C stops the cluster.", layout.dir.join("*/log").display());
    println!("Connect with: redis-cli -c -p {}", layout.ports.start);
    // Stopping a node is a fair experiment, so the others carry on.
    while let Some(exit) = local_nodes.next_exit().await {
        eprintln!("evenkeel: {exit}");
    }
    Err(Error::Failed("every node has stopped".into()))
}

/// Waits for the nodes to start, and makes a cluster of them.
async fn form(access: &Access, layout: &Layout) -> Result<(), Error> {
    let addresses: Vec<_> = layout.ports.clone().map(|port| format!("127.0.0.1:{port}")).collect();
    for address in &addresses {
        Connection::await_start(access, address).await?;
    }
    // The ports are recorded only now, so that a run whose nodes could not start does not tie the folder to its ports.
    layout.record().context(format!("cannot write to {}", layout.dir.display()))?;
    let formed = async {
        let plan = Creation::plan(access, &addresses, layout.replicas).await?;
        plan.execute(&ChangeControl::silent(access)).await
    };
    match formed.await {
        Ok(()) => println!("The cluster is ready: {}", addresses.join(" ")),
        // Its user may have reshaped it, and can only mend it while it runs.
        Err(error) if layout.is_resumed => terminal::warn(&error.to_string()),
        Err(error) => return Err(error),
    }
    Ok(())
}

/// What a folder's `ports` file holds, as three numbers on one line.
#[derive(Clone, Copy, PartialEq)]
struct Shape {
    first_port: u16,
    primaries: u16,
    /// How many replicas each primary has.
    replicas: u16,
}

const DEFAULT_SHAPE: Shape = Shape { first_port: 7000, primaries: 3, replicas: 0 };

/// The nodes to run, and the folder that holds their files.
struct Layout {
    dir: PathBuf,
    ports: Range<u16>,
    replicas: u16,
    /// Whether the folder holds the cluster of an earlier run.
    is_resumed: bool,
}

impl Layout {
    /// Combines the options with what the folder's last run recorded. Fails if they disagree.
    fn choose(Options { nodes, replicas, port, dir, .. }: Options) -> Result<Layout, Error> {
        let file = dir.join("ports");
        let recorded = Layout::read(&file).context(format!("cannot read {}", file.display()))?;
        let usual = recorded.unwrap_or(DEFAULT_SHAPE);
        let chosen = Shape {
            first_port: port.unwrap_or(usual.first_port),
            primaries: nodes.unwrap_or(usual.primaries),
            replicas: replicas.unwrap_or(usual.replicas),
        };
        if let Some(recorded) = recorded
            && recorded != chosen
        {
            let Shape { first_port: port, primaries: nodes, replicas } = recorded;
            return Err(Error::Failed(format!(
                "{} holds a cluster made with --nodes {nodes} --port {port} --replicas {replicas}; \
                 use those, choose another --dir, or delete the folder",
                dir.display()
            )));
        }
        let Shape { first_port: port, primaries, replicas } = chosen;
        let highest = u16::MAX - BUS_PORT_OFFSET;
        let count = primaries.saturating_mul(replicas.saturating_add(1));
        if port.saturating_add(count - 1) > highest {
            return Err(Error::Failed(format!(
                "--port is too high: no node's port may pass {highest}"
            )));
        }
        Ok(Layout { dir, ports: port..port + count, replicas, is_resumed: recorded.is_some() })
    }

    fn read(file: &Path) -> io::Result<Option<Shape>> {
        if !file.try_exists()? {
            return Ok(None);
        }
        let text = fs::read_to_string(file)?;
        match text.split_whitespace().map(str::parse).collect::<Vec<_>>()[..] {
            [Ok(first_port), Ok(primaries @ 1..), Ok(replicas)] => {
                Ok(Some(Shape { first_port, primaries, replicas }))
            }
            _ => Err(io::Error::other(
                "expected the first port and the numbers of primaries and replicas",
            )),
        }
    }

    /// Writes the `ports` file.
    fn record(&self) -> io::Result<()> {
        let primaries = self.ports.len() as u16 / (self.replicas + 1);
        let draft_path = self.dir.join("ports.new");
        let file = fs::File::create(&draft_path)?;
        let mut draft = AtomicFile::new(file, draft_path, &self.dir.join("ports"));
        writeln!(draft, "{} {primaries} {}", self.ports.start, self.replicas)?;
        draft.sync()?;
        draft.commit()?;
        Ok(())
    }
}
