//! What a release takes of a compact core, and what packets take.

use std::path::Path;

use p3_hardware::{Program, RecordLayout};
use p3_query::Starts;
use p3_tables::{Setup, Status};
use serde_json::{Value, json};

use super::{Fitted, usage_json};
use crate::capture::{Packets, Reading};
use crate::failure::Failure;
use crate::output::{Output, count};

/// What some packets take, in all.
#[derive(Default)]
struct Totals {
    packets: u64,
    beyond_window: u64,
    steps: usize,
    most_steps: usize,
    clocks: f64,
}

pub(super) fn report(
    program: &Program,
    capture: Option<&Path>,
    setup: &Setup,
    out: &mut Output,
) -> Result<Fitted, Failure> {
    let mut lines = vec![format!("{:14}  {:>5}  {:>5}", "MEMORY", "USED", "OF")];
    let usage = program.usage().iter();
    lines.extend(
        usage.map(|it| format!("{:14}  {:5}  {:5}", it.resource.name(), it.need, it.limit)),
    );
    let longest = program.longest_path();
    lines.push(format!(
        "the longest path: {}, {:.1} clocks a packet, and {} clocks in an engine",
        count(longest.steps, "step"),
        longest.interval,
        longest.latency
    ));
    let (beats, room) = (program.longest_result(), program.geometry().result_beats());
    let warning = if beats > room { "; one that passes that ends as `beyond_window`" } else { "" };
    lines.push(format!(
        "the longest result: {}, with room for {room}{warning}",
        count(beats, "beat")
    ));
    let mut facts = json!({
        "usage": usage_json(program.usage()),
        "longest_path": { "steps": longest.steps, "clocks": longest.interval, "latency": longest.latency },
        "longest_result": beats,
        "records": Value::from_iter(program.records().iter().map(|record| record_json(program, record))),
        "rejects": Value::from_iter(program.rejects().map(|(tag, reason)| json!({ "tag": tag, "reason": reason }))),
        "headers": program.release().manifest().protocols,
    });
    if let Some(path) = capture {
        let Totals { packets, beyond_window, steps, most_steps, clocks } =
            measure(program, path, setup, out)?;
        let [steps, clocks] = [steps as f64, clocks].map(|total| total / packets.max(1) as f64);
        lines.push(format!(
            "{}: {}, {steps:.1} steps and {clocks:.1} clocks a packet; at most {}; {beyond_window} beyond the window",
            path.display(),
            count(packets, "packet"),
            count(most_steps, "step"),
        ));
        facts["capture"] = json!({ "packets": packets, "steps": steps, "clocks": clocks, "most_steps": most_steps, "beyond_window": beyond_window });
    }
    lines.push(format!("it fits the core `{}`", program.geometry()));
    Ok(Fitted { configuration: program.text(), lines, facts })
}

fn record_json(program: &Program, record: &RecordLayout) -> Value {
    let release = program.release();
    let words = record.words.iter().map(|(cell, low)| json!({ "cell": cell.name(), "bit": low.0 }));
    json!({
        "tag": record.tag,
        "layer": release.manifest().layers[record.layer].0,
        "header": release.layers()[record.layer].tables().heads[record.head.get()].protocol,
        "words": Value::from_iter(words),
    })
}

fn measure(
    program: &Program,
    path: &Path,
    setup: &Setup,
    out: &mut Output,
) -> Result<Totals, Failure> {
    let (starts, mut reading) = (Starts::new(program.release(), setup), Reading::default());
    let (mut packets, mut totals) = (Packets::open(path)?, Totals::default());
    while let Some(batch) = packets.next_batch()? {
        for run in Starts::runs(&batch) {
            let setup = starts.of(run[0].link_type).map(|place| &starts.setups()[place]);
            for (setup, packet) in setup.into_iter().cycle().zip(run) {
                let (parsed, cost) =
                    program.run(setup, packet.data).map_err(|why| Failure::file(path, why))?;
                totals.packets += 1;
                totals.beyond_window += u64::from(parsed.status == Status::BeyondWindow);
                (totals.steps, totals.clocks) =
                    (totals.steps + cost.steps, totals.clocks + cost.interval);
                totals.most_steps = totals.most_steps.max(cost.steps);
            }
            reading.count(run, setup.is_some(), out);
        }
    }
    drop(packets);
    reading.finish(out).map(|()| totals)
}
