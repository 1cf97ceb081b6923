//! The released paths still name the items that `.ci/semver` checks in the crates that define them.
//!
//! Compiling is the test.

/// A name that two globs bring in can be used only if both bring the same item.
macro_rules! same {
    ($released:ident, $defining:ident: $($item:ident),+) => {
        #[allow(unused_imports, ambiguous_glob_reexports)]
        #[deny(ambiguous_glob_imports)]
        const _: () = {
            use {$($released::$item as _, $defining::$item as _),+};
            mod both {
                pub use {$defining::*, $released::*};
            }
            use both::{$($item),+};
        };
    };
}

same!(p3_files, p3_capture: Capture, CaptureError, LinkType, MAX_RECORD, Packet, write_pcap);
same!(p3ctl, p3_client: Client, connect);
same!(p3ctl, p3_transport: Address, Tls, TransportError);
same!(p3ctl, p3_proto: v1);
