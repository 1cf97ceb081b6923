//! Tries a release on one device, and judges it by that device's counters.
//!
//! The counters are read five times a second. At the end of the watch, a canary fails if its share
//! of packets that are not ok has risen by more than the tolerance. It fails sooner once chance can
//! no longer explain the rise. With 1% allowed, four bad packets out of four are enough, and one is
//! not.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use p3_proto::v1;
use tokio::time::{Instant, sleep_until};

use crate::Canary;
use crate::link::{Fault, Link, plain_text};
use crate::member::Member;

const LOOK_EVERY: Duration = Duration::from_millis(200);
/// A canary fails after this many looks in a row that it did not answer.
const MOST_MISSES: u32 = 3;
/// The most that the chance may be, at any one look, of ending a watch early by bad luck.
const BAD_LUCK: f64 = 1e-7;
/// A header counts as lost if traffic like that before would lack it less often than this.
const UNLIKELY: f64 = 1e-3;

/// Packets counted under one release.
#[derive(Clone, Debug, Default)]
struct Tally {
    all: u64,
    /// Those that were not ok.
    bad: u64,
    /// How often each header was recorded, in any layer.
    headers: BTreeMap<String, u64>,
}

impl Tally {
    fn of(stats: &v1::Stats, wanted: impl Fn(&v1::ReleaseStats) -> bool) -> Self {
        let Some(release) = stats.releases.iter().find(|release| wanted(release)) else {
            return Self::default();
        };
        let bad = [release.truncated, release.malformed, release.beyond_window, release.rejected];
        let bad = bad.into_iter().fold(0, u64::saturating_add);
        let mut headers = BTreeMap::<String, u64>::new();
        for count in &release.headers {
            let sum = headers.entry(plain_text(&count.header)).or_default();
            *sum = sum.saturating_add(count.packets);
        }
        Self { all: release.ok.saturating_add(bad), bad, headers }
    }

    /// What was counted after `start`. `None` if the counters have started again.
    fn since(mut self, start: &Self) -> Option<Self> {
        (self.all, self.bad) = (self.all.checked_sub(start.all)?, self.bad.checked_sub(start.bad)?);
        for (header, count) in &mut self.headers {
            *count = count.checked_sub(start.headers.get(header).copied().unwrap_or(0))?;
        }
        Some(self)
    }

    fn share(&self, packets: u64) -> f64 {
        (packets as f64 / self.all.max(1) as f64).min(1.0)
    }
}

/// Commits on `member`, and watches it. Gives the packets that it saw, or why it fails.
pub(crate) async fn try_out<L: Link>(
    member: &Member<L>,
    canary: &Canary,
    warn: impl Fn(String),
) -> Result<u64, String> {
    let unreadable = |fault: Fault| format!("its counters cannot be read: {fault}");
    let instance = member.call(|| member.link.status()).await.map_err(unreadable)?.instance;
    let stats = member.call(|| member.link.stats()).await.map_err(unreadable)?;
    let target = member.known().record.target.clone().ok_or("it has no target")?;
    let release = target.version.release.to_string();
    // A device that is behind may run something else, even the very release that is on trial.
    let previous = target.undo.map(|undo| undo.version.release.to_string());
    let before = Tally::of(&stats, |counted| Some(&counted.release) == previous.as_ref());
    let start = Tally::of(&stats, |counted| counted.release == release);
    member.drive(true).await.map_err(|fault| fault.to_string())?;

    let (end, mut misses, mut lost) = (Instant::now() + canary.watch, 0, BTreeSet::new());
    loop {
        let next = Instant::now() + LOOK_EVERY;
        sleep_until(if misses == 0 { next.min(end) } else { next }).await;
        let is_last = Instant::now() >= end;
        // The status comes second, so that it vouches for the counters.
        let look = async {
            let stats = member.call(|| member.link.stats()).await?;
            Ok((stats, member.call(|| member.link.status()).await?))
        };
        let (stats, status) = match look.await {
            Ok(answers) => answers,
            Err(fault) if misses + 1 == MOST_MISSES => return Err(unreadable(fault)),
            Err(_) => {
                misses += 1;
                continue;
            }
        };
        misses = 0;
        let watched = Tally::of(&stats, |counted| counted.release == release).since(&start);
        let watched = watched.filter(|_| status.instance == instance).ok_or("it restarted")?;
        if status.release != release {
            return Err("it no longer runs the release".to_owned());
        }
        if !stats.interface_error.is_empty() {
            return Err(plain_text(&stats.interface_error));
        }
        for (header, share) in lost_headers(&before, &watched) {
            if lost.insert(header.to_owned()) {
                let (share, all) = (100.0 * share, watched.all);
                warn(format!(
                    "`{header}` was in {share:.1}% of packets, and is in none of {all} now"
                ));
            }
        }
        // A warning reaches the rollout before a verdict that would end it.
        tokio::task::yield_now().await;
        if let Some(why) = objection(canary, &before, &watched, is_last) {
            return Err(why);
        }
        if is_last {
            return Ok(watched.all);
        }
    }
}

