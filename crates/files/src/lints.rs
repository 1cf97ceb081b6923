//! The flags that set the level of warnings, which `p3d` and `p3ctl` share.

use p3_compiler::{Level, Lints, Warnings};

/// `--allow`, `--warn` and `--deny`.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Warnings")]
pub struct LintFlags {
    /// Hide these: codes such as W0004, or `warnings` for all
    #[arg(long, value_name = "CODES", value_delimiter = ',')]
    allow: Vec<Warnings>,
    /// Show these, even if they are off by default
    #[arg(long, value_name = "CODES", value_delimiter = ',')]
    warn: Vec<Warnings>,
    /// Make these errors
    #[arg(long, value_name = "CODES", value_delimiter = ',')]
    deny: Vec<Warnings>,
}

impl LintFlags {
    /// `--deny warnings` takes in what `--warn` turns on, and leaves out what `--allow` names.
    pub fn lints(&self) -> Lints {
        let mut lints = Lints::default();
        let all =
            [(&self.allow, Level::Allow), (&self.warn, Level::Warn), (&self.deny, Level::Deny)];
        let settings =
            || all.iter().flat_map(|(list, level)| list.iter().map(move |which| (*which, *level)));
        // Allowing all is the ground that the others stand on.
        let ground =
            |&(which, level): &(Warnings, Level)| which == Warnings::ALL && level == Level::Allow;
        settings()
            .filter(ground)
            .chain(settings().filter(|setting| !ground(setting)))
            .for_each(|(which, level)| lints.set(which, level));
        lints
    }
}
