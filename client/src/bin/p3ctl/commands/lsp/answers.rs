//! Answers the editor's requests for hover, go to definition, completion and formatting. `None` is
//! sent as the protocol's null.

use std::collections::HashSet;

use p3_compiler::{Cursor, SourceFile, Symbol, SymbolKind};
use serde_json::{Value, json};

use super::positions::Lines;
use super::workspace::Workspace;
use crate::output::count;

/// The file that a request is about, its text, the offset in that, and the names around.
fn scene(
    workspace: &mut Workspace,
    params: &Value,
) -> Option<(SourceFile, Lines, usize, Vec<Symbol>)> {
    let file = workspace.file(params)?;
    let (lines, symbols) = (workspace.lines(&file.name), workspace.symbols(&file));
    let offset = lines.offset(&params["position"])?;
    Some((file, lines, offset, symbols))
}

/// One line about a name.
fn describe(symbol: &Symbol) -> String {
    let (name, owner) = (&symbol.name, symbol.owner.as_deref().unwrap_or_default());
    let marked = |secret: bool| if secret { "secret " } else { "" };
    match &symbol.kind {
        SymbolKind::Constant(value) => format!("const {name} = {value}"),
        SymbolKind::Protocol { size, length, .. } => match length {
            Some(length) => format!("protocol {name}: {}", count(length.0, "byte")),
            None => format!("protocol {name}: {} or more", count(size.0, "byte")),
        },
        SymbolKind::Field { offset, width, secret, format, .. } => {
            let (width, byte) = (count(width.0, "bit"), offset.0 / 8);
            format!(
                "{}field {owner}.{name}: {width} at bit {offset} (byte {byte}), shown as {}",
                marked(*secret),
                format.name()
            )
        }
        SymbolKind::Layer(Some(place)) => format!("layer {name}: number {} of lset", place + 1),
        SymbolKind::Copy { place, body, .. } => {
            format!("layer {name}: a copy of {body}, number {} of lset", place + 1)
        }
        SymbolKind::Definition(parameters) => format!("define {name}({})", parameters.join(", ")),
        SymbolKind::Parameter => format!("parameter {name} of {owner}"),
        SymbolKind::Instance(protocol) => {
            format!("instance {name} of {protocol}, in layer {owner}")
        }
        SymbolKind::Register { cell, bits, secret, .. } => {
            let whose = cell.map_or("an input".to_owned(), |cell| {
                format!("in cell {} of layer {owner}", cell.name())
            });
            let (high, low, width) = (bits.end().0 - 1, bits.offset, count(bits.width.0, "bit"));
            format!("{}register {name}: IRF[{high}:{low}], {width}, {whose}", marked(*secret))
        }
        _ => name.clone(),
    }
}

pub fn hover(workspace: &mut Workspace, params: &Value) -> Option<Value> {
    let (_, lines, offset, symbols) = scene(workspace, params)?;
    let cursor = Cursor::new(&lines.text, offset);
    let contents = json!({ "kind": "plaintext", "value": describe(cursor.symbol(&symbols)?) });
    Some(json!({ "contents": contents, "range": lines.range(cursor.word()?) }))
}

pub fn definition(workspace: &mut Workspace, params: &Value) -> Option<Value> {
    let (file, lines, offset, symbols) = scene(workspace, params)?;
    let cursor = Cursor::new(&lines.text, offset);
    if let Some(imported) = cursor.import(&file.name) {
        return Some(json!({ "uri": workspace.uri(&imported), "range": lines.range(0..0) }));
    }
    let place = &cursor.symbol(&symbols)?.place;
    Some(
        json!({ "uri": workspace.uri(&place.file), "range": workspace.lines(&place.file).range_of(place) }),
    )
}

pub fn completion(workspace: &mut Workspace, params: &Value) -> Option<Value> {
    let (_, lines, offset, symbols) = scene(workspace, params)?;
    let (cursor, mut seen) = (Cursor::new(&lines.text, offset), HashSet::new());
    // A name may have a hyphen, where an editor would take the word to start.
    let range = lines.range(cursor.word().map_or(offset, |word| word.start)..offset);
    let item = |name: &str, kind: u8, detail: Option<String>| json!({ "label": name, "kind": kind, "detail": detail, "textEdit": { "range": range, "newText": name } });
    let names =
        cursor.visible(&symbols).into_iter().filter(|symbol| seen.insert(&symbol.name)).map(
            |symbol| {
                // The protocol's numbers for a field, a struct, a module, a function, a constant and a variable.
                let kind = match symbol.kind {
                    SymbolKind::Field { .. } => 5,
                    SymbolKind::Protocol { .. } => 22,
                    SymbolKind::Layer(_) => 9,
                    SymbolKind::Definition(_) => 3,
                    SymbolKind::Constant(_) => 21,
                    _ => 6,
                };
                item(&symbol.name, kind, Some(describe(symbol)))
            },
        );
    Some(names.chain(cursor.keywords().iter().map(|word| item(word, 14, None))).collect())
}

pub fn formatting(workspace: &mut Workspace, params: &Value) -> Option<Value> {
    let file = workspace.file(params)?;
    let (tidy, lines) = (p3_compiler::format(&file).ok()?, workspace.lines(&file.name));
    // To the start of the line after the last, which is the end however the editor counts a mark.
    let end = json!({ "line": lines.text.matches('\n').count() + usize::from(!lines.text.ends_with('\n')), "character": 0 });
    let edit = json!({ "range": { "start": { "line": 0, "character": 0 }, "end": end }, "newText": String::from_utf8_lossy(&tidy) });
    Some((tidy != *file.bytes).then_some(edit).into_iter().collect())
}
