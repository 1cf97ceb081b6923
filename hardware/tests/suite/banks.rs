use std::sync::Arc;

use p3_hardware::{Configuration, CoreError};
use p3_tables::{Parsed, Setup};
use p3_testkit::model::{Beat, Model, SMALL};
use p3_testkit::{example, frames};

use crate::{attach, build_file, build_text, fitted, simulated};

const MARK: u32 = 0x008;
const BANKS: u32 = 0x00c;
const SELECT: u32 = 0x010;
const REFUSED: u32 = 0x014;
const ROW: u32 = 0x400;

/// Three layers that each write `mark` and the byte that they see. Header ids, keys, matches and
/// commands all change with the mark, so a packet that met two releases cannot look right.
pub fn marked_spec(mark: u32) -> p3_compiler::Build {
    let layer = |name| {
        format!(
            "{name} {{ ARegisters {{ mark = IRF[15:0]; }} B1Registers {{ seen = IRF[{}:{}]; }} p h;
               cellA {{ if (h.x{} == {}) set mark, {mark}; next_header = p; endif }}
               cellB1 {{ mov seen, h.serial; }} }}",
            mark % 7 + 7,
            mark % 7,
            mark % 3,
            0xa0 + mark % 3
        )
    };
    let text = format!(
        "lreglen = 12 bytes; creglen = 4 bytes; pset = {{ {} }}; lset = {{ a, b, c }};
         protocol p {{ fields = {{ serial : 8; x0 : 8; x1 : 8; x2 : 8; }} }} {}",
        ["p, q", "q, p"][mark as usize / 2 % 2],
        ["a", "b", "c"].map(layer).join("\n")
    );
    build_text(&text)
}

fn marked(mark: u32) -> Arc<Configuration> {
    fitted(&marked_spec(mark), SMALL.parse().unwrap())
}

pub fn packet(serial: u8) -> Vec<u8> {
    [serial, 0xa0, 0xa1, 0xa2].repeat(3)
}

fn bank(beat: &Beat) -> u32 {
    beat.words[0] >> 24 & 1
}

#[track_caller]
pub fn assert_marked(parsed: &Parsed, mark: u32, serial: u8) {
    let values = parsed
        .layers
        .iter()
        .flat_map(|layer| &layer.registers)
        .map(|(_, value)| value.words().first().map_or(0, |word| *word));
    assert!(
        values.eq([u64::from(mark), serial.into()].repeat(3)),
        "not {mark} and {serial}: {parsed:?}"
    );
}

#[track_caller]
fn assert_runs(model: &mut Model, mark: u32) {
    model.send(&[], &packet(9));
    assert_marked(&marked(mark).decode(&model.take()[0].words).unwrap(), mark, 9);
}

#[test]
#[ignore = "needs Verilator"]
fn through_a_thousand_switches_no_packet_is_lost_mixed_or_stalled() {
    const KINDS: u32 = 11;
    let (mut model, mut core) = simulated(SMALL);
    let releases: Vec<_> = (0..KINDS).map(marked).collect();
    core.activate(&releases[0]).unwrap();
    (0..=255).for_each(|serial| model.send(&[], &packet(serial)));
    model.pace(0, 0, true);

    // Each result is decoded once for each bank, release and packet; after that its words will do.
    let mut checked = std::collections::HashMap::new();
    let (mut last, mut switches) = (None::<Beat>, 0);
    let mut check = |beats: Vec<Beat>| {
        for beat in beats {
            if let Some(last) = &last {
                assert_eq!(
                    [beat.id, beat.entered, beat.left],
                    [last.id, last.entered, last.left].map(|n| n + 1)
                );
                switches += u32::from(bank(&beat) != bank(last));
            }
            let (mark, serial) = (switches % KINDS, beat.id as u8);
            let known = checked.entry((bank(&beat), mark, serial)).or_insert_with(|| {
                assert_marked(&releases[mark as usize].decode(&beat.words).unwrap(), mark, serial);
                beat.words.clone()
            });
            assert_eq!(*known, beat.words);
            last = Some(beat);
        }
    };
    for generation in 1..=1000 {
        let next = &releases[(generation % KINDS) as usize];
        assert!(core.prepare(next).unwrap() > 0);
        core.activate(next).unwrap();
        check(model.take());
    }
    model.pace(0, 0, false);
    check(model.take());

    let packets = u64::from(last.unwrap().id) + 1;
    assert_eq!((switches, model.read(REFUSED)), (1000, 0));
    assert_eq!(core.take_counts().unwrap().iter().map(|counts| counts.ok).sum::<u64>(), packets);
    println!("{packets} packets");
}

