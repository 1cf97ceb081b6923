//! Prints the daemon's status at one moment, as tables or as JSON.

use p3_client::v1;
use serde_json::{Value, json};

use crate::failure::Done;
use crate::output::Output;
use crate::views;

fn spec_row(spec: &v1::Spec, budget: v1::Effort) -> [String; 4] {
    let seconds = |effort: v1::Effort| effort.time.unwrap_or_default().seconds;
    let (state, detail) = match spec.building {
        Some(used) => {
            let time = format!("{} of {} s", seconds(used), seconds(budget));
            ("building", format!("{time}, {} of {} MiB", used.bytes >> 20, budget.bytes >> 20))
        }
        None if !spec.ok && !spec.diagnostics.is_empty() => ("broken", spec.held.clone()),
        None if spec.held.is_empty() => ("ok", String::new()),
        None => ("held", spec.held.clone()),
    };
    [spec.name.clone(), state.to_owned(), views::short(&spec.release), detail]
}

pub fn print(status: &v1::GetStatusResponse, out: &mut Output) -> Done {
    if out.is_json {
        let mut json = json!({
            "version": status.version,
            "directories": status.directories,
            "specs": Value::from_iter(status.specs.iter().map(views::spec)),
            "devices": Value::from_iter(status.devices.iter().map(views::device)),
            "rollouts": Value::from_iter(status.rollouts.iter().map(views::rollout)),
            "warnings": status.warnings,
            "build_budget": status.build_budget.map(views::effort),
        });
        if let Some(v1::Cluster { name, leader, term, standbys }) = &status.cluster {
            json["cluster"] =
                json!({ "name": name, "leader": leader, "term": term, "standbys": standbys });
        }
        return out.json(&json);
    }
    out.line(format!("p3d {} watches {}", status.version, status.directories.join(", ")))?;
    if let Some(v1::Cluster { name, leader, term, standbys }) = &status.cluster {
        let standbys = if standbys.is_empty() { "none".to_owned() } else { standbys.join(", ") };
        out.line(format!(
            "cluster {name}: {leader} leads in term {term}; standing by: {standbys}"
        ))?;
    }
    out.line("")?;
    let row = |spec| spec_row(spec, status.build_budget.unwrap_or_default());
    out.table(["SPEC", "STATE", "LAST GOOD", ""], status.specs.iter().map(row))?;
    out.line("")?;
    out.table(views::DEVICE_HEADINGS, status.devices.iter().map(views::device_row))?;
    if !status.rollouts.is_empty() {
        out.line("")?;
        out.table(views::ROLLOUT_HEADINGS, status.rollouts.iter().map(views::rollout_row))?;
    }
    if !status.warnings.is_empty() {
        out.line("")?;
        status.warnings.iter().try_for_each(|warning| out.line(format!("warning: {warning}")))?;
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
