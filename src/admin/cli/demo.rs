//! `evenkeel demo`, which runs the scenarios of `admin::demo` and prints what happens.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use indicatif::HumanCount;
use tokio::signal::unix::{SignalKind, signal};

use super::skew;
use crate::admin::access::Access;
use crate::admin::dashboard::{Dashboard, random_secret};
use crate::admin::demo::{self, DemoCluster, DemoEvent, Scenario, ScenarioResult};
use crate::admin::render::TextPage;
use crate::admin::{Context, Error, Result};

/// The number of columns at which text is wrapped.
const WIDTH: usize = 80;

#[derive(clap::Args)]
pub struct Options {
    /// How long to wait between steps, for reading
    #[arg(long, value_name = "SECONDS", default_value_t = 3)]
    pause: u16,
    /// Where to serve the dashboard. Beyond loopback, it gets a password [default: a free port]
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
}

pub async fn run(options: Options) -> Result {
    let watch = |kind| signal(kind).context("cannot watch for signals");
    let mut interrupt = watch(SignalKind::interrupt())?;
    let mut terminate = watch(SignalKind::terminate())?;
    let mut hangup = watch(SignalKind::hangup())?;
    let interrupted = Err(Error::Interrupted("interrupted".into()));

    let mut cluster = DemoCluster::new()?;
    let outcome = tokio::select! {
        outcome = run_demo(&options, &mut cluster) => outcome,
        _ = interrupt.recv() => interrupted,
        _ = terminate.recv() => interrupted,
        _ = hangup.recv() => interrupted,
    };
    cluster.remove().await?;
    let mut page = TextPage::default();
    page.line("The nodes are stopped, and their files are removed.");
    page.print();
    outcome
}

/// Starts the cluster and its dashboard, and runs the scenarios.
async fn run_demo(options: &Options, cluster: &mut DemoCluster) -> Result {
    // The demo's nodes have no password and no TLS.
    let access = &Access::default();
    let addresses = cluster.start(access).await?;
    let nodes: Vec<_> = addresses.iter().map(SocketAddr::to_string).collect();
    let folder = cluster.folder().to_owned();
    let mut page = TextPage::default();
    page.line(format!("Nodes:     {}", nodes.join(" ")));
    page.line(format!("Files:     {}", folder.display()));
    start_dashboard(access, &nodes[0], options.listen, &mut page)?;
    page.line("Ctrl-C ends the demo, and removes all of this.");
    page.print();
    let pause = Duration::from_secs(options.pause.into());
    let show_event = |event: DemoEvent<'_>| show(event, &nodes[0], access);
    cluster.while_running(demo::run(access, addresses[0], &folder, pause, &show_event)).await
}

/// Starts a read-only dashboard. A change made there would be mistaken for a remedy's effect.
fn start_dashboard(
    access: &Access,
    seed: &str,
    listen: Option<SocketAddr>,
    page: &mut TextPage,
) -> Result {
    let listen = listen.unwrap_or((Ipv4Addr::LOCALHOST, 0).into());
    let password = if listen.ip().is_loopback() { None } else { Some(random_secret()?) };
    let dashboard = Dashboard {
        access: access.clone(),
        seed: seed.into(),
        listen,
        password: password.clone(),
        read_only: true,
    };
    let link = dashboard.start()?;
    page.line(format!("Dashboard: {link}"));
    if let Some(password) = password {
        page.line(format!("Password:  {password} (with any user name)"));
    }
    Ok(())
}

fn show(event: DemoEvent, seed: &str, access: &Access) {
    let mut page = TextPage::default();
    page.line("");
    match event {
        DemoEvent::Opening { products } => page.line(format!(
            "A shop reads and writes {} products, and checks every reply.",
            HumanCount(products as u64)
        )),
        DemoEvent::Scenario(scenario) => {
            let number = Scenario::ALL.iter().take_while(|&&it| it != scenario).count() + 1;
            let title = format!("== {number} of {}: {} ", Scenario::ALL.len(), scenario.title());
            page.line("");
            page.line(format!("{title:=<WIDTH$}"));
        }
        DemoEvent::Narration(text) => page.line(text),
        DemoEvent::Diagnosis(skew) => {
            page.line(format!("$ evenkeel skew {seed}"));
            page.append(skew::page(skew, seed, access));
        }
        DemoEvent::Relieved(skew, ScenarioResult { scenario, before, after, traffic }) => {
            page.line(format!("$ evenkeel skew {seed}"));
            page.append(skew::page(skew, seed, access));
            page.line("");
            let requests = HumanCount(traffic.requests);
            let what = scenario.dimension().name();
            page.line(format!("=> The fullest node: {before:.2}x -> {after:.2}x the mean {what}."));
            page.line(format!("=> Client errors: {} in {requests} requests.", traffic.errors));
        }
        DemoEvent::Ending { results, values, total } => {
            page.line("");
            page.line(format!("{:=<WIDTH$}", "== The fullest node, against the mean "));
            page.line("");
            let headings = ["SKEW", "OF", ">BEFORE", ">AFTER", ">REQUESTS", ">CLIENT ERRORS"];
            page.table(headings, results.iter().map(row));
            page.line("");
            page.line(format!(
                "Client errors, with all {} values read back at the end: {} in {} requests.",
                HumanCount(values as u64),
                total.errors,
                HumanCount(total.requests),
            ));
        }
    }
    page.fold(WIDTH).print();
}

fn row(ScenarioResult { scenario, before, after, traffic }: &ScenarioResult) -> [String; 6] {
    [
        scenario.title().into(),
        scenario.dimension().name().into(),
        format!("{before:.2}x"),
        format!("{after:.2}x"),
        HumanCount(traffic.requests).to_string(),
        traffic.errors.to_string(),
    ]
}
