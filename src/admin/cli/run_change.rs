//! What every command that changes a cluster does: plan, show, ask, execute and report.

use std::sync::Arc;
use std::time::Duration;

use indicatif::{HumanBytes, HumanCount};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};

use super::Outcome;
use super::progress::Progress;
use super::terminal;
use crate::admin::access::Access;
use crate::admin::change::{
    ChangeControl, ChangeEvent, ImportReport, TransferResult, Verification,
};
use crate::admin::render::{DescribePlan, TextPage, describe_import};
use crate::admin::slots::describe_slots;
use crate::admin::{Context, Error, Result};

#[derive(clap::Args)]
pub struct ChangeFlags {
    /// Do not ask before making changes
    #[arg(long)]
    yes: bool,
    /// Only show the plan
    #[arg(long)]
    pub dry_run: bool,
    /// Print the plan and its outcome as JSON
    #[arg(long)]
    json: bool,
}

/// What is printed at the end, whether or not the change succeeded.
#[derive(Default)]
struct Summary {
    plan: Value,
    results: Arc<Mutex<Results>>,
    conclusion: Option<String>,
}

/// What the running change has reported so far.
#[derive(Default)]
struct Results {
    moved: Vec<TransferResult>,
    verification: Option<Verification>,
    import: Option<ImportReport>,
}

/// Makes a plan, asks the user, executes the plan and prints the result.
pub async fn run_change<P: DescribePlan>(
    access: &Access,
    flags: &ChangeFlags,
    plan: impl AsyncFn() -> Result<P>,
) -> Outcome {
    let mut summary = Summary::default();
    let (outcome, error) = match plan_and_execute(access, flags, plan, &mut summary).await {
        Ok(outcome) => (outcome, None),
        Err((outcome, error)) => (outcome, Some(error.to_string())),
    };
    let Results { moved, verification, import } = &*summary.results.lock();
    if flags.json {
        let mut report =
            json!({ "outcome": outcome, "error": error, "plan": summary.plan, "moved": moved });
        if let Some(verification) = verification {
            report["verification"] = json!(verification);
        }
        if let Some(import) = import {
            report["import"] = json!(import);
        }
        terminal::print_json(&report);
    } else {
        let mut page = TextPage::default();
        if let Some(import) = import {
            describe_import(import, &mut page);
        }
        let lines =
            moved.iter().map(describe).chain(verification.iter().flat_map(describe_verification));
        page.lines(lines.chain(summary.conclusion));
        page.print();
    }
    if let Some(error) = error {
        terminal::eprint_line(&format!("evenkeel: {error}"));
    }
    outcome
}

/// Does all but print the result, for which it fills `summary`.
async fn plan_and_execute<P: DescribePlan>(
    access: &Access,
    flags: &ChangeFlags,
    make_plan: impl AsyncFn() -> Result<P>,
    summary: &mut Summary,
) -> Result<Outcome, (Outcome, Error)> {
    let refused = |error| (Outcome::of(&error), error);
    let mut plan = make_plan().await.map_err(refused)?;
    summary.plan = json!(plan);
    let must_ask = !flags.yes && !flags.dry_run && !plan.is_empty();
    let mut page = TextPage::default();
    plan.describe(&mut page);
    if !flags.json {
        page.print();
    } else if must_ask {
        page.eprint();
    }
    if flags.dry_run && !plan.is_empty() && !P::HAS_OWN_DRY_RUN {
        return Ok(Outcome::Planned);
    }
    if must_ask {
        if !terminal::confirm(P::QUESTION) {
            let message = "nothing was changed; pass --yes to go ahead unasked";
            return Err((Outcome::Declined, Error::Failed(message.into())));
        }
        // The cluster may have changed while the user was thinking.
        plan = make_plan().await.map_err(refused)?;
        if json!(plan) != summary.plan {
            let message =
                "the cluster has changed since that plan was made, so it was not carried out";
            return Err(refused(Error::Failed(message.into())));
        }
    }
    let outcome = if plan.is_empty() {
        Outcome::Unchanged
    } else if flags.dry_run {
        Outcome::Planned
    } else {
        Outcome::Done
    };
    let conclusion = plan.conclusion();
    let progress = Progress::new();
    let result = execute_with_progress(access, plan, &progress, summary.results.clone()).await;
    progress.finish();
    let is_untouched = summary.results.lock().import.as_ref().is_some_and(|it| !it.has_written);
    result.map_err(|error| match error {
        _ if is_untouched => refused(error),
        Error::Interrupted(_) => (Outcome::Interrupted, error),
        _ => (Outcome::Failed, error),
    })?;
    // The conclusion of a split advises deleting the original.
    if !summary.results.lock().verification.as_ref().is_some_and(Verification::is_original_needed) {
        summary.conclusion = conclusion;
    }
    Ok(outcome)
}

