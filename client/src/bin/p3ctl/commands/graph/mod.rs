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
use crate::load::load;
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
    /// Draw a header once for each layer that takes it
    #[arg(long)]
    layers: bool,
    /// Also draw, dashed, where a header is named and no layer is left to take it
    #[arg(long)]
    unparsed: bool,
    /// Draw this protocol's fields instead, as an RFC does
    #[arg(long, value_name = "PROTOCOL", conflicts_with_all = ["emit", "layers", "unparsed"])]
    header: Option<String>,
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
        Some(protocol) => {
            let build = Compiler::new().build(file, &DiskSources::anywhere());
            if build.diagnostics().iter().any(|found| found.is_error()) {
                out.diagnostics_as_result(build.diagnostics())?;
                return Err(Failure::file(file, "it has errors"));
            }
            (
                header::diagram(&outline(build.files()), protocol)
                    .map_err(|why| Failure::file(file, why))?,
                None,
            )
        }
        None => {
            let (release, build) = load(file, out, true)?;
            let graph = Graph::new(&release, build.as_ref(), arguments.layers, arguments.unparsed);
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
