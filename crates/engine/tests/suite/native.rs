#![allow(unsafe_code, reason = "unreadable pages are made with mprotect")]

use std::ptr::null_mut;

use p3_engine::{Batch, Column, Extractor, Form, Parser};
use p3_tables::Setup;
use p3_testkit::{frames, specs};
use rustix::mm::{MapFlags, MprotectFlags, ProtFlags, mmap_anonymous, mprotect, munmap};

use crate::{agreed, build_file, build_text};

const ROW: usize = 96;

/// The status, the end, and as many layers' offsets and registers as fit, from the last layer back.
fn columns(parser: &Parser) -> Vec<Column> {
    let (release, mut columns, mut room) = (parser.release(), vec![Column::Status], ROW - 1);
    for ((name, _), layer) in release.manifest().layers.iter().zip(release.layers()).rev() {
        let registers = layer.tables().cells.iter().flat_map(|cell| &cell.registers);
        let registers = registers
            .map(|register| Column::Register(parser.register(name, &register.name).unwrap()));
        for column in registers.chain([Column::Offset(parser.layer(name).unwrap())]) {
            room = room
                .checked_sub(column.words())
                .filter(|&left| left > 0)
                .inspect(|_| columns.push(column))
                .unwrap_or(room);
        }
    }
    columns.extend(vec![Column::End; room]);
    columns
}

#[track_caller]
fn check_rows(parser: &Parser, extractor: &Extractor<'_, ROW>, packets: &[impl AsRef<[u8]>]) {
    let (mut batch, columns) = (Batch::new(), columns(parser));
    let [rows, shuffled] = [Form::Branching, Form::Shuffle].map(|form| {
        let mut rows = vec![[!0; ROW]; packets.len()];
        batch.force(form);
        extractor.run(packets, &mut batch, &mut rows);
        rows
    });
    assert_eq!(rows, shuffled);
    for ((result, row), packet) in parser.parse(packets, &mut batch).zip(rows).zip(packets) {
        let words = |column: &Column| match *column {
            Column::Register(handle) => {
                [result.value(handle).unwrap_or_default().words(), &[0; 32]].concat()
                    [..column.words()]
                    .to_vec()
            }
            Column::Offset(layer) => {
                vec![result.layer(layer).map_or(0, |layer| layer.offset().0.into())]
            }
            Column::Status => vec![result.status() as u64],
            _ => vec![result.offset().0.into()],
        };
        assert_eq!(
            row[..],
            columns.iter().flat_map(words).collect::<Vec<_>>(),
            "{:02x?}",
            packet.as_ref()
        );
    }
}

/// Checks that an extractor gives what the parser gives.
#[track_caller]
pub fn check_extractor(parser: &Parser, packets: &[impl AsRef<[u8]>]) {
    check_rows(parser, &parser.extractor(&columns(parser)).unwrap(), packets);
}

/// Checks native code against the table engine on every cut of `packets`, each laid hard against an
/// unreadable page, first at its end and then at its start. A stray read ends the process.
pub fn check_fenced(parser: &Parser, packets: &[Vec<u8>]) {
    let (page, tables) = (rustix::param::page_size(), Parser::new(parser.release().clone()));
    parser.compile();
    // SAFETY: this maps three new pages, and lends out only the middle one, made writable.
    let (mapping, readable) = unsafe {
        let mapping =
            mmap_anonymous(null_mut(), 3 * page, ProtFlags::empty(), MapFlags::PRIVATE).unwrap();
        mprotect(mapping.byte_add(page), page, MprotectFlags::READ | MprotectFlags::WRITE).unwrap();
        (mapping, std::slice::from_raw_parts_mut(mapping.byte_add(page).cast::<u8>(), page))
    };
    let extractor = parser.extractor(&columns(parser)).unwrap();
    let mut batches = [Batch::new(), Batch::new()];
    for cut in packets.iter().flat_map(|packet| (0..=packet.len()).map(|end| &packet[..end])) {
        let (front, back) = readable.split_at_mut(page - cut.len());
        front[..cut.len()].copy_from_slice(cut);
        back.copy_from_slice(cut);
        check_rows(parser, &extractor, &[&*back, &front[..cut.len()]]);
        let expected = tables.parse(&[cut], &mut batches[0]).next().unwrap().to_parsed();
        assert!(
            parser
                .parse(&[&*back, &front[..cut.len()]], &mut batches[1])
                .all(|result| result.to_parsed() == expected),
            "{cut:02x?}"
        );
    }
    // SAFETY: nothing borrows the mapping any longer.
    unsafe { munmap(mapping, 3 * page).unwrap() };
}

pub const NATIVE: bool = cfg!(all(feature = "native", target_arch = "x86_64"));

#[test]
fn no_read_leaves_the_packet() {
    let full = Parser::new(build_file(p3_testkit::example("full.p3")).release().unwrap().clone());
    check_fenced(&full, &frames::sample());
    assert_eq!(full.coverage().native, if NATIVE { full.coverage().heads } else { 0 });
    assert_eq!(full.extractor::<ROW>(&columns(&full)).unwrap().is_native(), NATIVE);
    let (mut heads, mut native, mut extractors) = (0, 0, 0);
    for seed in 1000..1040 {
        let mut random = fastrand::Rng::with_seed(seed);
        let parser = Parser::new(build_text(&specs::random(seed)).release().unwrap().clone());
        check_fenced(&parser, &[(); 4].map(|()| specs::packet(&mut random)));
        extractors += usize::from(parser.extractor::<ROW>(&columns(&parser)).unwrap().is_native());
        (heads, native) = (heads + parser.coverage().heads, native + parser.coverage().native);
    }
    assert!(!NATIVE || extractors >= 15, "only {extractors} extractors are native");
    assert!(!NATIVE || native * 10 > heads * 7, "only {native} of {heads} heads are native");
}

#[test]
fn a_successor_keeps_the_code_of_unchanged_layers() {
    let release = |mark| build_text(&specs::large(4, 50, mark)).release().unwrap().clone();
    let first = Parser::new(release(1));
    first.compile();
    let second = first.successor(release(2));
    drop(first);
    assert_eq!(
        (second.coverage().native, second.compile().native),
        if NATIVE { (3, 4) } else { (0, 0) }
    );
    assert_eq!(
        second
            .parse(&[[0; 16]], &mut Batch::new())
            .next()
            .unwrap()
            .get(second.register("l0", "class").unwrap()),
        Some(2)
    );
}

#[test]
fn many_distinct_moves_take_the_branching_form() {
    let arms: String = (1..60)
        .map(|n| {
            format!(
                "elseif (h.key == {n}) mov r, h.wide[{}:{n}]; lg f, h.key, h.wide[{n}:1];",
                n + 69
            )
        })
        .collect();
    let build = build_text(&format!(
        "lreglen = 48 bytes; creglen = 16 bytes; pset = {{ p }}; lset = {{ l }}; protocol p {{ fields = {{ key : 6; wide : 130; }} }}
         l {{ ARegisters {{ r = IRF[99:30]; f = IRF[3]; }} p h; cellA {{ if (h.key == 0) {arms} endif }} }}"
    ));
    let mut random = fastrand::Rng::with_seed(5);
    let packets: Vec<Vec<u8>> =
        (0..500).map(|_| (0..17).map(|_| random.u8(..)).collect()).collect();
    assert!(
        agreed(&build, &Setup::default(), &packets).iter().any(|parsed| parsed.layers[0].registers
            [0]
        .1
        .width()
        .0 > 64)
    );
}
