//! P3 specs: random ones that must compile, and large regular ones.

pub mod examples;
pub mod small;

use std::fmt::Write;

use fastrand::Rng;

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

/// A spec that uses only what the language says must compile. It has the input register `port`,
/// of 8 bits, and the protocols `p0` to `p3`.
pub fn random(seed: u64) -> String {
    let mut random = Rng::with_seed(seed);
    let creglen = [17, 24, 27, 32][random.usize(..4)];
    let layers = random.usize(2..6);
    let names: Vec<_> = (0..layers).map(|layer| format!("l{layer}")).collect();
    let mut text = format!("lreglen = {} bytes;\ncreglen = {creglen} bytes;\n", 3 * creglen);
    let _ = writeln!(text, "pset = {{ p0, p1, p2, p3 }};\nlset = {{ {} }};", names.join(", "));
    let port = random.u32(..24 * creglen - 7);
    let _ = writeln!(
        text,
        "const SMALL = {};\nconst PORT = {port};\nport = IRF[PORT + 7:PORT];",
        random.u8(..4)
    );
    let mut generator = Generator { random, ..Generator::default() };
    for protocol in 0..PROTOCOLS {
        text += &generator.protocol(protocol);
    }
    generator.previous = vec![("port".to_owned(), 8)];
    for layer in 0..layers {
        text += &generator.layer(layer, creglen);
    }
    text
}

const PROTOCOLS: usize = 4;
/// The one protocol whose length varies.
const VARYING: usize = 3;

/// An expression, and its width.
type Operand = (String, u32);

#[derive(Default)]
struct Generator {
    random: Rng,
    /// Each protocol's fields' widths.
    protocols: Vec<Vec<u32>>,
    instances: Vec<String>,
    fields: Vec<Operand>,
    previous: Vec<Operand>,
    own: Vec<Operand>,
    /// Only `lg` and `eq` write it, and nothing in its own cell reads it.
    flag: String,
    decides: bool,
}

impl Generator {
    fn pick<T: Clone>(&mut self, from: &[T]) -> T {
        from[self.random.usize(..from.len())].clone()
    }

    fn protocol(&mut self, protocol: usize) -> String {
        let mut widths: Vec<u32> = (0..self.random.usize(2..5))
            .map(|_| self.pick(&[1, 3, 4, 8, 8, 13, 16, 33, 70]))
            .collect();
        widths.push(8 - widths.iter().sum::<u32>() % 8);
        self.fields =
            widths.iter().enumerate().map(|(n, &width)| (format!("f{n}"), width)).collect();
        let fields: Vec<_> =
            self.fields.iter().map(|(name, width)| format!("{name} : {width};")).collect();
        let size = widths.iter().sum::<u32>() / 8;
        self.protocols.push(widths);
        let length = match protocol {
            VARYING => {
                format!("length = {} * 2 + {size} - 1;", self.run(&self.fields.clone(), 3).0)
            }
            _ => format!("length = {size} + {};", self.pick(&["0", "0", "1", "SMALL"])),
        };
        let (first, second, condition) =
            (self.random.usize(..PROTOCOLS), self.random.usize(..PROTOCOLS), self.comparison());
        format!(
            "protocol p{protocol} {{\n    fields = {{ {} }}\n    {length}\n    next_header = p{first};\n    \
             if ({condition})\n        next_header = p{second};\n    endif\n}}\n",
            fields.join(" ")
        )
    }

