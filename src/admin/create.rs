//! `evenkeel create`: shows the plan for a new cluster, asks, and carries it out.

use std::io::{self, Write};

use super::form::Formation;
use super::{Context, Error};

#[derive(clap::Args)]
pub struct Options {
    /// The nodes, at addresses where they can also reach each other
    #[arg(value_name = "HOST:PORT", required = true, num_args = 1..=1000)]
    nodes: Vec<String>,
    /// How many replicas each primary gets. The first nodes become the primaries
    #[arg(long, default_value_t = 0)]
    replicas: u16,
    /// Do not ask before making changes
    #[arg(long)]
    yes: bool,
}

pub async fn run(options: Options) -> Result<(), Error> {
    let formation = Formation::survey(&options.nodes, options.replicas).await?;
    if formation.is_formed() {
        println!("These nodes already form a cluster.");
    } else {
        print!("The new cluster:\n{formation}");
        if !options.yes && !confirm().context("cannot ask")? {
            return Err(Error("nothing was changed; pass --yes to go ahead unasked".into()));
        }
    }
    formation.complete().await?;
    println!("The cluster is ready.");
    Ok(())
}

fn confirm() -> io::Result<bool> {
    print!("Create it? [y/N] ");
    io::stdout().flush()?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}