/// Executes a plan and shows its progress. The first signal stops the change at a safe point, and
/// the second stops it wherever it is.
async fn execute_with_progress<P: DescribePlan>(
    access: &Access,
    plan: P,
    progress: &Progress,
    results: Arc<Mutex<Results>>,
) -> Result {
    let mut interrupt = signal(SignalKind::interrupt()).context("cannot watch for signals")?;
    let mut terminate = signal(SignalKind::terminate()).context("cannot watch for signals")?;
    let mut next_signal = async || {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    };
    let shown = progress.clone();
    let control = ChangeControl::new(access, move |event| match event {
        ChangeEvent::Step(text) => shown.step(&text),
        ChangeEvent::Progress { done, total, unit } => shown.advance(done, total, unit),
        ChangeEvent::Note(text) => shown.eprint_line(&format!("evenkeel: {text}")),
        ChangeEvent::Status(text) => shown.status(&text),
        ChangeEvent::Imported(report) => results.lock().import = Some(*report),
        ChangeEvent::Moved(result) => results.lock().moved.push(*result),
        ChangeEvent::Verified(verification) => results.lock().verification = Some(verification),
    });
    let signals = async {
        next_signal().await;
        control.stop();
        progress.eprint_line("Stopping at the next safe point. Ctrl-C again stops at once.");
        next_signal().await;
    };
    tokio::select! {
        result = plan.execute(&control) => result,
        () = signals => Err(Error::Interrupted(format!("stopped at once; {}", P::STATE_IF_ABORTED))),
    }
}

/// Returns the line that says what one transfer has moved.
fn describe(result: &TransferResult) -> String {
    let TransferResult { source, target, slots, keys, bytes, pause_microseconds, .. } = result;
    let mut figures = String::new();
    if let Some(keys) = *keys {
        figures += &format!(", {} key{}", HumanCount(keys), if keys == 1 { "" } else { "s" });
    }
    if let Some(bytes) = *bytes {
        figures += &format!(", {}", HumanBytes(bytes));
    }
    if let Some(micros) = *pause_microseconds {
        figures += &format!(", paused for {:.1?}", Duration::from_micros(micros));
    }
    let seconds = result.milliseconds as f64 / 1000.0;
    format!("Moved {} from {source} to {target} in {seconds:.2} s{figures}.", describe_slots(slots))
}

/// Returns the lines that say what the verification of a split has found.
fn describe_verification(verification: &Verification) -> Vec<String> {
    let Verification { elements, differing, examples, missing, changed_since } = verification;
    let all = HumanCount(*elements);
    let some = HumanCount(*differing);
    let later = HumanCount(*changed_since);
    let mut lines = vec![match differing {
        0 => format!("Verified: the parts are equal to the original's {all} elements."),
        _ => format!(
            "The parts differ from the original's {all} elements in {some}, which were written directly or lost. For example: {}.",
            examples.join(", ")
        ),
    }];
    if *missing > 0 {
        lines.push(format!(
            "Only the original has {} of them. Keep it, unless you know that applications deleted them from the parts. The journal is kept, so repeating the command verifies again.",
            HumanCount(*missing)
        ));
    }
    if *changed_since > 0 {
        lines.push(format!("The original is still being written: the parts lack its latest changes to {later} elements. The journal is kept, so repeating the command with --follow catches up."));
    }
    lines
}
