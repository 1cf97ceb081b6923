//! What `push`, `rollback`, `follow`, `confirm` and `abort` share: the flags of a rollout, and printing its
//! plan, its progress and how it ended.

mod flags;
mod progress;
mod shadow;

use std::collections::BTreeMap;
use std::error::Error;

use p3_client::v1;
use p3_verify::DiffOptions;
use serde_json::json;
use tonic::{Code, Response, Status};

pub use self::flags::{CareArgs, RolloutArgs, request_parts};
use self::progress::Progress;
use crate::daemon::{Client, fetch_release};
use crate::failure::Done;
use crate::output::Output;
use crate::{differences, views};

/// Awaits `call`, which asks for a rollout with `options`. Shows its progress meanwhile, and then
/// how it ended for each device; for a dry run, shows the plan instead.
pub async fn watch(
    call: impl Future<Output = Result<Response<v1::Rollout>, Status>>,
    options: &v1::RolloutOptions,
    mut daemon: Client,
    out: &mut Output,
) -> Done {
    let quiet = out.is_json || options.dry_run;
    // Progress is a courtesy: the rollout does not depend on it.
    let events =
        if quiet { None } else { daemon.watch_events(v1::WatchEventsRequest {}).await.ok() };
    if let Some(time) = options.shadow.and_then(|shadow| shadow.time).filter(|_| !out.is_json) {
        let time = humantime::format_duration(p3_proto::duration_from(time));
        out.note(format!("staging, to compare the releases on live packets for {time}"));
    }
    let mut progress = Progress::new(&options.request_id);
    let show_progress = async {
        let mut events = events?.into_inner();
        loop {
            let lines = progress.take(events.message().await.ok()??.kind);
            lines.into_iter().for_each(|line| progress.without_bar(|| out.note(line)));
        }
    };
    let mut call = std::pin::pin!(call);
    let outcome = tokio::select! {
        biased;
        None::<()> = show_progress => call.await,
        outcome = &mut call => outcome,
    };
    let shown = progress.finish();
    let status = match outcome {
        Ok(plan) if options.dry_run => return print_plan(plan.get_ref(), daemon, out).await,
        Ok(rollout) => return print(rollout.get_ref(), shown, out),
        Err(status) => status,
    };
    if matches!(status.code(), Code::Aborted | Code::DeadlineExceeded) {
        let request_id = options.request_id.clone();
        let request = v1::ListRolloutsRequest { request_id, ..Default::default() };
        let recorded = look_up(request, &mut daemon).await;
        recorded.iter().try_for_each(|rollout| print(rollout, shown, out))?;
    } else if may_have_arrived(&status) && !options.dry_run {
        let id = &options.request_id;
        out.note(format!(
            "the rollout may have been decided; `p3ctl history --request-id {id}` tells"
        ));
    }
    Err(status.into())
}

/// Whether a call that got no answer of its own may have reached a daemon.
fn may_have_arrived(status: &Status) -> bool {
    let was_cut = status.source().is_some() && status.code() != Code::Unavailable;
    was_cut || p3_transport::Setback::told_in(status).is_some_and(|setback| setback.has_begun)
}

/// Prints the rollout that a call gave. If the call failed, it prints the one that the error is about.
pub async fn report(
    reply: Result<Response<v1::Rollout>, Status>,
    mut daemon: Client,
    out: &mut Output,
) -> Done {
    let status = match reply {
        Ok(rollout) if rollout.get_ref().state() == v1::RolloutState::Failed && !out.is_json => {
            let v1::Rollout { generation, .. } = rollout.get_ref();
            return out.line(format!("rollout {generation} is stopped, and no device was changed"));
        }
        Ok(rollout) => return print(rollout.get_ref(), 0, out),
        Err(status) => status,
    };
    if let Some(v1::Outcome { generation, in_doubt: false, .. }) = v1::Outcome::of(&status) {
        let request =
            v1::ListRolloutsRequest { before: generation + 1, limit: 1, ..Default::default() };
        look_up(request, &mut daemon)
            .await
            .iter()
            .try_for_each(|rollout| print(rollout, 0, out))?;
    }
    Err(status.into())
}

/// The error that is about to be shown matters more than any from this.
async fn look_up(request: v1::ListRolloutsRequest, daemon: &mut Client) -> Option<v1::Rollout> {
    daemon.list_rollouts(request).await.ok()?.into_inner().rollouts.pop()
}

/// Prints what a rollout's shadow found, and its warnings after the first `shown`.
fn print_findings(rollout: &v1::Rollout, shown: usize, out: &mut Output) -> Done {
    rollout.shadow.iter().try_for_each(|report| shadow::print(report, out))?;
    rollout.warnings.iter().skip(shown).for_each(|warning| out.note(format!("warning: {warning}")));
    Ok(())
}

/// Prints the moves of a dry run. For each pair of releases that a device would move between, it
/// also prints the packets that the two parse differently.
async fn print_plan(plan: &v1::Rollout, mut daemon: Client, out: &mut Output) -> Done {
    let mut kinds: BTreeMap<_, Vec<&str>> = BTreeMap::new();
    for movement in plan.moves.iter().filter(|movement| !movement.from_release.is_empty()) {
        kinds
            .entry((&movement.from_release, &movement.release))
            .or_default()
            .push(&movement.device);
    }
    if !out.is_json {
        out.table(views::MOVE_HEADINGS, plan.moves.iter().map(views::move_row))?;
    }
    let mut comparisons = Vec::new();
    for ((from, to), devices) in kinds {
        let (old, _) = fetch_release(&mut daemon, "", from).await?;
        let (new, _) = fetch_release(&mut daemon, "", to).await?;
        let found = p3_verify::diff(&old, &new, &DiffOptions::default())?;
        if out.is_json {
            comparisons
                .push(json!({ "from": from, "release": to, "devices": devices, "diff": found }));
        } else {
            out.line("")?;
            out.line(format!(
                "from {from:.12} (old) to {to:.12} (new), on {}:",
                views::devices(&devices)
            ))?;
            differences::print(&found, out)?;
        }
    }
    if !out.is_json {
        print_findings(plan, 0, out)?;
        return out.line("this is the plan; nothing was changed");
    }
    let mut plan = views::rollout(plan);
    plan["comparisons"] = comparisons.into();
    out.json(&plan)
}

/// Prints how a rollout ended for each device. The first `shown` warnings were printed as they came.
fn print(rollout: &v1::Rollout, shown: usize, out: &mut Output) -> Done {
    if out.is_json {
        return out.json(&views::rollout(rollout));
    }
    out.table(views::MOVE_HEADINGS, rollout.moves.iter().map(views::move_row))?;
    print_findings(rollout, shown, out)?;
    let skipped =
        rollout.moves.iter().filter(|movement| movement.state() == v1::MoveState::Skipped);
    let skipped: Vec<_> = skipped.map(|movement| movement.device.as_str()).collect();
    let mut aside = match views::millis(rollout.spread) {
        Some(spread) if rollout.moves.len() > 1 + skipped.len() => {
            format!("; {spread:.1} ms from the first swap to the last")
        }
        _ => String::new(),
    };
    if !skipped.is_empty() {
        aside += &format!("; skipped {}, to be moved on return", views::devices(&skipped));
    }
    match rollout.state() {
        v1::RolloutState::Succeeded => out.line(views::rollout_line(rollout) + &aside),
        v1::RolloutState::Unconfirmed => out.line(format!(
            "{}{aside}; keep it with `p3ctl confirm {}`",
            views::rollout_line(rollout),
            rollout.generation
        )),
        // The error that follows says the rest.
        _ => Ok(()),
    }
}
