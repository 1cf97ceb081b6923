//! Which warnings are shown, and which stop the build.

use std::str::FromStr;

use crate::{Code, Severity};

/// What becomes of a warning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// It is not shown.
    Allow,
    /// It is shown.
    Warn,
    /// It is an error.
    Deny,
}

/// One warning's code, or `warnings` for all that are shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Warnings(Option<Code>);

impl Warnings {
    /// `warnings`.
    pub const ALL: Self = Self(None);
}

/// Text that names no warning.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is neither the code of a warning, such as W0004, nor `warnings`")]
pub struct UnknownWarning(String);

impl FromStr for Warnings {
    type Err = UnknownWarning;

    fn from_str(text: &str) -> Result<Self, UnknownWarning> {
        match Code::find(text).filter(|code| code.severity() == Severity::Warning) {
            None if text != "warnings" => Err(UnknownWarning(text.chars().take(40).collect())),
            code => Ok(Self(code)),
        }
    }
}

/// Levels for warnings. Of two settings for a warning, the later wins.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Lints(Vec<(Warnings, Level)>);

impl Lints {
    /// Adds a setting.
    pub fn set(&mut self, which: Warnings, level: Level) {
        self.0.push((which, level));
    }

    /// The settings in `comment`, such as `// allow(W0004, W0006): the reason`.
    pub(crate) fn of_comment(comment: &str) -> Result<Self, UnknownWarning> {
        let text = comment.trim_start_matches(['/', '*']).trim_start();
        let levels = [("allow(", Level::Allow), ("warn(", Level::Warn), ("deny(", Level::Deny)];
        let found = levels
            .into_iter()
            .find_map(|(word, level)| Some((text.strip_prefix(word)?.split_once(')')?.0, level)));
        let Some((list, level)) = found else { return Ok(Self::default()) };
        let settings = list.split(',').map(|which| Ok((which.trim().parse()?, level)));
        settings.collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn extend(&mut self, later: &Self) {
        self.0.extend_from_slice(&later.0);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The level of `code`, if it would otherwise be `level`.
    pub(crate) fn apply(&self, code: Code, level: Level) -> Level {
        self.0.iter().fold(level, |level, &(Warnings(which), set)| match which {
            None if level != Level::Allow => set,
            Some(named) if named == code => set,
            _ => level,
        })
    }
}
