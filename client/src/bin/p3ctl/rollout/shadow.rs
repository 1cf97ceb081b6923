//! Prints what a rollout's shadow found on real traffic.

use p3_client::v1;

use crate::failure::Done;
use crate::output::{Output, count};
use crate::views::share;

pub fn print(report: &v1::ShadowReport, out: &mut Output) -> Done {
    let percent = |packets| match 100.0 * share(packets, report) {
        tiny if tiny < 0.05 && packets > 0 => "<0.1%".to_owned(),
        percent => format!("{percent:.1}%"),
    };
    let finding = if report.differences.is_empty() {
        "none is parsed differently".to_owned()
    } else {
        format!("{} would lose a header or stop being ok", percent(report.harmed))
    };
    let packets = count(report.packets, "packet");
    out.line("")?;
    out.line(format!("the shadow sampled {} of {packets}; {finding}", report.sampled))?;
    let row = |found: &v1::ShadowDifference| {
        let harm = if found.harmful { "yes" } else { "no" };
        [percent(found.packets), harm.to_owned(), found.message.clone()]
    };
    out.table(["SHARE", "HARM", "DIFFERENCE"], report.differences.iter().map(row))
}
