//! A whole-slot move: the source does the work, and the tool polls it.

use std::time::Duration;

use tokio::time::sleep;

use super::{Transfer, TransferResult};
use crate::admin::change::{ChangeControl, ChangeEvent, ProgressUnit};
use crate::admin::connection::{Connection, RETRY_PAUSE};
use crate::admin::slots::describe_slots;
use crate::admin::topology::{ServerVersion, SlotMigration};
use crate::admin::{Error, Result};

/// Moves the slots whole, and records in `result` whether they have moved.
pub async fn run(
    transfer: &Transfer,
    control: &ChangeControl,
    result: &mut TransferResult,
) -> Result {
    let Transfer { source, target, slots, .. } = transfer;
    let ending = match follow(transfer, control).await {
        Ok(migration) if migration.state == "success" => {
            result.slots = slots.clone();
            result.bytes = migration.progress.map(|progress| progress.moved);
            result.pause_microseconds = migration.pause_microseconds;
            return Ok(());
        }
        Ok(migration) if migration.state == "cancelled" && control.check_stop().is_err() => {
            Error::Interrupted("interrupted, so the move was cancelled".into())
        }
        Ok(migration) if migration.state == "cancelled" => {
            Error::Failed(format!("the move was cancelled on {source}"))
        }
        Ok(migration) => Error::Failed(format!("the move failed: {}", migration.message)),
        Err(Error::Failed(refusal)) => Error::Failed(refusal),
        Err(unfinished) => {
            let state =
                format!("the move of {} may go on: see evenkeel status", describe_slots(slots));
            return Err(unfinished.with_note(state));
        }
    };
    // Valkey's source may give up on a handover that its target has completed.
    let target_view = target.fetch_view(&control.access).await;
    if target_view.is_ok_and(|view| (slots - &view.me().slots()).is_empty()) {
        result.slots = slots.clone();
        return Ok(());
    }
    Err(ending.with_note(transfer.still_owned(slots)))
}

/// Starts the move, and returns its record once it has ended. It cancels the move if the change is
/// asked to stop.
async fn follow(transfer: &Transfer, control: &ChangeControl) -> Result<SlotMigration> {
    let mut source = transfer.source.connect(&control.access).await?;
    let is_evenkeel =
        ServerVersion::of(&source.call(&["INFO", "server"]).await?.text()).is_evenkeel();
    start(&mut source, transfer, is_evenkeel).await?;
    let mut name = None;
    let mut is_cancelled = false;
    let mut pause = Duration::from_millis(2);
    let mut note = String::new();
    loop {
        let lost = |error: Error| Error::Unreachable(error.to_string());
        // A slot is in one running move at most, so at first ours is the newest with these slots.
        let is_ours = |migration: &SlotMigration| match &name {
            Some(name) => migration.name == *name,
            None => migration.slots == transfer.slots,
        };
        let Some(migration) =
            SlotMigration::find(&mut source, is_evenkeel, is_ours).await.map_err(lost)?
        else {
            return Err(Error::Unreachable(format!(
                "{} no longer lists the move",
                transfer.source
            )));
        };
        if !migration.is_running() {
            return Ok(migration);
        }
        if !migration.message.is_empty() && migration.message != note {
            note = migration.message;
            control.emit(ChangeEvent::Note(note.clone()));
        }
        if let Some(progress) = migration.progress {
            control.emit(ChangeEvent::Progress {
                done: progress.moved,
                total: progress.total,
                unit: ProgressUnit::Bytes,
            });
        }
        if let Err(stop) = control.check_stop()
            && !is_cancelled
        {
            let running =
                SlotMigration::fetch_running(&mut source, is_evenkeel).await.map_err(lost)?;
            if running.iter().flatten().any(|it| it.name != migration.name) {
                return Err(stop.with_note(
                    "not cancelled, since that would also end the source's other moves",
                ));
            }
            // It is refused if the move has just ended, which the next poll will show.
            source.try_call(&["CLUSTER", "CANCELSLOTMIGRATIONS"]).await?;
            is_cancelled = true;
        }
        name = Some(migration.name);
        sleep(pause).await;
        pause = RETRY_PAUSE.min(pause * 2);
    }
}

/// Sends CLUSTER MIGRATESLOTS.
async fn start(source: &mut Connection, transfer: &Transfer, is_evenkeel: bool) -> Result {
    let Transfer { target, slots, .. } = transfer;
    let mut args = Vec::from(["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE"].map(String::from));
    args.extend(slots.ranges().flat_map(|run| [run.start().to_string(), run.end().to_string()]));
    args.extend(["NODE".into(), target.id.clone()]);
    // Valkey evicts without being asked.
    if transfer.may_evict && is_evenkeel {
        args.push("EVICT".into());
    }
    source.call(&args).await.map(drop)
}
