use fastrand::Rng;
use p3_engine::{Batch, Parser};
use p3_tables::Release;
use p3_tables::assembly::is_assembly;
use p3_testkit::{example, files_in, mangle, specs};

use crate::{build_file, build_text};

const TEXT: &str = "\
Assembly 1
Creglen 4
Pset p, q
Inputs (port, 0, 8)

l:
Pins (h, 16)
At (h, 0x1, 0)
Pins (t, 8)
At (t, 0x1, 16)
ARegs (r, 0, 8)
ARegs (s, 8, 8)
Secret (s)
Abegin
0x1, {(h, 8, 8) == 0x7, (t, 0, 4) == 0x1}, 0x1, 0x2, 1
0x1, {(IRF, 0, 8) == 0x3}, 0x2, 0x0, 0
Aend
ACbegin
0x1, {(set (IRF, 0, 8), 5), (mov (IRF, 8, 8), (t, 0, 8))}, 0x3
0x2, {(lg (IRF, 0, 8), (h, 0, 8), 9)}, 0x2 * (h, 0, 4) + -0x1, head 0x2 * (h, 0, 4)
ACend
ANbegin
0x2, {() + ()}, {() + ()}, {() + ()}
ANend
B0begin
B0end
B0Cbegin
B0Cend
B1begin
B1end
B1Cbegin
B1Cend
";

fn read(text: &str) -> Release {
    Release::from_assembly(text).unwrap_or_else(|error| panic!("{error} in\n{text}"))
}

#[test]
fn what_is_printed_reads_back_as_the_same_release() {
    let examples = files_in(example("").as_ref(), &["p3"]).into_iter().map(build_file);
    for build in examples.chain((0..60).map(|seed| build_text(&specs::random(seed)))) {
        let release = build.release().unwrap();
        let text = release.assembly().to_string();
        assert!(is_assembly(&text) && !is_assembly(&build.files()[0].text()));
        let again = read(&text);
        assert_eq!(again.assembly().to_string(), text);
        assert_eq!(again.id(), release.id(), "{text}");
    }
}

#[test]
fn secrets_are_read_and_printed() {
    let release = read(TEXT);
    assert_eq!(release.manifest().secrets, [("l".to_owned(), "s".to_owned())]);
    assert_eq!(release.assembly().to_string(), TEXT);
}

#[test]
fn a_file_as_people_leave_it_means_the_same() {
    let edited = TEXT
        .replace("Assembly 1\n", "// für später\n")
        .replace("0x1, 0x2, 1", "40,2,1 // to q")
        .replace(
            "0x1, {(set (IRF, 0, 8), 5), (mov (IRF, 8, 8), (t, 0, 8))}",
            "40,\n\t{(mov(IRF,8,8),(h,16,8)), (set (IRF, 0, 8), 0X05)}",
        )
        .replace("+ -0x1", "-\u{a0}1")
        .replace("0x2, {() + ()}", "0x1, {(1) + (2 3)}")
        .replace("B1begin\nB1end\n", "B1begin B1end ");
    assert!(is_assembly(&edited));
    assert_eq!(read(&edited.replace('\n', "\r\n")).id(), read(TEXT).id());
}

#[test]
fn a_mistake_is_named_with_its_place() {
    for (old, new, expected) in [
        ("Assembly 1", "Assembly 2", "line 1, column 1: the assembly is in format 2"),
        (
            "Creglen 4",
            "Creglen 300",
            "line 2, column 9: 300 bytes in a register file, and the limit is 256",
        ),
        ("p, q", "p, p", "line 3, column 1: the name `p` is used twice"),
        ("(port, 0, 8)", "(port, 90, 8)", "line 4, column 1: a register lies outside its file"),
        ("(h, 16)", "(h, 12)", "line 7, column 10: 12 bits are not whole bytes"),
        ("At (t, 0x1", "At (u, 0x1", "line 10, column 5: expected `t`, found `u`"),
        ("(s, 8, 8)", "(s, 4, 8)", "line 6, column 1: cell A: two registers overlap"),
        ("Secret (s)", "Secret (z)", "line 13, column 9: layer l has no register `z`"),
        ("== 0x7", "== 0x700", "line 15, column 20: 0x700 does not fit 8 bits"),
        ("== 0x7", "== 0x7g", "line 15, column 20: expected a number, found `0x7g`"),
        ("== 0x7", "== \u{1b}", "found `\\x1b`"),
        ("(t, 0, 4)", "(u, 0, 4)", "line 15, column 25: the layer has no instance `u`"),
        ("(t, 0, 4)", "(h, 9, 4)", "line 15, column 1: a bit is tested twice"),
        ("0x1, 0x2, 1", "0x9, 0x2, 1", "line 15, column 44: cell A has no entry 0x9"),
        ("0x1, 0x2, 1", "0x1, 0x3, 1", "line 15, column 49: there is no header 0x3"),
        ("0x1, 0x2, 1", "0x1, 0x2, 3", "line 15, column 54: a bypass is 0, 1 or 2"),
        (
            "0x1, {(IRF",
            "0x2, {(IRF",
            "line 16, column 1: no `At` line of the layer has this header",
        ),
        ("(t, 0, 8))", "(t, 0, 7))", "line 19, column 1: a move changes the width"),
        ("0x2, {(lg", "0x1, {(lg", "line 20, column 1: there are two entries 0x1"),
        (
            "(lg (IRF, 0, 8)",
            "(lg (IRF, 16, 8)",
            "line 20, column 1: a target lies outside the declared registers",
        ),
        ("(lg", "(gt", "line 20, column 8: expected `set`, `mov`, `lg`, `eq` or `sum`, found `gt`"),
        (
            "B1Cend\n",
            "",
            "line 32, column 1: expected a row or `B1Cend`, found the end of the file",
        ),
        ("B1Cend\n", "B1Cend l:", "line 32, column 8: there are two layers named `l`"),
        (
            "Aend",
            &"1, {}, 1, 0, 0\n".repeat(5000),
            "line 4111, column 1: a table has at most 4096 rows",
        ),
    ] {
        let found = Release::from_assembly(&TEXT.replacen(old, new, 1)).unwrap_err().to_string();
        assert!(found.contains(expected), "{found}, not {expected}");
    }
}

#[test]
fn mangled_assembly_is_refused_or_runs() {
    let (mut random, mut accepted) = (Rng::with_seed(0), 0);
    let packets: Vec<_> = (0..10).map(|_| specs::packet(&mut random)).collect();
    let large = build_text(&specs::random(0)).release().unwrap().assembly().to_string();
    for text in [TEXT; 10].into_iter().chain([large.as_str()]).cycle().take(5000) {
        let Ok(release) =
            Release::from_assembly(&String::from_utf8_lossy(&mangle(&mut random, text.as_bytes())))
        else {
            continue;
        };
        let again = read(&release.assembly().to_string());
        let [first, second] = [release, again].map(|release| {
            Vec::from_iter(
                Parser::new(release.into())
                    .parse(&packets, &mut Batch::new())
                    .map(|result| result.to_parsed()),
            )
        });
        assert_eq!(first, second);
        accepted += 1;
    }
    assert!(accepted > 50, "only {accepted} were valid");
}
