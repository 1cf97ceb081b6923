//! What a release takes of a pipelined core.

use p3_hardware::{Configuration, Resource, Usage};
use p3_tables::model::Cell;

/// A line for each cell that has rows, and one for the whole.
pub fn usage_table(fitted: &Configuration) -> Vec<String> {
    const COLUMNS: [(&str, Resource); 10] = [
        ("HEADS", Resource::Heads),
        ("REACH", Resource::Reach),
        ("ROWS", Resource::Rows),
        ("ENTRIES", Resource::Entries),
        ("KEY", Resource::KeyPacketBytes),
        ("KEY IRF", Resource::KeyRegisterBytes),
        ("MOVES", Resource::Moves),
        ("COMPARES", Resource::Compares),
        ("TERMS", Resource::Terms),
        ("REGISTERS", Resource::RegisterBytes),
    ];
    let find = |layer: &String, cell, resource| {
        // A cell's own need comes after its layer's.
        fitted.usage().iter().rfind(|usage| {
            usage.layer.as_ref() == Some(layer)
                && usage.cell.unwrap_or(Cell::A) == cell
                && usage.resource == resource
        })
    };
    let names = fitted.release().manifest().layers.iter().map(|(name, _)| name);
    let width = names.clone().map(String::len).fold("LAYER".len(), usize::max);
    let line = |layer: &str, cell: &str, columns: [String; 10]| {
        let columns = columns
            .iter()
            .zip(COLUMNS)
            .map(|(text, (heading, _))| format!("  {text:>0$}", heading.len().max(7)));
        format!("{layer:width$}  {cell:4}{}", String::from_iter(columns))
    };
    let share = |usage: &Usage| format!("{}/{}", usage.need, usage.limit);

    let mut lines = vec![line("LAYER", "CELL", COLUMNS.map(|(heading, _)| heading.to_owned()))];
    for (layer, cell) in names.flat_map(|layer| Cell::ALL.map(|cell| (layer, cell))) {
        if find(layer, cell, Resource::Rows).is_some_and(|rows| rows.need > 0) {
            let columns = COLUMNS
                .map(|(_, resource)| find(layer, cell, resource).map(share).unwrap_or_default());
            lines.push(line(layer, cell.name(), columns));
        }
    }
    let whole = |resource| {
        fitted
            .usage()
            .iter()
            .filter(move |usage| usage.resource == resource)
            .map(share)
            .collect::<String>()
    };
    lines.push(format!(
        "it fits the core `{}`: {} stages, {} header ids",
        fitted.geometry(),
        whole(Resource::Stages),
        whole(Resource::Protocols)
    ));
    lines
}
