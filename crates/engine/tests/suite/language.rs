//! What our additions to P3 mean, on every engine.

use p3_tables::{Parsed, Setup};

use crate::{agreed, build_text};

/// A result in brief: its ending, then each layer with its registers.
pub fn brief(parsed: &Parsed) -> String {
    let reason = parsed.reason.as_ref().map(|reason| format!(" {reason}")).unwrap_or_default();
    let mut text = format!("{}{reason} at {}", parsed.status, parsed.offset);
    for layer in &parsed.layers {
        text += &format!("; {}", layer.layer);
        text.extend(layer.registers.iter().map(|(name, value)| format!(" {name}={value}")));
    }
    text
}

#[track_caller]
fn check(spec: &str, cases: &[(&[u8], &str)]) {
    let packets: Vec<&[u8]> = cases.iter().map(|(packet, _)| *packet).collect();
    let results = agreed(&build_text(spec), &Setup::default(), &packets);
    for (parsed, (packet, expected)) in results.iter().zip(cases) {
        assert_eq!(brief(parsed), *expected, "{packet:?}");
    }
}

#[test]
fn the_short_forms_give_the_release_of_the_long_ones() {
    let short = "lset = { tag * 2, inner = tag };
        define choose(x, to) { match (x) case 1, 4..7: next_header = to; else bypass = 2; endmatch }
        protocol p { fields = { a : 8; } choose(a, p); }
        tag { ARegisters { r : 8; s : 4; } p h; cellA { mov r, h.a; } }";
    let body = "{ ARegisters { r = IRF[7:0]; s = IRF[11:8]; } p h; cellA { mov r, h.a; } }";
    let long = format!(
        "lreglen = 768 bytes; creglen = 256 bytes; pset = {{ p }}; lset = {{ tag1, tag2, inner }};
        protocol p {{ fields = {{ a : 8; }}
            if (a == 1 || a >= 4 && a <= 7) next_header = p; else bypass = 2; endif }}
        tag1 {body} tag2 {body} inner {body}"
    );
    let [short, long] = [short, &long].map(|text| build_text(text).release().unwrap().clone());
    assert_eq!((short.id(), short.version()), (long.id(), 1));
}

#[test]
fn our_words_are_still_names() {
    check(
        "lreglen = 6 bytes; creglen = 2 bytes; pset = { head }; lset = { link };
         const case = 1; const define = 2;
         protocol head { fields = { as : 4; match : 4; } }
         link { ARegisters { end = IRF[3:0]; reject = IRF[7:4]; } head previous;
             cellA { if (previous.as == case) mov end, previous.match; set reject, define; endif } }",
        &[(&[0x17], "ok at 1; link end=0x7 reject=0x2")],
    );
}

#[test]
fn a_reject_comes_after_the_fixed_size_and_before_the_length() {
    check(
        "lset = { l }; l { p h; }
         protocol p { fields = { a : 8; size : 8; } length = size;
             if (a > 1) reject large; endif if (a > 0) reject not_zero; endif }",
        &[
            (&[2], "truncated at 0"),
            (&[2, 0], "rejected large at 0"),
            (&[1, 9], "rejected not_zero at 0"),
            (&[0, 0], "malformed at 0"),
            (&[0, 2], "ok at 2; l"),
        ],
    );
}

#[test]
fn later_layers_see_nothing_past_an_end() {
    check(
        "lset = { outer, inner };
         protocol p { fields = { size : 8; } end = size; next_header = q; }
         protocol q { fields = { a : 8; options : { b : 8; } } }
         outer { p h; } inner { ARegisters { b : 8; } q h; cellA { mov b, h.b; } }",
        &[
            (&[0, 7, 9], "malformed at 0"),
            (&[1, 7, 9], "truncated at 1; outer"),
            (&[2, 7, 9], "ok at 2; outer; inner b=0x0"),
            (&[99, 7, 9], "ok at 2; outer; inner b=0x9"),
        ],
    );
}

#[test]
fn repeated_layers_walk_a_list_with_a_sum_and_a_head_of_no_bytes() {
    check(
        "lset = { first, item * 2 };
         protocol count { fields = { bytes_left : 8; } next_header = tlv; }
         protocol tlv { fields = { options : { size : 8; } } }
         first { ARegisters { left : 8; } count c; cellA { mov left, c.bytes_left; } }
         item { ARegisters { left : 8; } tlv t; cellA {
             if (previous.left != 0)
                 length = t.size; mov left, (previous.left - t.size)[7:0]; next_header = tlv;
             endif } }",
        &[
            (&[0], "ok at 1; first left=0x0; item1 left=0x0"),
            (&[2, 2, 0], "ok at 3; first left=0x2; item1 left=0x0; item2 left=0x0"),
            (&[2, 1, 2, 0], "ok at 4; first left=0x2; item1 left=0x1; item2 left=0xff"),
        ],
    );
}
