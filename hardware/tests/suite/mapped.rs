//! A plain file stands in for a device: it can be mapped, and keeps what is written to it.

use std::fs;

use p3_hardware::{Core, CoreAddress, CoreError, Geometry};
use p3_tables::Bytes;
use p3_testkit::specs::marked;
use tempfile::NamedTempFile;

use crate::{build_text, fitted};

/// A file whose second page has a core's id, version and geometry, and both banks writable.
fn bar(geometry: Geometry) -> (NamedTempFile, CoreAddress) {
    let mut words = vec![0; 0x800];
    words[0x400..0x404].copy_from_slice(&[0x5033_5043, 1, 0, 0b1100]);
    words.splice(0x410..0x41c, geometry.parameters().map(|(_, value)| value));
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, Vec::from_iter(words.into_iter().flat_map(u32::to_le_bytes))).unwrap();
    let address = format!("{}@0x1000", file.path().display()).parse().unwrap();
    (file, address)
}

#[test]
fn accesses_reach_the_page_and_nothing_else() {
    let (file, address) = bar(Geometry::default());
    let (mut expected, mut registers) = (fs::read(&file).unwrap(), address.open().unwrap());
    registers.write(Bytes(0xff8), &[0x0403_0201, 0x0807_0605]).unwrap();
    for (at, count) in [(0xffc, 2), (0x1000, 1), (2, 1), (u32::MAX - 3, 1)] {
        assert!(registers.write(Bytes(at), &vec![9; count]).is_err());
        assert!(registers.read(Bytes(at), &mut vec![0; count]).is_err());
    }
    expected[0x1ff8..].copy_from_slice(&[1, 2, 3, 4, 5, 6, 7, 8]);
    assert_eq!(fs::read(&file).unwrap(), expected);

    assert_eq!(address.open().err().unwrap().to_string(), "another driver has them");
    let other_core: CoreAddress = file.path().to_str().unwrap().parse().unwrap();
    let _second = other_core.open().unwrap();
    drop(registers);
    assert!(address.open().is_ok() && other_core.open().is_err());
}

#[test]
fn the_geometry_is_read_and_memory_that_is_no_table_is_never_switched_to() {
    let geometry = "stages=7,rows=9".parse().unwrap();
    let (file, address) = bar(geometry);
    let mut core = Core::attach(address.open().unwrap()).unwrap();
    assert_eq!(core.geometry(), geometry);

    let build = build_text(&marked(1));
    let mut activate = |geometry| core.activate(&fitted(&build, geometry)).unwrap_err();
    assert!(matches!(activate(Geometry::default()), CoreError::OtherGeometry));
    assert!(matches!(activate(geometry), CoreError::ReadBack { .. }));
    assert_eq!(fs::read(&file).unwrap()[0x100c], 0b1100);
}
