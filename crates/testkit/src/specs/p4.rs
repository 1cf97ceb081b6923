//! Random P4 parsers, with loops, stacks and errors. Their fields are narrow, so that random packets
//! get far into them.

use fastrand::Rng;

const PRELUDE: &str = "#include <core.p4>
error { Odd, Even }
header a_t { bit<4> x; bit<4> y; }
header b_t { bit<2> x; bit<6> y; bit<8> z; }
header v_t { bit<8> x; varbit<24> rest; }
header_union u_t { a_t a; b_t b; }
struct headers { a_t a; b_t b; v_t v; a_t[3] s; u_t u; }
struct meta { bit<8> m; bit<4> n; bool f; }
bit<4> mixed(in bit<4> x) { if (x == 1) { return 2; } return x ^ 5; }
parser Inner(packet_in p, out b_t b, inout bit<4> n) {
    state start { p.extract(b); transition select(b.x) { 0: reject; 1: again; default: accept; } }
    state again { n = b.y[3:0]; verify(b.z[0:0] == 0, error.Odd); transition accept; }
}
parser P(packet_in p, out headers h, inout meta m) {
    Inner() inner;
    bit<4> local = 1;
";

/// A parser of a few states. The same seed gives the same text.
pub fn random(seed: u64) -> String {
    let random = &mut Rng::with_seed(seed);
    let names = &["start", "s1", "s2", "s3", "s4"][..random.usize(1..=5)];
    let mut text = PRELUDE.to_owned();
    for (place, name) in names.iter().enumerate() {
        let body: Vec<_> = (0..random.usize(..3)).map(|_| statement(random, true)).collect();
        let (first, body) = (read(random), body.join(" "));
        text += &format!("    state {name} {{ {first} {body} {} }}\n", exit(random, names, place));
    }
    text + "}\n"
}

/// A short packet, with many small values in it.
pub fn packet(random: &mut Rng) -> Vec<u8> {
    let mask = pick(random, &[0xff, 0x33, 0x73]);
    (0..random.usize(..24)).map(|_| random.u8(..) & mask).collect()
}

fn pick<T: Copy>(random: &mut Rng, items: &[T]) -> T {
    items[random.usize(..items.len())]
}

/// An expression of type `bit<4>`.
fn nibble(random: &mut Rng) -> String {
    let plain = ["h.a.x", "h.a.y", "h.b.y[3:0]", "h.b.x ++ h.b.z[1:0]", "h.s[1].y", "m.n", "local"];
    let (one, number) = (pick(random, &plain), random.u8(..4));
    match random.u8(..16) {
        0 => "h.s.last.x".to_owned(),
        1 => "p.lookahead<bit<4>>()".to_owned(),
        2 => format!("(({one}) + {number})"),
        3 => format!("(({one}) >> {number})"),
        4 => format!("mixed({one})"),
        5 => "(bit<4>)h.u.a.x[1:0]".to_owned(),
        6 => format!("4w{number}"),
        _ => format!("({one})"),
    }
}

fn condition(random: &mut Rng) -> String {
    match random.u8(..8) {
        0 => pick(random, &["m.f", "h.a.isValid()", "!h.u.isValid()"]).to_owned(),
        1 => {
            format!("({} {} {})", condition(random), pick(random, &["&&", "||"]), condition(random))
        }
        _ => {
            let relation = pick(random, &["==", "!=", "!=", "<", ">="]);
            format!("{} {relation} {}", nibble(random), random.u8(..5))
        }
    }
}

fn read(random: &mut Rng) -> &'static str {
    pick(
        random,
        &[
            "p.extract(h.a);",
            "p.extract(h.a);",
            "p.extract(h.b);",
            "p.extract(h.s.next);",
            "p.extract(h.s.next);",
            "p.extract(h.u.a);",
            "p.extract(h.u.b);",
            "p.extract(h.v, (bit<32>)h.a.x * 8);",
            "p.advance((bit<32>)h.b.x << 3);",
            "inner.apply(p, h.b, m.n);",
        ],
    )
}

fn statement(random: &mut Rng, may_nest: bool) -> String {
    match random.u8(..12) {
        0 => read(random).to_owned(),
        1 => format!("m.m = (bit<8>){} * 3 - 1;", nibble(random)),
        2 | 3 => format!(
            "{} = {};",
            pick(random, &["m.n", "local", "m.m[5:2]", "h.a.y"]),
            nibble(random)
        ),
        4 => format!("m.f = {};", condition(random)),
        5 | 6 => {
            format!("verify({}, error.{});", condition(random), pick(random, &["Odd", "Even"]))
        }
        7 | 8 if may_nest => {
            let [then, otherwise] = [(); 2].map(|()| statement(random, false));
            format!("if ({}) {{ {then} }} else {{ {otherwise} }}", condition(random))
        }
        _ => pick(
            random,
            &[
                "h.a.setInvalid();",
                "h.b.setValid();",
                "h.s[2] = h.a;",
                "h.s.pop_front(1);",
                "h.s.push_front(1);",
                "m.m = h.b.z;",
            ],
        )
        .to_owned(),
    }
}

/// The transition of the state at `place`. One case in six leads back.
fn exit(random: &mut Rng, names: &[&str], place: usize) -> String {
    let onward = names.get(place + 1).copied().unwrap_or("accept");
    let keys: Vec<_> = (0..random.usize(..3)).map(|_| nibble(random)).collect();
    if keys.is_empty() {
        return format!("transition {onward};");
    }
    let mut cases = String::new();
    for _ in 0..random.usize(1..4) {
        let pattern = |_| match (random.u8(..6), random.u8(..4)) {
            (0, _) => "_".to_owned(),
            (1, low) => format!("{low} .. {}", low + random.u8(..9)),
            (2, value) => format!("{value} &&& {}", random.u8(..16)),
            (_, value) => value.to_string(),
        };
        let patterns: Vec<_> = keys.iter().map(pattern).collect();
        let next = match random.u8(..6) {
            0 => pick(random, &names[..=place]),
            1 => pick(random, &["accept", "reject"]),
            _ => random.choice(&names[place + 1..]).copied().unwrap_or("accept"),
        };
        cases += &format!("({}): {next}; ", patterns.join(", "));
    }
    let default = if random.u8(..5) > 0 { format!("default: {onward}; ") } else { String::new() };
    format!("transition select({}) {{ {cases}{default}}}", keys.join(", "))
}