/// Why a canary fails, if it does. Before the end of the watch, only clear evidence counts.
fn objection(canary: &Canary, before: &Tally, watched: &Tally, is_last: bool) -> Option<String> {
    if is_last && watched.all < canary.min_packets {
        return Some(format!("saw {} packets, and needs {}", watched.all, canary.min_packets));
    }
    let (now, then) = (watched.share(watched.bad), before.share(before.bad));
    let allowed = then + canary.tolerance;
    (now > allowed && (is_last || chance(watched.all, now, allowed) < BAD_LUCK)).then(|| {
        let (now, then) = (100.0 * now, 100.0 * then);
        format!("found {now:.1}% of {} packets not ok, against {then:.1}% before", watched.all)
    })
}

/// At most the chance that a share `seen` or more of `packets` is bad, if each is bad with the lower
/// chance `allowed`. This is Chernoff's bound, which holds for few packets as well as for many.
fn chance(packets: u64, seen: f64, allowed: f64) -> f64 {
    let term =
        |seen: f64, allowed: f64| if seen > 0.0 { seen * (seen / allowed).ln() } else { 0.0 };
    (-(packets as f64) * (term(seen, allowed) + term(1.0 - seen, 1.0 - allowed))).exp()
}

/// The headers that should have come by now and have not, each with its share of packets before.
fn lost_headers<'a>(before: &'a Tally, watched: &Tally) -> Vec<(&'a str, f64)> {
    let shares =
        before.headers.iter().map(|(header, &count)| (header.as_str(), before.share(count)));
    let is_lost = |&(header, share): &(&str, f64)| {
        watched.headers.get(header).is_none_or(|&count| count == 0)
            && (1.0 - share).powf(watched.all as f64) < UNLIKELY
    };
    shares.filter(is_lost).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tally(bad: u64, all: u64) -> Tally {
        Tally { all, bad, ..Tally::default() }
    }

    #[test]
    fn a_canary_is_judged_against_its_own_past() {
        let passes = |before, now| {
            objection(&Canary::of(1), &tally(before, 1000), &tally(now, 1000), true).is_none()
        };
        assert!(passes(0, 9) && passes(200, 205) && passes(200, 0));
        assert!(!passes(0, 11) && !passes(200, 215));
    }

    #[test]
    fn a_watch_ends_early_only_on_clear_evidence() {
        let ends = |bad, all| {
            objection(&Canary::of(1), &tally(0, 1000), &tally(bad, all), false).is_some()
        };
        assert!(ends(4, 4) && ends(40, 1000) && ends(11_000, 1_000_000));
        assert!(!ends(0, 0) && !ends(1, 1) && !ends(3, 3) && !ends(20, 1000));
    }

    #[test]
    fn a_rare_header_is_not_missed_in_a_few_packets() {
        let with = |all, common, rare| {
            let headers = [("common".to_owned(), common), ("rare".to_owned(), rare)].into();
            Tally { all, bad: 0, headers }
        };
        let before = with(1000, 1000, 10);
        assert_eq!(lost_headers(&before, &with(0, 0, 0)), []);
        assert_eq!(lost_headers(&before, &with(50, 0, 0)), [("common", 1.0)]);
        assert_eq!(lost_headers(&before, &with(1000, 1, 0)), [("rare", 0.01)]);
    }
}
