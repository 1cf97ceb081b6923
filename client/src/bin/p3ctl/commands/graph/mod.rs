//! `p3ctl graph` draws which header can follow which in a spec, or the fields of one header.

mod choices;
mod header;
mod parse_graph;
mod syntax;

use clap::ValueEnum;
use p3_compiler::{Compiler, outline};
use p3_files::DiskSources;
use serde_json::json;

use self::parse_graph::Graph;
use crate::failure::{Done, Failure};
use crate::load::{load, states};
use crate::output::Output;

/// Draw a spec's parse graph, or the layout of a header
#[derive(clap::Args)]
#[command(after_help = "Examples:
  p3ctl graph examples/edge.p3 | dot -Tsvg -o edge.svg
  p3ctl graph examples/edge.p3 --emit mermaid --layers
  p3ctl graph examples/lib/ip.p3 --header ipv4")]
pub struct Args {
    /// A spec, an image or assembly; with --header, a spec or a library
    file: String,
    /// The language of the graph
    #[arg(long, default_value = "dot")]
    emit: Syntax,
    /// Draw a header once for each layer that takes it; for P4, the layers and not the states
    #[arg(long)]
    layers: bool,
    /// Also draw, dashed, where a header is named and no layer is left to take it
    #[arg(long)]
    unparsed: bool,
    /// Draw this protocol's fields instead, as an RFC does
    #[arg(long, value_name = "PROTOCOL", conflicts_with_all = ["emit", "layers", "unparsed"])]
    header: Option<String>,
    #[command(flatten)]
    p4: p3_p4::Flags,
}

#[derive(Clone, Copy, ValueEnum)]
enum Syntax {
    /// Graphviz
    #[value(alias = "graphviz")]
    Dot,
    /// Mermaid
    Mermaid,
}

pub fn run(arguments: &Args, out: &mut Output) -> Done {
    let file = &arguments.file;
    let (text, graph) = match &arguments.header {
        Some(header) if p3_p4::is_p4(file) => {
            let (release, _) = load(file, &arguments.p4, out, true)?;
            (header::of_view(&release, header).map_err(|why| Failure::file(file, why))?, None)
        }
        Some(protocol) => {
            let build = Compiler::new().build(file, &DiskSources::anywhere());
            if build.diagnostics().iter().any(|found| found.is_error()) {
                out.diagnostics_as_result(build.diagnostics())?;
                return Err(Failure::file(file, "it has errors"));
            }
            (
                header::of_protocol(&outline(build.files()), protocol)
                    .map_err(|why| Failure::file(file, why))?,
                None,
            )
        }
        None => {
            let (release, build) = load(file, &arguments.p4, out, true)?;
            let graph = match states(build.as_ref(), &arguments.p4) {
                Some(program) if !arguments.layers => Graph::of_states(&program),
                Some(_) => Graph::new(&release, None, true, false),
                None => Graph::new(&release, build.as_ref(), arguments.layers, arguments.unparsed),
            };
            let write = match arguments.emit {
                Syntax::Dot => syntax::dot,
                Syntax::Mermaid => syntax::mermaid,
            };
            (write(&graph), Some(graph))
        }
    };
    match graph {
        _ if !out.is_json => text.lines().try_for_each(|line| out.line(line)),
        Some(Graph { nodes, edges }) => {
            out.json(&json!({ "text": text, "nodes": nodes, "edges": edges }))
        }
        None => out.json(&json!({ "text": text })),
    }
}
