//! `status`, `history`, `events` and `backup`.

use std::path::Path;

use p3_client::v1::{self, event::Kind};
use serde_json::{Value, json};

use crate::failure::{Done, Failure};
use crate::output::{Output, count, write_file};
use crate::{Session, views};

impl Session<'_> {
    pub async fn status(&mut self) -> Done {
        let status = self.daemon.get_status(v1::GetStatusRequest {}).await?.into_inner();
        print(&status, self.out)
    }

    pub async fn history(&mut self, device: Option<String>, limit: usize) -> Done {
        let mut rollouts: Vec<v1::Rollout> = Vec::new();
        while rollouts.len() < limit {
            let (before, limit) = (
                rollouts.last().map_or(0, |last| last.generation),
                (limit - rollouts.len()).min(100) as u32,
            );
            let request = v1::ListRolloutsRequest {
                device: device.clone().unwrap_or_default(),
                limit,
                before,
                ..Default::default()
            };
            let page = self.daemon.list_rollouts(request).await?.into_inner().rollouts;
            if page.is_empty() {
                break;
            }
            rollouts.extend(page);
        }
        if self.out.is_json {
            return self.out.json(&Value::from_iter(rollouts.iter().map(views::rollout)));
        }
        self.out.table(views::ROLLOUT_HEADINGS, rollouts.iter().map(views::rollout_row))
    }

    pub async fn events(&mut self) -> Done {
        let mut events = self.daemon.watch_events(v1::WatchEventsRequest {}).await?.into_inner();
        self.out.note("listening for events");
        while let Some(event) = events.message().await? {
            let (name, value, line) = match &event.kind {
                Some(Kind::Build(report)) => {
                    ("build", views::build(report), views::build_line(report))
                }
                Some(Kind::Rollout(rollout)) => {
                    ("rollout", views::rollout(rollout), views::rollout_line(rollout))
                }
                Some(Kind::Progress(v1::Progress {
                    generation, r#move: Some(movement), ..
                })) => {
                    let value =
                        json!({ "generation": generation, "move": views::movement(movement) });
                    (
                        "progress",
                        value,
                        format!("rollout {generation}: {}", views::move_line(movement)),
                    )
                }
                Some(Kind::Device(device)) => {
                    ("device", views::device(device), views::device_line(device))
                }
                Some(Kind::DeviceRemoved(name)) => {
                    ("device_removed", json!(name), format!("the device {name} is removed"))
                }
                Some(Kind::SpecRemoved(name)) => {
                    ("spec_removed", json!(name), format!("the spec {name} is gone"))
                }
                Some(Kind::Missed(lost)) => {
                    ("missed", json!(lost), format!("{} went by unread", count(*lost, "event")))
                }
                _ => continue,
            };
            let time = views::time(event.time).unwrap_or_default();
            if self.out.is_json {
                self.out.json(&json!({ "time": time, "event": name, name: value }))
            } else {
                self.out.line(format!("{time} {line}"))
            }?;
            self.out.flush()?;
        }
        Err(Failure::Message("the daemon has stopped".to_owned()))
    }

    pub async fn backup(&mut self, file: &Path) -> Done {
        let (mut pieces, mut backup) =
            (self.daemon.backup(v1::BackupRequest {}).await?.into_inner(), Vec::new());
        while let Some(piece) = pieces.message().await? {
            backup.extend(piece.data);
        }
        write_file(file, &backup)?;
        if self.out.is_json {
            return self
                .out
                .json(&json!({ "file": file.to_string_lossy(), "bytes": backup.len() }));
        }
        self.out.line(format!("{}: {}", file.display(), count(backup.len(), "byte")))
    }
}

pub fn print(status: &v1::GetStatusResponse, out: &mut Output) -> Done {
    if out.is_json {
        return out.json(&json!({
            "version": status.version,
            "directories": status.directories,
            "specs": Value::from_iter(status.specs.iter().map(views::spec)),
            "devices": Value::from_iter(status.devices.iter().map(views::device)),
            "rollouts": Value::from_iter(status.rollouts.iter().map(views::rollout)),
        }));
    }
    out.line(format!("p3d {} watches {}", status.version, status.directories.join(", ")))?;
    out.line("")?;
    let row = |spec: &v1::Spec| {
        [
            spec.name.clone(),
            if !spec.ok {
                "broken"
            } else if spec.held.is_empty() {
                "ok"
            } else {
                "held"
            }
            .to_owned(),
            views::short(&spec.release),
            spec.held.clone(),
        ]
    };
    out.table(["SPEC", "STATE", "LAST GOOD", ""], status.specs.iter().map(row))?;
    out.line("")?;
    out.table(views::DEVICE_HEADINGS, status.devices.iter().map(views::device_row))?;
    if !status.rollouts.is_empty() {
        out.line("")?;
        out.table(views::ROLLOUT_HEADINGS, status.rollouts.iter().map(views::rollout_row))?;
    }
    // A library's error is in every spec that imports it.
    let (mut shown, colour) = (std::collections::HashSet::new(), out.colour);
    for rendered in status
        .specs
        .iter()
        .flat_map(|spec| views::diagnostics(&spec.diagnostics))
        .map(|found| found.render(colour))
    {
        if shown.insert(rendered.clone()) {
            out.bytes(format!("\n{rendered}\n").as_bytes())?;
        }
    }
    Ok(())
}
