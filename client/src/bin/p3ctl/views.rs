//! Presents the daemon's messages as JSON, as cells of a table or as a line of text. In JSON, what
//! is absent is `null`.

use std::time::SystemTime;

use p3_compiler::{Diagnostic, Excerpt, Place, Severity};
use p3_proto::{duration_from, v1};
use prost_types::Timestamp;
use serde_json::{Value, json};

use crate::failure::Done;
use crate::output::{Output, count};

fn present(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

/// An enum's value in lower case, less the enum's own name.
fn word(proto_name: &str) -> String {
    proto_name
        .rsplit('_')
        .next()
        .unwrap_or_default()
        .to_lowercase()
        .replace("unspecified", "unknown")
}

pub fn time(stamp: Option<Timestamp>) -> Option<String> {
    // humantime prints the years 1970 to 9999.
    let time =
        SystemTime::try_from(stamp.filter(|stamp| (0..253_402_300_800).contains(&stamp.seconds))?)
            .ok()?;
    Some(humantime::format_rfc3339_millis(time).to_string())
}

pub fn millis(duration: Option<prost_types::Duration>) -> Option<f64> {
    duration.map(|duration| duration_from(duration).as_micros() as f64 / 1000.0)
}

/// `spec@release` in short, or a dash.
pub fn version(spec: &str, release: &str) -> String {
    if release.is_empty() { "-".to_owned() } else { format!("{spec}@{release:.12}") }
}

pub fn short(release: &str) -> String {
    format!("{:.12}", present(release).unwrap_or("-"))
}

pub fn diagnostics(found: &[v1::Diagnostic]) -> Vec<Diagnostic> {
    let convert = |found: v1::Diagnostic| {
        let severity = if found.severity() == v1::Severity::Warning {
            Severity::Warning
        } else {
            Severity::Error
        };
        let mut place = Place::new(found.file, found.line, found.column);
        place.excerpt =
            Excerpt { before: found.text_before, marked: found.text, after: found.text_after };
        let mut diagnostic = Diagnostic::new(severity, found.code, found.message, place);
        diagnostic.help = Some(found.help).filter(|help| !help.is_empty());
        diagnostic
    };
    found.iter().cloned().map(convert).collect()
}

pub fn build(report: &v1::BuildReport) -> Value {
    let layer = |layer: &v1::LayerReport| json!({ "name": layer.name, "result": if layer.compiled { "compiled" } else { "cached" }, "reason": layer.reason });
    json!({
        "spec": report.spec,
        "ok": report.ok,
        "release": present(&report.release),
        "layers": Value::from_iter(report.layers.iter().map(layer)),
        "diagnostics": diagnostics(&report.diagnostics),
        "took_ms": millis(report.took),
        "cases": { "passed": report.cases_passed, "failed": report.cases_failed, "errors": diagnostics(&report.case_errors) },
    })
}

pub fn build_line(report: &v1::BuildReport) -> String {
    if !report.ok {
        let errors = report
            .diagnostics
            .iter()
            .filter(|found| found.severity() != v1::Severity::Warning)
            .count();
        return format!("{} does not build: {}", report.spec, count(errors, "error"));
    }
    let compiled = report.layers.iter().filter(|layer| layer.compiled).count();
    let (layers, took) = (count(report.layers.len(), "layer"), millis(report.took).unwrap_or(0.0));
    let cases = match (report.cases_passed, report.case_errors.is_empty()) {
        (0, true) => String::new(),
        (passed, true) => format!("; {} passed", count(passed, "case")),
        (_, false) => "; its cases fail, so followers do not get it".to_owned(),
    };
    format!(
        "{}: {compiled} of {layers} compiled, in {took:.1} ms{cases}",
        version(&report.spec, &report.release)
    )
}

pub fn effort(effort: v1::Effort) -> Value {
    let time = effort.time.map(p3_proto::duration_from).unwrap_or_default();
    json!({ "seconds": time.as_secs_f64(), "bytes": effort.bytes })
}

pub fn spec(spec: &v1::Spec) -> Value {
    json!({ "name": spec.name, "ok": spec.ok, "release": present(&spec.release), "held": present(&spec.held), "building": spec.building.map(effort), "diagnostics": diagnostics(&spec.diagnostics) })
}

pub fn device(device: &v1::Device) -> Value {
    json!({
        "name": device.name,
        "spec": present(&device.spec),
        "release": present(&device.release),
        "state": word(device.state().as_str_name()),
        "detail": present(&device.detail),
        "address": device.address,
        "labels": device.labels,
        "wanted_release": present(&device.wanted_release),
        "generation": device.generation,
        "follows": present(&device.follows),
        "pinned": device.pinned,
        "geometry": present(&device.geometry),
        "identity": present(&device.identity),
    })
}

pub const DEVICE_HEADINGS: [&str; 7] = ["DEVICE", "STATE", "RUNS", "MODE", "ADDRESS", "LABELS", ""];

pub fn device_row(device: &v1::Device) -> [String; 7] {
    let mode = match present(&device.follows) {
        _ if device.pinned => "pinned".to_owned(),
        Some(spec) => format!("follows {spec}"),
        None => "-".to_owned(),
    };
    let labels: Vec<_> =
        device.labels.iter().map(|(key, value)| format!("{key}={value}")).collect();
    let (state, runs) =
        (word(device.state().as_str_name()), version(&device.spec, &device.release));
    [
        device.name.clone(),
        state,
        runs,
        mode,
        device.address.clone() + if device.geometry.is_empty() { "" } else { " (fpga)" },
        labels.join(","),
        device.detail.clone(),
    ]
}

pub fn device_line(device: &v1::Device) -> String {
    let [name, state, runs, .., detail] = device_row(device);
    format!(
        "{name} is {state}, and runs {}{}",
        if runs == "-" { "nothing" } else { &runs },
        aside(&detail)
    )
}

/// Prints one device, as JSON or as a line.
pub fn print_device(found: &v1::Device, out: &mut Output) -> Done {
    if out.is_json { out.json(&device(found)) } else { out.line(device_line(found)) }
}

/// `: text`, if there is any.
fn aside(text: &str) -> String {
    present(text).map(|text| format!(": {text}")).unwrap_or_default()
}

pub fn movement(movement: &v1::Move) -> Value {
    json!({
        "device": movement.device,
        "from": present(&movement.from_release),
        "spec": movement.spec,
        "release": movement.release,
        "state": word(movement.state().as_str_name()),
        "detail": present(&movement.detail),
        "canary": movement.canary,
    })
}

pub const MOVE_HEADINGS: [&str; 5] = ["DEVICE", "FROM", "TO", "STATE", ""];

pub fn move_row(movement: &v1::Move) -> [String; 5] {
    let state =
        word(movement.state().as_str_name()) + if movement.canary { " (canary)" } else { "" };
    [
        movement.device.clone(),
        short(&movement.from_release),
        version(&movement.spec, &movement.release),
        state,
        movement.detail.clone(),
    ]
}

pub fn move_line(movement: &v1::Move) -> String {
    let [device, _, to, state, detail] = move_row(movement);
    format!("{device}: {to} {state}{}", aside(&detail))
}

pub fn rollout(rollout: &v1::Rollout) -> Value {
    json!({
        "generation": rollout.generation,
        "kind": word(rollout.kind().as_str_name()),
        "state": word(rollout.state().as_str_name()),
        "actor": rollout.actor,
        "request_id": present(&rollout.request_id),
        "started": time(rollout.started),
        "finished": time(rollout.finished),
        "confirm_by": time(rollout.confirm_by),
        "spread_ms": millis(rollout.spread),
        "detail": present(&rollout.detail),
        "devices": Value::from_iter(rollout.moves.iter().map(movement)),
        "warnings": rollout.warnings,
        "shadow": rollout.shadow.as_ref().map(shadow),
    })
}

/// The share, from 0 to 1, that `packets` are of all that came during a shadow.
pub fn share(packets: u64, report: &v1::ShadowReport) -> f64 {
    packets as f64 / report.packets.max(1) as f64
}

fn shadow(report: &v1::ShadowReport) -> Value {
    let difference = |found: &v1::ShadowDifference| {
        json!({
            "kind": found.kind,
            "message": found.message,
            "share": share(found.packets, report),
            "harmful": found.harmful,
        })
    };
    json!({
        "packets": report.packets,
        "sampled": report.sampled,
        "harmed_share": share(report.harmed, report),
        "differences": Value::from_iter(report.differences.iter().map(difference)),
    })
}

/// A few by name, and more by their number.
pub fn devices(names: &[&str]) -> String {
    if names.len() <= 3 { names.join(",") } else { count(names.len(), "device") }
}

pub const ROLLOUT_HEADINGS: [&str; 7] = ["ROLLOUT", "WHEN", "WHO", "WHAT", "DEVICES", "STATE", ""];

pub fn rollout_row(rollout: &v1::Rollout) -> [String; 7] {
    let versions: std::collections::BTreeSet<_> =
        rollout.moves.iter().map(|to| version(&to.spec, &to.release)).collect();
    let what = if versions.len() == 1 {
        String::from_iter(versions)
    } else {
        count(versions.len(), "release")
    };
    let names: Vec<_> = rollout.moves.iter().map(|movement| movement.device.as_str()).collect();
    let devices = devices(&names);
    let detail = time(rollout.confirm_by)
        .map_or_else(|| rollout.detail.clone(), |deadline| format!("confirm by {deadline}"));
    let (kind, state) = (word(rollout.kind().as_str_name()), word(rollout.state().as_str_name()));
    [
        rollout.generation.to_string(),
        time(rollout.started).unwrap_or_default(),
        rollout.actor.clone(),
        format!("{kind} {what}"),
        devices,
        state,
        detail,
    ]
}

pub fn rollout_line(rollout: &v1::Rollout) -> String {
    let [generation, _, _, what, devices, state, detail] = rollout_row(rollout);
    format!("rollout {generation} ({what} on {devices}) {state}{}", aside(&detail))
}
