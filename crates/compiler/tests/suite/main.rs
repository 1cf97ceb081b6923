//! The compiler from outside: diagnostics, encodings, limits and incremental builds.

mod diagnostics;
mod formatting;
mod incremental;
mod input;
mod secrets;
mod shrinking;
mod warnings;

use p3_compiler::{Build, Compiler, MemorySources};

fn build(text: impl Into<Vec<u8>>) -> Build {
    Compiler::new().build("t.p3", &MemorySources::single("t.p3", text))
}

const HEAD: &str = "lreglen = 12 bytes; creglen = 4 bytes; pset = { p, q }; lset = { l, m };\n";
const PROTOCOL: &str = "protocol p { fields = { a : 8; b : 8; } }\n";

/// A spec with `statements` in cell A of its one layer.
fn in_cell(statements: &str) -> String {
    format!(
        "{HEAD}{PROTOCOL}l {{ ARegisters {{ r = IRF[7:0]; s = IRF[15:8]; }} B0Registers {{ other = IRF[0]; }} p h;\ncellA {{\n{statements}\n}} }}\n"
    )
}