    fn layer(&mut self, layer: usize, creglen: u32) -> String {
        if layer > 0 && self.random.u8(..10) == 0 {
            self.previous.clear();
            return String::new();
        }
        let mut text = format!("l{layer} {{\n");
        let mut files = Vec::new();
        for cell in ["A", "B0", "B1"] {
            let mut low = self.random.u32(..3);
            let mut widths = [("flag", 2), ("small", 5), ("byte", 8), ("word", 19), ("wide", 81)];
            self.random.shuffle(&mut widths);
            let mut file = Vec::new();
            let _ = write!(text, "    {cell}Registers {{");
            for (kind, width) in widths {
                let name = format!("{kind}{cell}_{}", layer % 3);
                let _ = write!(text, " {name} = IRF[{}:{low}];", low + width - 1);
                low += width + self.pick(&[0, 0, (8 * creglen - 118) / 5]);
                file.push((name, width));
            }
            text += " }\n";
            files.push(file);
        }
        text += &self.instances(layer == 0);
        for (cell, file) in ["A", "B0", "B1"].into_iter().zip(&files) {
            let (flags, own): (Vec<_>, _) =
                file.iter().cloned().partition(|(name, _)| name.starts_with("flag"));
            (self.own, self.flag, self.decides) = (own, flags[0].0.clone(), cell == "A");
            let _ = write!(text, "    cell{cell} {{\n{}    }}\n", self.block(2));
        }
        (self.previous, self.own) = (files.concat(), Vec::new());
        text + "}\n"
    }

    fn instances(&mut self, entry: bool) -> String {
        let mut lines = Vec::new();
        if entry {
            lines.push((self.random.usize(..VARYING), "h", None));
            lines.extend(["x", "y"].map(|name| (self.random.usize(..VARYING), name, None)));
        } else {
            let absent = self.random.usize(1..PROTOCOLS + 3);
            let heads =
                ["h0", "h1", "h2", "h3"].into_iter().enumerate().filter(|(n, _)| *n != absent);
            lines.extend(heads.map(|(protocol, name)| (protocol, name, None)));
            lines.push((self.random.usize(..VARYING), "x", Some("h0")));
            lines.push((self.random.usize(..VARYING), "y", Some(self.pick(&["h0", "x"]))));
        }
        self.instances = lines.iter().map(|(_, name, _)| name.to_string()).collect();
        self.fields.clear();
        let mut text = String::new();
        for (protocol, name, after) in lines {
            self.fields.extend(
                self.protocols[protocol]
                    .iter()
                    .enumerate()
                    .map(|(n, &w)| (format!("{name}.f{n}"), w)),
            );
            let _ = writeln!(
                text,
                "    p{protocol} {name}{};",
                after.map_or(String::new(), |a| format!(" after {a}"))
            );
        }
        text
    }

    fn block(&mut self, depth: usize) -> String {
        let mut text = String::new();
        // One `if` to a block keeps tables far below the limit on rows.
        let branch_at = self.random.usize(..if depth == 2 { 2 } else { 7 });
        for place in 0..self.random.usize(1..4) {
            if place != branch_at || depth == 0 {
                let _ = writeln!(text, "        {}", self.statement());
                continue;
            }
            for word in ["if", "elseif"].iter().take(self.random.usize(1..3)) {
                let _ = write!(
                    text,
                    "        {word} ({})\n{}",
                    self.condition(depth),
                    self.block(depth - 1)
                );
            }
            if self.random.bool() {
                let _ = write!(text, "        else\n{}", self.block(0));
            }
            text += "        endif\n";
        }
        text
    }

