//! The standard includes. They hold only what a parser can use of an architecture; the rest is
//! named only by controls and packages, which are never looked into.

/// The text that stands for `#include <name>`, and the name that it goes by.
pub(crate) fn include(name: &str) -> Option<(&'static str, &'static str)> {
    let bare = ["bmv2/", "dpdk/", "tc/"].iter().find_map(|target| name.strip_prefix(target));
    Some(match bare.unwrap_or(name) {
        "core.p4" => ("<core.p4>", include_str!("standard/core.p4")),
        "v1model.p4" => ("<v1model.p4>", include_str!("standard/v1model.p4")),
        "psa.p4" => ("<psa.p4>", include_str!("standard/psa.p4")),
        "pna.p4" => ("<pna.p4>", include_str!("standard/pna.p4")),
        "portable.p4" => ("<portable.p4>", include_str!("standard/portable.p4")),
        "ebpf_model.p4" | "xdp_model.p4" => ("<ebpf_model.p4>", "#include <core.p4>"),
        "ubpf_model.p4" => ("<ubpf_model.p4>", include_str!("standard/ubpf.p4")),
        _ => return None,
    })
}
