//! Picks devices by name and by label.

use std::collections::BTreeMap;
use std::str::FromStr;

use crate::DeployError;

const LONGEST_WORD: usize = 64;
const MOST_LABELS: usize = 64;

/// Refuses what is not fit to be a device's name, or a label's key or value.
pub(crate) fn check_word(what: &str, word: &str) -> Result<(), DeployError> {
    let plain = word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    if plain && (1..=LONGEST_WORD).contains(&word.len()) {
        return Ok(());
    }
    let shown = format!("{word:.80}");
    Err(DeployError::Invalid(format!(
        "{shown:?} cannot be {what}: use 1 to {LONGEST_WORD} letters, digits and ._-"
    )))
}

pub(crate) fn check_labels(labels: &BTreeMap<String, String>) -> Result<(), DeployError> {
    if labels.len() > MOST_LABELS {
        return Err(DeployError::Invalid(format!("a device has at most {MOST_LABELS} labels")));
    }
    labels.iter().try_for_each(|(key, value)| {
        check_word("a label's key", key).and(check_word("a label's value", value))
    })
}

/// Terms that must all hold, written between commas: `key=value`, `key!=value`, `key` or `!key`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector(Vec<Term>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Term {
    key: String,
    /// `None` for any.
    value: Option<String>,
    wanted: bool,
}

impl Selector {
    /// Whether a device with these labels is picked.
    pub fn matches(&self, labels: &BTreeMap<String, String>) -> bool {
        let has = |term: &Term| {
            labels
                .get(&term.key)
                .is_some_and(|found| term.value.as_ref().is_none_or(|value| value == found))
        };
        self.0.iter().all(|term| has(term) == term.wanted)
    }
}

impl FromStr for Selector {
    type Err = DeployError;

    fn from_str(text: &str) -> Result<Self, DeployError> {
        let term = |text: &str| {
            let (key, value, wanted) =
                match (text.split_once("!="), text.split_once('='), text.strip_prefix('!')) {
                    (Some((key, value)), ..) => (key, Some(value), false),
                    (_, Some((key, value)), _) => (key, Some(value), true),
                    (.., Some(key)) => (key, None, false),
                    _ => (text, None, true),
                };
            let (key, value) = (key.trim(), value.map(str::trim));
            check_word("a selector's key", key)?;
            value.map_or(Ok(()), |value| check_word("a selector's value", value))?;
            Ok(Term { key: key.to_owned(), value: value.map(str::to_owned), wanted })
        };
        text.split(',').map(str::trim).map(term).collect::<Result<_, _>>().map(Self)
    }
}

/// The devices that are named, and those that match.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Selection {
    /// Each must be registered.
    pub names: Vec<String>,
    /// It must match at least one.
    pub selector: Option<Selector>,
}

impl Selection {
    /// Just these devices.
    pub fn of(names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { names: names.into_iter().map(Into::into).collect(), selector: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_term_must_hold() {
        let labels = BTreeMap::from([
            ("site".to_owned(), "ams".to_owned()),
            ("edge".to_owned(), "yes".to_owned()),
        ]);
        let matches = |text: &str| text.parse::<Selector>().unwrap().matches(&labels);
        assert!(["site=ams", "site = ams, edge", "rack!=4,!spare"].into_iter().all(matches));
        assert!(!["site=fra", "site=ams,!edge", "site!=ams", "rack"].into_iter().any(matches));
        assert!(
            ["", "a=", "a,,b", "a=b=c", "a b"].iter().all(|text| text.parse::<Selector>().is_err())
        );
    }
}