    fn statement(&mut self) -> String {
        let (target, width) = self.run(&self.own.clone(), 128);
        match self.random.u8(..if self.decides { 14 } else { 9 }) {
            0..2 => format!("set {target}, {};", self.constant(width)),
            2..6 => format!("mov {target}, {} bits {width};", self.wired(width).0),
            6 => {
                let (low, more) = self.run(&self.own.clone(), 128);
                format!(
                    "action = {{ mov {target} ++ {low}, {} bits {}; }}",
                    self.wired(width + more).0,
                    width + more
                )
            }
            7..9 => {
                let inputs = [self.fields.clone(), self.previous.clone()].concat();
                let (left, width) = self.run(&inputs, 64);
                let right =
                    if self.random.bool() { self.run(&inputs, 64).0 } else { self.constant(width) };
                let (left, right) = if self.random.bool() { (left, right) } else { (right, left) };
                format!("{} {}, {left}, {right};", self.pick(&["lg", "eq"]), self.flag)
            }
            9 => format!("next_header = p{};", self.random.usize(..PROTOCOLS)),
            10 => format!("bypass = {};", self.pick(&[0, 1, 1, 2])),
            11 => format!("length = length({}) + SMALL;", self.pick(&self.instances.clone())),
            _ => {
                let widest = self.pick(&[2, 2, 3, 70]);
                let [up, down] = [(); 2].map(|()| self.input(widest).0);
                format!(
                    "length = {up} * {} + {} - {down};",
                    self.random.u8(1..4),
                    self.random.u8(..9)
                )
            }
        }
    }

    fn condition(&mut self, depth: usize) -> String {
        match self.random.u8(..if depth == 0 { 5 } else { 9 }) {
            0 => format!("present({})", self.pick(&self.instances.clone())),
            1..5 => self.comparison(),
            5 => format!("not ({})", self.condition(depth - 1)),
            _ => format!(
                "({} {} {})",
                self.condition(depth - 1),
                self.pick(&["&&", "||"]),
                self.condition(0)
            ),
        }
    }

    fn comparison(&mut self) -> String {
        let operator = self.pick(&["==", "==", "==", "!=", "<>", "<", "<=", ">", ">="]);
        let widest = if matches!(operator, "==" | "!=") { self.pick(&[3, 8, 8, 80]) } else { 4 };
        let ((value, width), flipped) = (self.wired(widest), self.random.u8(..4) == 0);
        let (value, constant) =
            (self.pick(&[format!("int {value}"), value.clone(), value]), self.constant(width));
        if flipped {
            format!("{constant} {operator} {value}")
        } else {
            format!("{value} {operator} {constant}")
        }
    }

    /// A constant that fits `width`, in any of its spellings.
    fn constant(&mut self, width: u32) -> String {
        let any = self.random.u128(..);
        let value =
            self.pick(&[0, 0, 1, u128::MAX, any, any]) & (u128::MAX >> (128 - width.min(128)));
        match self.random.u8(..3) {
            0 if value < 1 << 31 => value.to_string(),
            1 => format!("'{value:b}'"),
            _ => format!("{value:#x}"),
        }
    }

    /// One of `from`, or a slice of it, at most `widest` wide.
    fn run(&mut self, from: &[Operand], widest: u32) -> Operand {
        let (name, whole) = self.pick(from);
        if whole <= widest && self.random.bool() {
            return (name, whole);
        }
        let width = self.random.u32(1..=whole.min(widest));
        let low = self.random.u32(..=whole - width);
        (format!("{name}[{}:{low}]", low + width - 1), width)
    }

    fn input(&mut self, widest: u32) -> Operand {
        let from = match self.random.u8(..6) {
            0 if !self.previous.is_empty() => self.previous.clone(),
            1 if !self.own.is_empty() => self.own.clone(),
            _ => self.fields.clone(),
        };
        self.run(&from, widest)
    }

    fn wired(&mut self, widest: u32) -> Operand {
        match self.random.u8(..12) {
            0..2 if widest > 1 => {
                let (high, above) = self.wired(widest - 1);
                let (low, below) = self.wired(widest - above);
                (format!("({high} ++ {low})"), above + below)
            }
            2 => {
                let (inner, width) = self.wired(widest);
                (
                    format!(
                        "({inner} {} {})",
                        self.pick(&["<<", ">>"]),
                        self.random.u32(..=width.min(9))
                    ),
                    width,
                )
            }
            3 => {
                let (inner, width) = self.wired(widest);
                (format!("({inner} {} {})", self.pick(&["&", "|"]), self.constant(width)), width)
            }
            _ => self.input(widest),
        }
    }
}
