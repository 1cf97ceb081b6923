use p3_tables::model::Cell;

use crate::{build, in_cell};

#[test]
fn rows_that_cannot_match_go_and_those_that_can_be_one_merge() {
    let listed = |values: std::ops::Range<u32>| {
        values.map(|n| format!("h.a == {n}")).collect::<Vec<_>>().join(" || ")
    };
    for (statements, rows, entries) in [
        (format!("if ({}) set r, 1; endif", listed(2..4)), 2, 2),
        (format!("if ({}) set r, 1; endif", listed(64..128)), 2, 2),
        (format!("if ({}) set r, 1; else set r, 2; endif", listed(0..256)), 1, 1),
        ("if (h.a == 4) set r, 1; elseif (h.a == 9) set r, 2; elseif (h.a == 5) set r, 1; endif".into(), 3, 3),
        ("if (h.a[0] == 0) set r, 1; elseif (h.a[0] == 1) set r, 2; elseif (h.b == 1) next_header = q; endif".into(), 2, 2),
        // The middle row takes packets that the last would, and leaves some that the first takes.
        ("if (h.a == 4) set r, 1; elseif (h.b == 9) set r, 2; elseif (h.a == 5) set r, 1; endif".into(), 4, 3),
    ] {
        let build = build(in_cell(&statements));
        let tables = build.release().unwrap().layers()[0].tables();
        let cell = tables.cell(Cell::A);
        assert_eq!((cell.rows.len(), cell.entries.len()), (rows, entries), "{statements:.200}");
        assert_eq!(build.row_sources(0, Cell::A).len(), rows);
        assert!(tables.next_headers.is_empty());
    }
}

#[test]
fn a_long_run_of_ifs_on_one_field_gives_the_tables_that_they_give_one_by_one() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..60 {
        let mut values: Vec<u32> = (0..256).collect();
        random.shuffle(&mut values);
        let mut body = || match random.u8(..6) {
            0 => "set r, 0;".to_owned(),
            1 => "reject listed;".to_owned(),
            2 => format!("if (h.b == {}) set r, 9; endif", random.u8(..3)),
            _ => format!("set r, {};", random.u8(..4)),
        };
        let ifs = values.chunks(3).take(40).map(|keys| match keys[2] % 3 {
            0 => format!("if (h.a == {} || h.a == {}) {} endif", keys[0], keys[1], body()),
            1 => format!(
                "if (h.a == {}) {} elseif (h.a == {}) {} endif",
                keys[0],
                body(),
                keys[1],
                body()
            ),
            _ => format!("if (h.a == {}) {} endif", keys[0], body()),
        });
        let ifs: Vec<_> = ifs.collect();
        let before = ["", "if (h.b == 1) next_header = q; endif", "if (h.a == 7) set r, 1; endif"];
        let before = before[random.usize(..3)];
        // A statement that changes nothing keeps them apart.
        let [together, apart] = ["\n", " bypass = 0;\n"].map(|between| {
            build(in_cell(&format!("{before} {}", ifs.join(between)))).release().unwrap().id()
        });
        assert_eq!(together, apart, "{before} {}", ifs.join("\n"));
    }
}
