//! No damage causes a panic, and whatever can be read can be written and read again.

use p3_capture::Container;

use crate::made::*;
use crate::{copy, read, seen};

#[test]
fn mangled_captures_never_panic() {
    let mut forms = forms();
    forms.extend([timed(false, 0xa0, -5, !0), timed(true, 19, 9, 77)]);
    forms.extend([with_fcs(true, 32, 2, b"packetCRC"), crate::file("declared-fcs.pcap")]);
    forms.extend([pcap(false, MICRO), pcapng(true)].iter().flat_map(|f| [gzip(f), zstd(f)]));

    let mut random = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for form in forms.iter().cycle().take(40_000) {
        let bytes = p3_testkit::mangle(&mut random, form);
        let (packets, None) = read(&bytes) else {
            refused += 1;
            continue;
        };
        assert_eq!(seen(&bytes).len(), packets.len());
        assert_eq!(read(&copy(&bytes, Container::PcapNg).unwrap()).0, packets);
        if let Ok(pcap) = copy(&bytes, Container::Pcap) {
            assert_eq!(read(&pcap).0, packets);
        }
    }
    assert!((15_000..39_000).contains(&refused), "{refused}");
}
