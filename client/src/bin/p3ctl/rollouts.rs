//! `push`, `rollback`, `follow` and `confirm`.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use p3_client::v1::{self, event::Kind};
use p3_compiler::printable;
use p3_proto::duration_to;
use p3_verify::DiffOptions;
use serde_json::json;
use tonic::{Code, Response, Status};

use crate::arguments::{CareArgs, RolloutArgs};
use crate::failure::Done;
use crate::{Session, views};

fn parts(rollout: RolloutArgs, care: &CareArgs) -> (Option<v1::Selection>, v1::RolloutOptions) {
    let canary = |devices| v1::Canary {
        devices,
        watch: care.canary_watch.map(duration_to),
        tolerance: care.canary_tolerance,
        min_packets: care.canary_min_packets.unwrap_or(0),
    };
    let options = v1::RolloutOptions {
        // The id also picks this rollout's progress out of the events.
        request_id: rollout
            .request_id
            .unwrap_or_else(|| format!("p3ctl-{:016x}", RandomState::new().hash_one(()))),
        if_running: rollout.if_running.unwrap_or_default(),
        dry_run: rollout.dry_run,
        require_same: rollout.require_same,
        canary: care.canary.map(canary),
        confirm_within: care.confirm_within.map(duration_to),
    };
    (
        Some(v1::Selection {
            names: rollout.device,
            selector: rollout.selector.unwrap_or_default(),
        }),
        options,
    )
}

