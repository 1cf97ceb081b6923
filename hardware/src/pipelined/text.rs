//! The configuration file. `docs/pipelined-core.md` describes the form.

use std::fmt::{self, Display, Formatter};

use p3_tables::model::Cell;

use crate::Configuration;
use crate::pipelined::configuration::{BranchRow, CellRows, id_byte};

const FORMAT: u32 = 1;

fn bytes(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(" ")
}

fn words(words: &[u32]) -> String {
    words.iter().map(|word| format!("{word:08x}")).collect::<Vec<_>>().join(" ")
}

fn keys(keys: &[Vec<u8>; 3]) -> String {
    keys.each_ref().map(|key| bytes(key)).join("_")
}

impl Configuration {
    /// The configuration file: the tables in hex, by layer.
    pub fn text(&self) -> impl Display {
        fmt::from_fn(|f| {
            let release = self.release();
            writeln!(f, "Format {FORMAT}\nRelease {}", release.id())?;
            writeln!(f, "Target {:#}\nStart {:02x}", self.geometry(), id_byte(release.start()))?;
            for (place, ((name, _), stage)) in
                release.manifest().layers.iter().zip(&self.stages).enumerate()
            {
                writeln!(f, "\n{name}:\nHeads")?;
                for head in &stage.heads {
                    write!(f, "{:02x}_{:03x}_{:03x}_", head.header, head.size.0, head.reach.0)?;
                    writeln!(f, "{}_{}", bytes(&head.rows), keys(&head.keys))?;
                }
                for (cell, rows) in Cell::ALL.into_iter().zip(&stage.cells) {
                    write_cell(f, cell, rows)?;
                    if cell == Cell::A {
                        self.write_next_keys(f, place)?;
                    }
                }
            }
            Ok(())
        })
    }

    fn write_next_keys(&self, f: &mut Formatter<'_>, place: usize) -> fmt::Result {
        writeln!(f, "CellA PC NXT")?;
        let none = [(); 3].map(|()| vec![0; self.geometry().key.get()]);
        self.release().next_keys(place).iter().try_for_each(|next| {
            let header = id_byte(Some(next.header));
            let mut heads = next.layer.into_iter().flat_map(|taker| &self.stages[taker].heads);
            let head = heads.find(|head| head.header == header);
            writeln!(f, "{header:02x}_{}", keys(head.map_or(&none, |head| &head.keys)))
        })
    }
}

fn write_cell(f: &mut Formatter<'_>, cell: Cell, rows: &CellRows) -> fmt::Result {
    writeln!(f, "Cell{} PB", cell.name())?;
    for BranchRow { header, mask, value, entry, next, bypass } in &rows.branches {
        write!(f, "{header:02x}_{}_{}_{entry:02x}", bytes(mask), bytes(value))?;
        if cell == Cell::A {
            write!(f, "_{next:02x}_{bypass}")?;
        }
        writeln!(f)?;
    }
    writeln!(f, "Cell{} PC CUR", cell.name())?;
    rows.entries.iter().try_for_each(|groups| {
        writeln!(f, "{}", groups.iter().map(|group| words(group)).collect::<Vec<_>>().join("_"))
    })
}
