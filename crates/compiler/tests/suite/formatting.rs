use fastrand::Rng;
use p3_compiler::{SourceFile, format};
use p3_testkit::specs::{self, examples, small::Small};

use crate::{build, in_cell};

fn formatted(bytes: impl Into<Vec<u8>>) -> Vec<u8> {
    format(&SourceFile::new("t.p3", bytes)).unwrap()
}

fn text(source: &str) -> String {
    String::from_utf8(formatted(source)).unwrap()
}

#[test]
fn the_examples_are_in_the_one_style() {
    for (name, source) in examples::files(str::to_owned) {
        assert_eq!(text(&source), source, "{name}");
    }
}

#[test]
fn an_untidy_spec_is_laid_out() {
    let long = (0..12).map(|n| format!("h.a=={n}")).collect::<Vec<_>>().join("||");
    let tidy = text(&format!(
        "\n\n// top  \nlreglen=12 bytes;creglen=4 bytes;pset={{p,// first\nq}};lset={{\nl}};\n\n\n\nsecret k=IRF [ 7 : 0 ];
         protocol p{{fields={{a:8;b:8 secret;options:*;}}}}l{{\n\nARegisters{{r=IRF[7:0];}}B0Registers{{ }}p h,g;cellA{{
         if({long})action={{mov r,h . a[3:0]++/* low */~'0101';}}
             // of the body
         // of the branch
         elseif(not present (g)&&// why\nlength (h)>2)length=1+2*3;\n\n\nelse\n\n/* own\n  lines */ bypass=2;\n\nendif
         if (h.a == 1 && h.a == 2) set r,1; endif // allow(W0004)
         }}}}// end"
    ));
    insta::assert_snapshot!(tidy);
}

/// Each gap between words becomes other white space, and sometimes a comment.
fn scattered(source: &str, random: &mut Rng) -> (String, Vec<String>) {
    let (mut text, mut comments) = (String::new(), Vec::new());
    for word in source.split_whitespace() {
        text += word;
        for _ in 0..random.usize(1..3) {
            text += ["\n", " ", " ", "\t", "\n\n\n", "\n    "][random.usize(..6)];
            let note = format!("né {};", comments.len());
            text += &match random.u8(..40) {
                0 => format!("// {note}\n"),
                1 => format!("/* {note} */"),
                2 => format!("/*\n{note}*/"),
                3 => format!("// allow(W0001, W0004, W0006) {note}\n"),
                _ => continue,
            };
            comments.push(note);
        }
    }
    (text, comments)
}

#[test]
fn formatting_keeps_comments_and_meaning_and_is_stable() {
    for seed in 0..300 {
        let spec = if seed % 4 == 0 { specs::random(seed) } else { Small::new(seed, 3).text() };
        let (untidy, comments) = scattered(&spec, &mut Rng::with_seed(seed));
        let once = text(&untidy);
        let twice = text(&once);
        let differs = once.lines().zip(twice.lines()).position(|(a, b)| a != b).unwrap_or(0);
        let near = |text: &str| {
            text.lines().skip(differs.saturating_sub(3)).take(7).collect::<Vec<_>>().join("\n")
        };
        assert!(once == twice, "seed {seed}\n{}\n-----\n{}", near(&once), near(&twice));
        let places: Vec<_> = comments.iter().map(|comment| once.find(comment).unwrap()).collect();
        assert!(places.is_sorted(), "seed {seed}");
        let [before, after] = [untidy, once].map(build);
        assert_eq!(before.release().unwrap().id(), after.release().unwrap().id(), "seed {seed}");
        assert!(after.diagnostics().len() <= before.diagnostics().len(), "seed {seed}");
    }
}

#[test]
fn the_encoding_and_the_line_ends_stay() {
    let (untidy, tidy) = ("const A=1;// é\nconst B=2;\n", "const A = 1; // é\nconst B = 2;\n");
    let encodings: [fn(&str) -> Vec<u8>; 7] = [
        |text| [b"\xef\xbb\xbf", text.replace('\n', "\r\n").as_bytes()].concat(),
        |text| text.replace('\n', "\r").into_bytes(),
        |text| text.chars().map(|c| c as u8).collect(),
        // A character of GBK, whose second byte is a space in Latin-1.
        |text| {
            text.bytes()
                .map(|byte| {
                    [byte, 0xd0, 0xa0][usize::from(byte == 0xc3) + 2 * usize::from(byte == 0xa9)]
                })
                .collect()
        },
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| {
            format!("\u{feff}{text}")
                .replace('\n', "\r\n")
                .encode_utf16()
                .flat_map(u16::to_be_bytes)
                .collect()
        },
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for encode in encodings {
        assert_eq!(formatted(encode(untidy)), encode(tidy));
    }
    let half_a_pair = [encodings[6]("// "), vec![0, 0xd8]].concat();
    assert!(format(&SourceFile::new("t.p3", half_a_pair)).is_err());
}

#[test]
fn only_syntax_errors_stop_it() {
    assert!(text(&in_cell("set nowhere,1;")).contains("set nowhere, 1;"));
    assert_eq!(text("import\"gone.p3\";"), "import \"gone.p3\";\n");
    assert_eq!(format(&SourceFile::new("t.p3", in_cell("set r 1;"))).unwrap_err()[0].code, "E0004");
    let (mut random, spec) = (Rng::with_seed(5), Small::new(5, 2).text());
    for _ in 0..3000 {
        if let Ok(once) =
            format(&SourceFile::new("t.p3", p3_testkit::mangle(&mut random, spec.as_bytes())))
        {
            assert_eq!(formatted(once.clone()), once);
        }
    }
}
