//! How a device stands, in words for others.

use p3_store::records::Device;
use p3_tables::ReleaseId;

use super::Known;
use crate::link::Observed;
use crate::plan::Need;

/// How a device stands against the ledger.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Health {
    /// It has not been heard from since the daemon started.
    #[default]
    Unknown,
    /// Nothing was decided for it.
    Idle,
    /// It runs what was decided.
    Live,
    /// It is being moved to what was decided.
    Updating,
    /// It does not answer.
    Unreachable,
    /// It was found wiped or on another release.
    Drifted,
    /// It refused a release, obeys another daemon, or is registered under another name too.
    Refused,
    /// It is where it should be, but its interface is down or its disk is full.
    Degraded,
}

impl Health {
    /// Whether the device was where it should be when it last answered.
    pub(crate) fn is_settled(self) -> bool {
        matches!(self, Self::Idle | Self::Live | Self::Degraded)
    }
}

/// A device as others see it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeviceView {
    /// Its name.
    pub name: String,
    /// What the ledger says.
    pub record: Device,
    /// How it stands against that.
    pub health: Health,
    /// Why, where that needs saying.
    pub detail: String,
    /// The spec and the release that it ran when last heard from.
    pub running: Option<(String, ReleaseId)>,
    /// The geometry of its hardware core, if it had one when last heard from.
    pub geometry: Option<String>,
}

impl DeviceView {
    pub(super) fn of(name: &str, known: &Known) -> Self {
        let seen = known.observed.as_ref();
        Self {
            name: name.to_owned(),
            record: known.record.clone(),
            health: known.health,
            detail: known.detail.clone(),
            running: seen.and_then(|seen| Some((seen.spec.clone(), seen.release?))),
            geometry: seen.map(|seen| seen.geometry.clone()).filter(|text| !text.is_empty()),
        }
    }
}

pub(super) fn refusal(release: ReleaseId, why: &str) -> (Health, String) {
    (Health::Refused, format!("it refused {release:.12}: {why}"))
}

pub(super) fn twin_of(other: &str) -> String {
    format!("it is the device that is registered as {other}, or has a copy of its state")
}

/// The health of a device that answered `seen` and has `need`, and the words that go with it.
pub(super) fn standing(known: &Known, need: Need, seen: &Observed) -> (Health, String) {
    let Device { target, earlier, restored_at, .. } = &known.record;
    if let Some((release, why)) = &known.refused {
        return refusal(*release, why);
    }
    let runs = || match seen.release {
        Some(release) => format!("it runs {release:.12} as generation {}", seen.generation),
        None => "it runs nothing; was its state wiped?".to_owned(),
    };
    match need {
        Need::Operator => {
            let foreign = "it obeys another daemon; see `p3ctl device take-over`";
            (Health::Refused, known.twin.as_deref().map_or(foreign.to_owned(), twin_of))
        }
        Need::Idle | Need::Arrived if !seen.ailment.is_empty() => {
            (Health::Degraded, seen.ailment.clone())
        }
        Need::Idle => (Health::Idle, String::new()),
        Need::Arrived => {
            let backed_up = earlier.last().filter(|_| target.as_ref().is_some_and(|to| to.adopted));
            let kept =
                |old| format!("kept after a restore; `p3ctl rollback` goes to the backup's {old}");
            (Health::Live, backed_up.map(kept).unwrap_or_default())
        }
        Need::Fence | Need::Trust => (Health::Updating, String::new()),
        Need::Wait | Need::Adopt if restored_at.is_some() => {
            let backed_up =
                target.as_ref().map_or("nothing".to_owned(), |to| to.version.to_string());
            (Health::Drifted, format!("{}, and is left so; the backup has {backed_up}", runs()))
        }
        _ if known.on_its_way => (Health::Updating, seen.ailment.clone()),
        _ => (Health::Drifted, runs()),
    }
}
