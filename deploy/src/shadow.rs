//! Judges and sums what devices found when they parsed their packets with two releases.

use p3_proto::v1;
use p3_store::records::{ShadowDifference, ShadowReport};

use crate::Shadow;
use crate::link::plain_text;

/// The most kinds of difference in a report.
const MOST_KINDS: usize = 100;

pub(crate) fn report_from(report: v1::ShadowReport) -> ShadowReport {
    let difference = |found: v1::ShadowDifference| ShadowDifference {
        kind: plain_text(&found.kind),
        message: plain_text(&found.message),
        packets: found.packets,
        harmful: found.harmful,
    };
    let v1::ShadowReport { packets, sampled, harmed, differences } = report;
    let differences = differences.into_iter().take(MOST_KINDS).map(difference).collect();
    ShadowReport { packets, sampled, harmed, differences }
}

/// Why one device's report stops the rollout, if it does. Each device is judged alone, so the one
/// that ends a tunnel is not outweighed by many that see none.
pub(crate) fn objection(shadow: &Shadow, report: &ShadowReport) -> Option<String> {
    let share = report.harmed as f64 / report.packets.max(1) as f64;
    let worst = report.differences.iter().find(|difference| difference.harmful);
    (share > shadow.tolerance).then(|| {
        let most = worst.map(|worst| format!(": {}", worst.message)).unwrap_or_default();
        format!("{:.1}% of its packets would lose a header or stop being ok{most}", 100.0 * share)
    })
}

/// Adds one device's report to the fleet's.
pub(crate) fn add(total: &mut ShadowReport, report: ShadowReport) {
    total.packets = total.packets.saturating_add(report.packets);
    total.sampled = total.sampled.saturating_add(report.sampled);
    total.harmed = total.harmed.saturating_add(report.harmed);
    for found in report.differences {
        let is_it = |known: &&mut ShadowDifference| {
            (&known.message, known.harmful) == (&found.message, found.harmful)
        };
        match total.differences.iter_mut().find(is_it) {
            Some(known) => known.packets = known.packets.saturating_add(found.packets),
            None => total.differences.push(found),
        }
    }
    total.differences.sort_by_key(|difference| std::cmp::Reverse(difference.packets));
    total.differences.truncate(MOST_KINDS);
}
