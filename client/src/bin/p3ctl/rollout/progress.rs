//! Shows the progress of one rollout, which it picks out of the daemon's events.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use p3_client::v1::{self, event::Kind};
use p3_compiler::printable;

use crate::views;

/// A bar on a terminal, and elsewhere a line for each step of each device.
pub struct Progress<'a> {
    request_id: &'a str,
    bar: ProgressBar,
}

impl<'a> Progress<'a> {
    pub fn new(request_id: &'a str) -> Self {
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {prefix} {wide_msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        Self {
            request_id,
            bar: ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear),
        }
    }

    /// Takes in an event, and gives the line to print for it, if any.
    pub fn take(&mut self, event: Option<Kind>) -> Option<String> {
        let line = match event? {
            Kind::Rollout(rollout) if rollout.request_id == self.request_id => {
                let canary = rollout.state() == v1::RolloutState::Canary;
                self.bar.set_prefix(if rollout.state() == v1::RolloutState::Planned {
                    "staged"
                } else {
                    "active"
                });
                self.bar.set_length(
                    rollout.moves.iter().filter(|movement| movement.canary || !canary).count()
                        as u64,
                );
                self.bar.set_position(0);
                canary.then(|| "moving the canaries, to watch their packets".to_owned())?
            }
            Kind::Progress(progress) if progress.request_id == self.request_id => {
                self.bar.inc(1);
                views::move_line(&progress.r#move?)
            }
            _ => return None,
        };
        self.bar.set_message(printable(&line).into_owned());
        self.bar.is_hidden().then_some(line)
    }
}
