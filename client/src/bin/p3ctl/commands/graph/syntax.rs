//! Writes a parse graph in Graphviz's language or in Mermaid's. Labels come from source text, so
//! they are escaped.

use p3_compiler::printable;

use super::parse_graph::{Graph, Node};

/// The lines of a node's label.
fn name(node: &Node) -> Vec<String> {
    let numbers: Vec<String> = node.link_types.iter().map(u16::to_string).collect();
    let links = (!numbers.is_empty()).then(|| format!("link type {}", numbers.join(", ")));
    [node.header.clone()].into_iter().chain(node.layer.clone()).chain(links).collect()
}

/// `lines` with `between` between them, and each character that is not plain as a numbered entity.
fn escaped<'a>(
    lines: impl IntoIterator<Item = &'a String>,
    between: &str,
    entity: fn(char) -> String,
) -> String {
    let plain = |c: char| c.is_alphanumeric() || " _-.,=!()[]:…".contains(c);
    let line = |line: &String| {
        printable(line)
            .chars()
            .map(|c| if plain(c) { c.to_string() } else { entity(c) })
            .collect::<String>()
    };
    lines.into_iter().map(line).collect::<Vec<_>>().join(between)
}

pub fn dot(graph: &Graph) -> String {
    // Graphviz reads its own escapes after it has replaced entities.
    let entity =
        |c: char| if c == '\\' { r"\\".to_owned() } else { format!("&#{};", u32::from(c)) };
    let mut text = "digraph parser {\n    rankdir=LR;\n".to_owned();
    text += "    node [shape=box, style=\"rounded,filled\", fillcolor=\"#e8f0fe\", fontname=Helvetica];\n";
    text += "    edge [fontname=Helvetica, fontsize=9, color=\"#607080\"];\n";
    for (place, node) in graph.nodes.iter().enumerate() {
        let style = match node {
            Node { choice: true, .. } => ", shape=hexagon, style=filled, fillcolor=\"#fef3d8\"",
            Node { parsed: false, .. } => ", style=\"rounded,dashed\", fontcolor=\"#607080\"",
            _ => "",
        };
        text +=
            &format!("    n{place} [label=\"{}\"{style}];\n", escaped(&name(node), r"\n", entity));
    }
    for edge in &graph.edges {
        text += &format!(
            "    n{} -> n{} [label=\"{}\"];\n",
            edge.from,
            edge.to,
            escaped(&edge.when, r"\n", entity)
        );
    }
    text + "}\n"
}

pub fn mermaid(graph: &Graph) -> String {
    let entity = |c: char| format!("#{};", u32::from(c));
    let mut text = "flowchart LR\n    classDef unparsed fill:none,stroke-dasharray:4\n".to_owned();
    for (place, node) in graph.nodes.iter().enumerate() {
        let style = if node.parsed { "" } else { ":::unparsed" };
        let (open, close) = if node.choice { ("{{", "}}") } else { ("(", ")") };
        let label = escaped(&name(node), "<br>", entity);
        text += &format!("    n{place}{open}\"{label}\"{close}{style}\n");
    }
    for edge in &graph.edges {
        let label = escaped(&edge.when, "<br>", entity);
        let label = if label.trim().is_empty() { String::new() } else { format!("|\"{label}\"|") };
        text += &format!("    n{} -->{label} n{}\n", edge.from, edge.to);
    }
    text
}
