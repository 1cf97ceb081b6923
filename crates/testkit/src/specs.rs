//! P3 specs: random ones that must compile, and large regular ones.

pub mod examples;
mod random;
pub mod small;

use std::fmt::Write;

use fastrand::Rng;

pub use self::random::{random, random_plain};

/// A spec of `layers` layers, each with a table of `rows` rows. In the first layer's first row,
/// `mark` is written to the register `class`; that row takes the key 0.
pub fn large(layers: usize, rows: usize, mark: u32) -> String {
    let names =
        |prefix: &str| (0..layers).map(|n| format!("{prefix}{n}")).collect::<Vec<_>>().join(", ");
    let mut text = format!(
        "lreglen = 24 bytes;\ncreglen = 8 bytes;\npset = {{ {} }};\nlset = {{ {} }};\n",
        names("p"),
        names("l")
    );
    for layer in 0..layers {
        let _ = writeln!(
            text,
            "\nprotocol p{layer} {{\n    fields = {{ key : 16; tag : 16; }}\n}}\n\nl{layer} {{"
        );
        let _ = writeln!(
            text,
            "    ARegisters {{ class = IRF[31:0]; tag = IRF[47:32]; }}\n    p{layer} h;\n    cellA {{"
        );
        let _ = writeln!(
            text,
            "        mov tag, h.tag;\n        next_header = p{};",
            (layer + 1) % layers
        );
        for row in 0..rows - 1 {
            let (word, class) = if row == 0 {
                ("if", if layer == 0 { mark } else { 0 })
            } else {
                ("elseif", row as u32)
            };
            let _ = writeln!(
                text,
                "        {word} (h.key == {})\n            set class, {class};",
                row * 13 % 65536
            );
        }
        text += "        else\n            bypass = 2;\n        endif\n    }\n}\n";
    }
    text
}

/// A one-layer spec whose register `mark` holds `mark` for every packet of a byte or more.
pub fn marked(mark: u32) -> String {
    format!(
        "lreglen = 12 bytes;\ncreglen = 4 bytes;\npset = {{ any }};\nlset = {{ only }};\n\
         protocol any {{ fields = {{ first : 8; }} }}\n\
         only {{\n    ARegisters {{ mark = IRF[31:0]; }}\n    any h;\n    cellA {{ set mark, {mark}; }}\n}}\n"
    )
}

/// Bytes that often meet the conditions of a [`random`] spec.
pub fn packet(random: &mut Rng) -> Vec<u8> {
    let length = if random.u8(..6) == 0 { random.usize(..24) } else { random.usize(24..160) };
    let byte = |_| match random.u8(..8) {
        0..3 => 0,
        3 => 0xff,
        4 => random.u8(..4),
        _ => random.u8(..),
    };
    (0..length).map(byte).collect()
}
