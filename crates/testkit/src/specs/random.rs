//! Random specs that must compile.

use std::fmt::Write;

use fastrand::Rng;

/// A spec that uses only what the language says must compile. It has the input register `port`,
/// of 8 bits, and the protocols `p0` to `p3`. Three seeds in four use every addition to P3.
pub fn random(seed: u64) -> String {
    generate(seed, seed % 4 != 3)
}

/// As [`random`], in P3 as it was published, which the hardware core can run.
pub fn random_plain(seed: u64) -> String {
    generate(seed, false)
}

fn generate(seed: u64, is_extended: bool) -> String {
    let mut random = Rng::with_seed(seed);
    let creglen = [17, 24, 27, 32][random.usize(..4)];
    let layers = random.usize(2..6);
    let mut names: Vec<_> = (0..layers).map(|layer| format!("l{layer}")).collect();
    let mut text = if is_extended {
        names.extend(["again * 2".to_owned(), "copy = again".to_owned()]);
        format!("lset = {{ {} }};\n{DEFINITIONS}", names.join(", "))
    } else {
        let sizes = format!("lreglen = {} bytes;\ncreglen = {creglen} bytes;", 3 * creglen);
        format!("{sizes}\npset = {{ p0, p1, p2, p3 }};\nlset = {{ {} }};\n", names.join(", "))
    };
    let port = random.u32(..24 * creglen - 7);
    let _ = writeln!(
        text,
        "const SMALL = {};\nconst PORT = {port};\nport = IRF[PORT + 7:PORT];",
        random.u8(..4)
    );
    let mut generator = Generator { random, is_extended, ..Generator::default() };
    for protocol in 0..PROTOCOLS {
        text += &generator.protocol(protocol);
    }
    generator.previous = vec![("port".to_owned(), 8)];
    for layer in 0..layers {
        text += &generator.layer(layer, creglen);
    }
    if is_extended {
        text += &generator.repeated_layer();
    }
    text
}

/// What extended specs call.
const DEFINITIONS: &str = "define put(into, value) { mov into, value; }
define go(header) { next_header = header; }
define refuse(why) { reject why; }
define put_twice(into, value) { put(into, value); put(into, value); }
";

const PROTOCOLS: usize = 4;
/// The one protocol whose length varies. In an extended spec it may have no fixed bytes.
const VARYING: usize = 3;

/// An expression, and its width.
type Operand = (String, u32);

#[derive(Default)]
struct Generator {
    random: Rng,
    is_extended: bool,
    /// Each protocol's fields' widths.
    protocols: Vec<Vec<u32>>,
    instances: Vec<String>,
    fields: Vec<Operand>,
    previous: Vec<Operand>,
    own: Vec<Operand>,
    /// Only `lg` and `eq` write it, and nothing in its own cell reads it.
    flag: String,
    /// Likewise, for sums.
    total: String,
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
        let mut fields: Vec<_> =
            self.fields.iter().map(|(name, width)| format!("{name} : {width};")).collect();
        let mut size = widths.iter().sum::<u32>() / 8;
        if self.is_extended && protocol == VARYING && self.random.bool() {
            (fields, size) = (vec![format!("options : {{ {} }}", fields.join(" "))], 0);
        }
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
        if layer > 0 && self.random.u8(..10) == 0 && !self.is_extended {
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
            if self.is_extended {
                let name = format!("total{cell}_{}", layer % 3);
                let _ = write!(text, " {name} : 64;");
                file.push((name, 64));
            }
            text += " }\n";
            files.push(file);
        }
        text += &self.instances(layer == 0);
        for (cell, file) in ["A", "B0", "B1"].into_iter().zip(&files) {
            let (flags, own): (Vec<_>, _) = file
                .iter()
                .cloned()
                .partition(|(name, _)| name.starts_with("flag") || name.starts_with("total"));
            self.total = flags.last().map(|(name, _)| name.clone()).unwrap_or_default();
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
                let is_addition = self.is_extended && self.random.u8(..3) == 0;
                let statement =
                    if is_addition { self.addition(depth < 2) } else { self.statement() };
                let _ = writeln!(text, "        {statement}");
                continue;
            }
            if self.is_extended && self.random.u8(..3) == 0 {
                text += &self.cases(depth);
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

    /// A statement that published P3 lacks. Only one in a branch rejects, or few packets would get on.
    fn addition(&mut self, is_in_branch: bool) -> String {
        let inputs = [self.fields.clone(), self.previous.clone()].concat();
        match self.random.u8(..if self.decides { 8 } else { 3 }) {
            0..2 => {
                let widest = self.pick(&[3, 8, 40]);
                let [up, down] = [(); 2].map(|()| self.run(&inputs, widest).0);
                let (target, width) = self.run(&[(self.total.clone(), 64)], 64);
                let (low, factor) = (self.random.u32(..=(64 - width).min(5)), self.random.u8(1..4));
                format!(
                    "mov {target}, ({up} * {factor} - {down} + SMALL)[{}:{low}];",
                    low + width - 1
                )
            }
            2 => {
                let (name, width) = self.pick(&self.own.clone());
                format!("put_twice({name}, {} bits {width});", self.run(&inputs, width).0)
            }
            3 => format!("go(p{});", self.random.usize(..PROTOCOLS)),
            4 if is_in_branch => format!("reject r{};", self.random.u8(..3)),
            5 if is_in_branch => "refuse(passed);".to_owned(),
            _ => {
                let widest = self.pick(&[4, 6, 70]);
                format!("end = {} * 2 + {};", self.run(&inputs, widest).0, self.random.u8(..60))
            }
        }
    }

    fn cases(&mut self, depth: usize) -> String {
        let (subject, width) = self.wired(4);
        let mut text = format!("        match ({subject})\n");
        for _ in 0..self.random.usize(1..3) {
            let mut values = [(); 3].map(|()| self.random.u32(..1 << width));
            values.sort_unstable();
            let [a, b, c] = values;
            let labels =
                self.pick(&[format!("{a}"), format!("{a}, {c}"), format!("{a}, {b}..{c}")]);
            let _ = write!(text, "        case {labels}:\n{}", self.block(depth - 1));
        }
        if self.random.bool() {
            let _ = write!(text, "        else\n{}", self.block(0));
        }
        text + "        endmatch\n"
    }

    /// A layer that counts down from copy to copy.
    fn repeated_layer(&mut self) -> String {
        let (step, last) =
            (self.run(&[("h.f0".to_owned(), self.protocols[0][0])], 3).0, self.random.u8(..4));
        format!(
            "again {{\n    ARegisters {{ left : 4; }}\n    p0 h; p1 i; p2 j; p3 k;\n    cellA {{\n        \
             mov left, (previous.left - 1)[3:0];\n        mov left, (previous.left - {step})[3:0];\n        \
             if (previous.left[1:0] == {last}) next_header = p0; endif\n    }}\n}}\n"
        )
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
