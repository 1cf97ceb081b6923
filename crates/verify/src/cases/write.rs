//! Writes a case that expects what a packet gets now.

use std::fmt::Write;

use p3_tables::{Parsed, Setup, Status};

use super::{Cases, list};
use crate::replay::hex;

/// The bytes on one line of a packet.
const PER_LINE: usize = 32;

impl Cases {
    /// The text of a case that expects all of `parsed`. Each header's bytes start a line.
    pub fn text(name: &str, packet: &[u8], setup: &Setup, parsed: &Parsed) -> String {
        let starts =
            parsed.layers.iter().map(|layer| layer.offset.get()).chain([parsed.offset.get()]);
        let cuts: Vec<usize> = starts.chain([packet.len()]).collect();
        let lines = cuts
            .windows(2)
            .flat_map(|cut| packet.get(cut[0]..cut[1]))
            .flat_map(|part| part.chunks(PER_LINE));
        let lines: Vec<_> =
            lines.map(|line| line.chunks(4).map(hex).collect::<Vec<_>>().join(" ")).collect();
        let mut text = format!("case {}\n", p3_compiler::printable(name).replace("//", "/"));
        let mut line = |key: &str, value: &dyn std::fmt::Display| {
            let _ = writeln!(text, "{}", format!("    {key} = {value}").trim_end());
        };
        line("packet", &lines.join("\n             "));
        setup.start.iter().for_each(|start| line("start", start));
        setup.inputs.iter().for_each(|(name, value)| line(&format!("set {name}"), value));
        line("status", &parsed.status);
        if let Some(view) = &parsed.view {
            line("error", &view.error);
            (parsed.status == Status::Ok).then(|| line("offset", &parsed.offset));
            line(
                "headers",
                &list(&view.headers.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>()),
            );
            for (path, text) in view.paths() {
                line(&format!("{}{path}", if path.contains('.') { "" } else { "value " }), &text);
            }
            return text;
        }
        parsed.reason.iter().for_each(|reason| line("reason", reason));
        line("offset", &parsed.offset);
        line("next_header", &parsed.next_header.as_deref().unwrap_or("none"));
        line(
            "layers",
            &list(&parsed.layers.iter().map(|layer| layer.layer.as_str()).collect::<Vec<_>>()),
        );
        for layer in &parsed.layers {
            let place = format!("{} at {} length {}", layer.header, layer.offset, layer.length);
            line(&format!("layer {}", layer.layer), &place);
            layer
                .registers
                .iter()
                .for_each(|(name, value)| line(&format!("{}.{name}", layer.layer), value));
        }
        text
    }
}
