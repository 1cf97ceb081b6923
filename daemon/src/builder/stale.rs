//! Whether a leader's copy of a spec may be behind the ledger.
//!
//! Each daemon watches its own copy, and copies are not updated at the same moment. Nothing orders two
//! releases, so a new leader whose copy differs from the spec's head goes by what it has seen:
//!
//! | its copy builds | it is |
//! | --- | --- |
//! | the head | in step |
//! | a release that the ledger has had | stale |
//! | a new release, and it built the head before | ahead: the old leader missed a save |
//! | a new release, saved since it took over | ahead |
//! | a new release otherwise | stale, for all that it knows |
//!
//! A copy that has been in step or ahead is trusted for the rest of the term. So a save that goes back
//! to an old release is published like any other.

use std::collections::VecDeque;

use p3_store::StoreError;
use p3_store::records::Version;
use p3_tables::ReleaseId;

use crate::term::Term;

/// How many of a copy's releases are remembered.
const REMEMBERED: usize = 64;

/// What this daemon has seen of its copy of one spec.
#[derive(Default)]
pub(super) struct Past {
    built: VecDeque<ReleaseId>,
    was_saved_in_term: bool,
    pub is_trusted: bool,
}

impl Past {
    pub fn begin_term(&mut self) {
        (self.was_saved_in_term, self.is_trusted) = (false, false);
    }

    /// Notes a build. Only a first one follows no save.
    pub fn note(&mut self, release: ReleaseId, follows_a_save: bool) {
        self.built.truncate(REMEMBERED - 1);
        self.built.push_front(release);
        self.was_saved_in_term |= follows_a_save;
    }

    /// Why `new` must not be published, if it must not.
    pub fn objection(&mut self, term: &Term, new: &Version) -> Result<Option<String>, StoreError> {
        if self.is_trusted || term.number.is_none() {
            return Ok(None);
        }
        if let Some(head) = term.ledger.head(&new.spec)?.filter(|head| head.watched) {
            let head = head.version;
            let is_later = self.was_saved_in_term || self.built.contains(&head.release);
            let is_ahead = is_later && !term.ledger.has_release(new)?;
            if head != *new && !is_ahead {
                return Ok(Some(format!(
                    "the leader's copy may be stale: it builds {new}, and the last good release is \
                     {head}; update the copy, or run `p3ctl build {} --publish`",
                    new.spec
                )));
            }
        }
        self.is_trusted = true;
        Ok(None)
    }
}
