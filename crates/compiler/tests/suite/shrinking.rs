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
