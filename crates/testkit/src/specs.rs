//! P3 specs: random ones that must compile, and large regular ones.

pub mod examples;
pub mod p4;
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

/// A spec of `layers` layers over one header, which has the fields `a` and `b` of 32 bits and `wide`
/// of 4096. Each layer has the registers `r0` to `r11`, and what `cell` gives for its number.
pub fn of_cells(layers: usize, cell: impl Fn(usize) -> String) -> String {
    let names: Vec<_> = (0..layers).map(|layer| format!("l{layer}")).collect();
    let registers: String = (0..12).map(|number| format!("r{number} : 16; ")).collect();
    let mut text = format!("lset = {{ {} }};\n", names.join(", "));
    text += "protocol e { fields = { a : 32; b : 32; wide : 4096; } }\n";
    for layer in 0..layers {
        let cell = cell(layer);
        let body = format!("ARegisters {{ {registers}}} e h; cellA {{\n{cell}next_header = e; }}");
        let _ = writeln!(text, "l{layer} {{ {body} }}");
    }
    text
}

/// A small spec that takes seconds for each layer: its twelve `if`s make 4,096 rows.
pub fn slow(layers: usize) -> String {
    let test = |layer, bit| format!("if (h.wide[{}] == 1) set r{bit}, 1; endif\n", layer + bit);
    of_cells(layers, |layer| (0..12).map(|bit| test(layer, bit)).collect())
}

/// One layer with `count` `if`s in sequence, each for another value of one field.
pub fn separate_ifs(count: usize) -> String {
    let test = |number| format!("if (h.a == {}) set r0, {}; endif\n", 13 * number, number + 1);
    of_cells(1, |_| (0..count).map(test).collect())
}

/// One layer that asks whether a value of `bits` bits is below a constant of as many.
pub fn wide_less(bits: usize) -> String {
    let mut random = Rng::with_seed(1);
    let bound: String = (0..bits / 4).map(|_| random.digit(16)).collect();
    of_cells(1, |_| format!("if (h.wide[{}:0] < 0x{bound}) set r0, 1; endif\n", bits - 1))
}

/// Layers of `rows` rows that overlap, as in an access list: each tests a prefix of `a` and one of `b`.
pub fn overlapping(layers: usize, rows: usize) -> String {
    of_cells(layers, |layer| {
        let mut random = Rng::with_seed(layer as u64);
        let mut prefix = |field| {
            let low = random.u32(12..28);
            format!("h.{field}[31:{low}] == {}", random.u32(..) >> low)
        };
        let arm = |row| format!("if ({} && {}) set r0, {row};\n", prefix('a'), prefix('b'));
        (1..rows).map(arm).collect::<Vec<_>>().join("else") + "endif\n"
    })
}
