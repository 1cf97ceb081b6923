//! What `push`, `rollback`, `follow` and `confirm` share: the flags of a rollout, and printing its
//! plan, its progress and how it ended.

mod flags;
mod progress;

use std::collections::BTreeMap;
use std::error::Error;

use p3_client::{Client, v1};
use p3_verify::DiffOptions;
use serde_json::json;
use tonic::{Code, Response, Status};

pub use self::flags::{CareArgs, RolloutArgs, request_parts};
use self::progress::Progress;
use crate::daemon::fetch_release;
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
    let mut progress = Progress::new(&options.request_id);
    let show_progress = async {
        let mut events = events?.into_inner();
        loop {
            progress
                .take(events.message().await.ok()??.kind)
                .into_iter()
                .for_each(|line| out.note(line));
        }
    };
    let mut call = std::pin::pin!(call);
    let outcome = tokio::select! {
        biased;
        None::<()> = show_progress => call.await,
        outcome = &mut call => outcome,
    };
    drop(progress);
    let status = match outcome {
        Ok(plan) if options.dry_run => return print_plan(plan.get_ref(), daemon, out).await,
        Ok(rollout) => return print(rollout.get_ref(), out),
        Err(status) => status,
    };
    if matches!(status.code(), Code::Aborted | Code::DeadlineExceeded) {
        let request = v1::ListRolloutsRequest {
            request_id: options.request_id.clone(),
            ..Default::default()
        };
        let recorded = daemon
            .list_rollouts(request)
            .await
            .map(|reply| reply.into_inner().rollouts)
            .unwrap_or_default();
        recorded.iter().try_for_each(|rollout| print(rollout, out))?;
    } else if status.source().is_some() && status.code() != Code::Unavailable && !options.dry_run {
        out.note(format!("the rollout may have been decided; repeat this command with --request-id {} to find out", options.request_id));
    }
    Err(status.into())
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
        return out.line("this is the plan; nothing was changed");
    }
    let mut plan = views::rollout(plan);
    plan["comparisons"] = comparisons.into();
    out.json(&plan)
}

/// Prints how a rollout ended for each device.
pub fn print(rollout: &v1::Rollout, out: &mut Output) -> Done {
    if out.is_json {
        return out.json(&views::rollout(rollout));
    }
    out.table(views::MOVE_HEADINGS, rollout.moves.iter().map(views::move_row))?;
    let spread = match views::millis(rollout.spread) {
        Some(spread) if rollout.moves.len() > 1 => {
            format!("; {spread:.1} ms from the first swap to the last")
        }
        _ => String::new(),
    };
    match rollout.state() {
        v1::RolloutState::Succeeded => out.line(views::rollout_line(rollout) + &spread),
        v1::RolloutState::Unconfirmed => out.line(format!(
            "{}{spread}; keep it with `p3ctl confirm {}`",
            views::rollout_line(rollout),
            rollout.generation
        )),
        // The error that follows says the rest.
        _ => Ok(()),
    }
}
