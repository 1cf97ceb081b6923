//! Shows the progress of one rollout, which it picks out of the daemon's events.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use p3_client::v1::{self, event::Kind};
use p3_compiler::printable;

use crate::views;

/// A bar on a terminal, and elsewhere a line for each step of each device.
pub struct Progress<'a> {
    request_id: &'a str,
    bar: ProgressBar,
    /// The rollout's number and state when it was last heard of.
    last: Option<(u64, v1::RolloutState)>,
    warnings_shown: usize,
}

impl<'a> Progress<'a> {
    pub fn new(request_id: &'a str) -> Self {
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {prefix} {wide_msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        Self {
            request_id,
            last: None,
            warnings_shown: 0,
            bar: ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear),
        }
    }

    /// Takes in an event, and gives the lines to print for it.
    pub fn take(&mut self, event: Option<Kind>) -> Vec<String> {
        match event {
            Some(Kind::Rollout(rollout)) if rollout.request_id == self.request_id => {
                let is_new = self.last.replace((rollout.generation, rollout.state()))
                    != Some((rollout.generation, rollout.state()));
                let mut lines = Vec::from_iter(is_new.then(|| self.enter(&rollout)).flatten());
                let warnings = rollout.warnings.iter().skip(self.warnings_shown);
                lines.extend(warnings.map(|warning| format!("warning: {warning}")));
                self.warnings_shown = rollout.warnings.len();
                lines
            }
            Some(Kind::Progress(progress)) if progress.request_id == self.request_id => {
                self.bar.inc(1);
                Vec::from_iter(progress.r#move.and_then(|it| self.step(views::move_line(&it))))
            }
            _ => Vec::new(),
        }
    }

    /// Starts the bar anew for the state that `rollout` has entered.
    fn enter(&self, rollout: &v1::Rollout) -> Option<String> {
        let is_canary = rollout.state() == v1::RolloutState::Canary;
        let is_planned = rollout.state() == v1::RolloutState::Planned;
        let moving = rollout.moves.iter().filter(|movement| movement.canary || !is_canary);
        self.bar.set_prefix(if is_planned { "staged" } else { "active" });
        self.bar.set_length(moving.count() as u64);
        self.bar.set_position(0);
        let stop = format!("`p3ctl abort {}` undoes it", rollout.generation);
        is_canary.then(|| format!("moving the canaries, to watch their packets; {stop}"))
    }

    /// Shows `line` beside the bar, or gives it back if there is no bar.
    fn step(&self, line: String) -> Option<String> {
        self.bar.set_message(printable(&line).into_owned());
        self.bar.is_hidden().then_some(line)
    }

    /// Takes the bar off the terminal while `print` runs.
    pub fn without_bar(&self, print: impl FnOnce()) {
        self.bar.suspend(print);
    }

    /// Clears the bar, and gives the number of warnings that were shown.
    pub fn finish(self) -> usize {
        self.warnings_shown
    }
}
