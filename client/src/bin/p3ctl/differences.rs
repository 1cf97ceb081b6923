//! Prints the packets that two releases parse differently, for `diff` and for the dry run of a
//! rollout.

use p3_capture::LinkType;
use p3_verify::{Diff, Verdict};

use crate::failure::Done;
use crate::output::{Output, count};

/// Prints each difference with a packet that shows it, and then the verdict.
pub fn print(found: &Diff, out: &mut Output) -> Done {
    /// The bytes of a packet that are shown, and those on a line.
    const SHOWN: (usize, usize) = (256, 32);
    for (number, difference) in (1..).zip(&found.differences) {
        out.line(format!("{number}. {}", difference.message))?;
        let inputs = difference.inputs.iter().map(|(name, value)| format!(" --set {name}={value}"));
        let size = count(difference.packet.len(), "byte");
        let more = if difference.packet.len() > SHOWN.0 { ", which starts" } else { "" };
        let link = difference.link_type.map(|number| format!(" of link type {}", LinkType(number)));
        let size = size + &link.unwrap_or_default();
        out.line(format!("   a packet of {size}{}{more}", inputs.collect::<String>()))?;
        for line in difference.packet.chunks(SHOWN.1).take(SHOWN.0 / SHOWN.1) {
            let pair =
                |pair: &[u8]| pair.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
            out.line(format!("     {}", line.chunks(2).map(pair).collect::<Vec<_>>().join(" ")))?;
        }
    }
    let why = found.unfinished.as_ref().map(|why| format!("; {why}")).unwrap_or_default();
    out.line(match found.verdict {
        Verdict::Same => "same: no packet is parsed differently".to_owned(),
        Verdict::Different => {
            format!("different in {}{why}", count(found.differences.len(), "way"))
        }
        Verdict::Undecided => format!("undecided{why}"),
    })
}