#[test]
#[ignore = "needs Verilator"]
fn switches_and_probes_do_not_disturb_an_uneven_stream_of_long_packets() {
    let (mut model, mut core) = simulated(SMALL);
    let releases: Vec<_> = (0..30).map(marked).collect();
    core.activate(&releases[0]).unwrap();
    (0..=255)
        .for_each(|serial| model.send(&[], &packet(serial).repeat(1 + usize::from(serial) % 6)));
    model.pace(20, 60, true);
    for (mark, release) in (0..).zip(&releases) {
        core.activate(release).unwrap();
        assert_marked(&core.parse(&Setup::default(), &[packet(7)]).unwrap()[0], mark, 7);
    }
    model.pace(0, 0, false);
    let (beats, mut mark) = (model.take(), 0);
    for (id, beat) in (0..).zip(&beats) {
        mark += u32::from(bank(beat) != mark % 2);
        assert_eq!(beat.id, id);
        assert_marked(&releases[mark as usize].decode(&beat.words).unwrap(), mark, id as u8);
    }
    let counted: u64 = core.take_counts().unwrap().iter().map(|counts| counts.heads[2]).sum();
    assert_eq!((mark, counted), (29, beats.len() as u64 + 30));
}

#[test]
#[ignore = "needs Verilator"]
fn the_default_core_takes_a_beat_in_every_clock() {
    let (mut model, mut core) = simulated("default");
    core.activate(&fitted(&build_file(example("datacenter.p3")), core.geometry())).unwrap();
    for (length, beats) in [(64, 1), (65, 2), (1500, 24)] {
        for mut packet in frames::sample().into_iter().cycle().take(100) {
            packet.resize(length, 0);
            model.send(&[], &packet);
        }
        let results = model.take();
        assert_eq!(results.len(), 100);
        assert!(results.windows(2).all(|pair| pair[1].left - pair[0].left == beats));
        assert!(results.iter().all(|result| result.left - result.entered == 2 + 9 * 10));
    }
}

#[test]
#[ignore = "needs Verilator"]
fn a_bit_flipped_on_its_way_into_a_table_is_caught_before_the_switch() {
    let (mut model, mut core) = simulated(SMALL);
    let (running, before, wanted) = (marked(1), marked(2), marked(100));
    core.activate(&running).unwrap();
    core.prepare(&before).unwrap();
    let words = core.prepare(&wanted).unwrap() as u32;
    let mut caught = 0;
    // Each word that changes, with its bits taken in turn.
    for (nth, bit) in
        (1..=words).flat_map(|nth| (nth % 4..32).step_by(4).map(move |bit| (nth, bit)))
    {
        core.prepare(&before).unwrap();
        model.flip(nth, bit);
        match core.prepare(&wanted) {
            Err(CoreError::ReadBack { .. }) => caught += 1,
            // The core does not store that bit, so the tables are right.
            other => {
                assert_eq!(other.unwrap(), words as usize);
                core.activate(&wanted).unwrap();
                assert_runs(&mut model, 100);
                core.activate(&running).unwrap();
            }
        }
    }
    assert!(caught > 5 * words, "{caught} of {}", 8 * words);

    core.prepare(&before).unwrap();
    let switches = model.writes().switches;
    model.flip(words, 3);
    assert!(matches!(core.activate(&wanted), Err(CoreError::ReadBack { .. })));
    assert_eq!(model.writes().switches, switches);
    assert_runs(&mut model, 1);
    assert_eq!(core.prepare(&wanted).unwrap(), 1);
    core.activate(&wanted).unwrap();
    assert_runs(&mut model, 100);
    println!("{caught} of {} flips", 8 * words);
}