impl Session<'_> {
    pub async fn push(&mut self, spec: &str, rollout: RolloutArgs, care: CareArgs) -> Done {
        let (spec, release) =
            spec.rsplit_once('@').filter(|(_, release)| !release.is_empty()).unwrap_or((spec, ""));
        let ((devices, options), mut daemon) = (parts(rollout, &care), self.daemon.clone());
        let request = v1::PushRequest {
            spec: spec.to_owned(),
            release: release.to_owned(),
            devices,
            options: Some(options.clone()),
        };
        self.watch(&options, daemon.push(request)).await
    }

    pub async fn rollback(
        &mut self,
        to: Option<String>,
        rollout: RolloutArgs,
        care: CareArgs,
    ) -> Done {
        let ((devices, options), mut daemon) = (parts(rollout, &care), self.daemon.clone());
        let release =
            to.as_deref().and_then(|to| to.rsplit('@').next()).unwrap_or_default().to_owned();
        self.watch(
            &options,
            daemon.rollback(v1::RollbackRequest {
                devices,
                release,
                options: Some(options.clone()),
            }),
        )
        .await
    }

    pub async fn follow(&mut self, spec: String, rollout: RolloutArgs) -> Done {
        let ((devices, options), mut daemon) =
            (parts(rollout, &CareArgs::default()), self.daemon.clone());
        self.watch(
            &options,
            daemon.follow(v1::FollowRequest { spec, devices, options: Some(options.clone()) }),
        )
        .await
    }

    pub async fn confirm(&mut self, generation: Option<u64>, reject: bool) -> Done {
        let rollout = self
            .daemon
            .confirm(v1::ConfirmRequest { generation: generation.unwrap_or(0), reject })
            .await?;
        self.show(rollout.get_ref())
    }

    /// Makes `call`, showing its progress, and then how it ended for each device.
    async fn watch(
        &mut self,
        options: &v1::RolloutOptions,
        call: impl Future<Output = Result<Response<v1::Rollout>, Status>>,
    ) -> Done {
        let quiet = self.out.is_json || options.dry_run;
        // Progress is a courtesy: the rollout does not depend on it.
        let events = if quiet {
            None
        } else {
            self.daemon.watch_events(v1::WatchEventsRequest {}).await.ok()
        };
        let mut progress = Progress::new(&options.request_id);
        let show_progress = async {
            let mut events = events?.into_inner();
            loop {
                progress
                    .take(events.message().await.ok()??.kind)
                    .into_iter()
                    .for_each(|line| self.out.note(line));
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
            Ok(plan) if options.dry_run => return self.show_plan(plan.get_ref()).await,
            Ok(rollout) => return self.show(rollout.get_ref()),
            Err(status) => status,
        };
        if matches!(status.code(), Code::Aborted | Code::DeadlineExceeded) {
            let request = v1::ListRolloutsRequest {
                request_id: options.request_id.clone(),
                ..Default::default()
            };
            let recorded = self
                .daemon
                .list_rollouts(request)
                .await
                .map(|reply| reply.into_inner().rollouts)
                .unwrap_or_default();
            recorded.iter().try_for_each(|rollout| self.show(rollout))?;
        } else if std::error::Error::source(&status)
            .is_some_and(|_| status.code() != Code::Unavailable)
            && !options.dry_run
        {
            self.out.note(format!("the rollout may have been decided; repeat this command with --request-id {} to find out", options.request_id));
        }
        Err(status.into())
    }

    /// The plan, and for each of its kinds of move what would be parsed differently.
    async fn show_plan(&mut self, plan: &v1::Rollout) -> Done {
        let mut kinds: BTreeMap<_, Vec<&str>> = BTreeMap::new();
        for movement in plan.moves.iter().filter(|movement| !movement.from_release.is_empty()) {
            kinds
                .entry((&movement.from_release, &movement.release))
                .or_default()
                .push(&movement.device);
        }
        if !self.out.is_json {
            self.out.table(views::MOVE_HEADINGS, plan.moves.iter().map(views::move_row))?;
        }
        let mut comparisons = Vec::new();
        for ((from, to), devices) in kinds {
            let (old, new) = (self.fetch("", from).await?.0, self.fetch("", to).await?.0);
            let found = p3_verify::diff(&old, &new, &DiffOptions::default())?;
            if self.out.is_json {
                comparisons.push(
                    json!({ "from": from, "release": to, "devices": devices, "diff": found }),
                );
            } else {
                self.out.line("")?;
                self.out.line(format!(
                    "from {from:.12} (old) to {to:.12} (new), on {}:",
                    views::devices(&devices)
                ))?;
                crate::diff::print(&found, self.out)?;
            }
        }
        if !self.out.is_json {
            return self.out.line("this is the plan; nothing was changed");
        }
        let mut plan = views::rollout(plan);
        plan["comparisons"] = comparisons.into();
        self.out.json(&plan)
    }

    fn show(&mut self, rollout: &v1::Rollout) -> Done {
        if self.out.is_json {
            return self.out.json(&views::rollout(rollout));
        }
        self.out.table(views::MOVE_HEADINGS, rollout.moves.iter().map(views::move_row))?;
        let spread = views::millis(rollout.spread).filter(|_| rollout.moves.len() > 1);
        let spread = spread
            .map(|spread| format!("; {spread:.1} ms from the first swap to the last"))
            .unwrap_or_default();
        match rollout.state() {
            v1::RolloutState::Succeeded => self.out.line(views::rollout_line(rollout) + &spread),
            v1::RolloutState::Unconfirmed => self.out.line(format!(
                "{}{spread}; keep it with `p3ctl confirm {}`",
                views::rollout_line(rollout),
                rollout.generation
            )),
            // The error that follows says the rest.
            _ => Ok(()),
        }
    }
}

/// A bar on a terminal, and elsewhere a line for each step of each device.
struct Progress<'a> {
    request_id: &'a str,
    bar: ProgressBar,
}

impl<'a> Progress<'a> {
    fn new(request_id: &'a str) -> Self {
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {prefix} {wide_msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        Self {
            request_id,
            bar: ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear),
        }
    }

    /// Takes in an event, and gives the line to print for it, if any.
    fn take(&mut self, event: Option<Kind>) -> Option<String> {
        let line = match event? {
            Kind::Rollout(rollout) if rollout.request_id == self.request_id => {
                let canary = rollout.state() == v1::RolloutState::Canary;
                self.bar.set_prefix(if rollout.state() == v1::RolloutState::Planned {
                    "staged"
                } else {
                    "active"
                });
                self.bar.set_length(
                    rollout.moves.iter().filter(|movement| movement.canary || !canary).count()
                        as u64,
                );
                self.bar.set_position(0);
                canary.then(|| "moving the canaries, to watch their packets".to_owned())?
            }
            Kind::Progress(progress) if progress.request_id == self.request_id => {
                self.bar.inc(1);
                views::move_line(&progress.r#move?)
            }
            _ => return None,
        };
        self.bar.set_message(printable(&line).into_owned());
        self.bar.is_hidden().then_some(line)
    }
}
