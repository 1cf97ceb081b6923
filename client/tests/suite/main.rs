//! The commands that need no daemon.

mod authoring;
mod fields;
mod lsp;
mod offline;
mod wireshark;

use p3_testkit::process::Ran;
use p3_testkit::site::Site;

fn text(site: &Site, words: &str) -> Ran {
    Ran::of(&mut site.command("p3ctl", words))
}