#[test]
#[ignore = "needs Verilator"]
fn a_bank_cannot_be_written_while_it_is_active_or_draining() {
    let (mut model, mut core) = simulated(SMALL);
    core.activate(&marked(1)).unwrap();
    core.prepare(&marked(2)).unwrap();
    let overwrite_is_refused = |model: &mut Model| {
        let refused = model.read(REFUSED);
        // The first entry of cell A, in stage 2 of bank 0.
        model.write(SELECT, 6 << 16 | 2 << 8);
        model.write(ROW, 0xdead);
        let stored = model.read(ROW) == 0xdead;
        assert_eq!(
            [model.read(REFUSED), model.writes().refused],
            [refused + u32::from(!stored); 2]
        );
        !stored
    };
    assert!(overwrite_is_refused(&mut model));

    // The sink stops, with packets of the old bank in the pipeline.
    model.pace(0, 100, false);
    (0..10).for_each(|serial| model.send(&[], &packet(serial)));
    (0..10).for_each(|_| assert_eq!(model.read(BANKS) & 3, 2));
    core.activate(&marked(2)).unwrap();
    assert!(overwrite_is_refused(&mut model));
    assert!(matches!(core.prepare(&marked(3)), Err(CoreError::Stalled)));

    model.pace(0, 0, false);
    let (beats, old) = (model.take(), marked(1));
    assert_eq!(beats.len(), 10);
    beats
        .iter()
        .for_each(|beat| assert_marked(&old.decode(&beat.words).unwrap(), 1, beat.id as u8));
    assert!(!overwrite_is_refused(&mut model));
    assert_runs(&mut model, 2);
}

#[test]
#[ignore = "needs Verilator"]
fn only_the_words_that_differ_are_written() {
    let (mut model, mut core) = simulated(SMALL);
    core.activate(&marked(1)).unwrap();
    core.activate(&marked(2)).unwrap();
    let written = model.writes().table_words;
    // 85 differs from 1 in nothing but the constant that each layer sets.
    assert_eq!(core.prepare(&marked(85)).unwrap(), 3);
    assert_eq!(model.writes().table_words - written, 3);
    assert_runs(&mut model, 2);
}

#[test]
#[ignore = "needs Verilator"]
fn a_new_driver_finds_out_what_is_loaded_and_a_reset_is_noticed() {
    let (mut model, mut first) = simulated(SMALL);
    first.activate(&marked(1)).unwrap();
    first.activate(&marked(2)).unwrap();
    let before = model.writes();

    let mut second = attach(&model);
    assert!(second.is_running() && second.active().is_none());
    second.activate(&marked(2)).unwrap();
    assert_eq!(model.writes(), before);
    assert_marked(&second.parse(&Setup::default(), &[packet(5)]).unwrap()[0], 2, 5);
    assert!(matches!(first.activate(&marked(1)), Err(CoreError::Reset)));

    second.prepare(&marked(3)).unwrap();
    model.reset();
    assert!(matches!(second.activate(&marked(3)), Err(CoreError::Reset)));
    // The core itself refuses a switch that was decided before the reset.
    model.write(BANKS, 2);
    assert_eq!((model.read(MARK), model.read(BANKS) & 2, model.read(REFUSED)), (0, 0, 1));

    let mut third = attach(&model);
    model.send(&[], &packet(0));
    assert!(matches!(marked(2).decode(&model.take()[0].words), Err(CoreError::NotRunning)));
    assert_eq!(third.take_unparsed().unwrap(), 1);
    third.activate(&marked(2)).unwrap();
    assert_runs(&mut model, 2);
}
