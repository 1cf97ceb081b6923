//! A core's Verilog parameters: their ranges, and how they are written.

use std::ops::RangeInclusive;

use crate::GeometryError;

/// A parameter: its name, its default, its range, and what it must be a multiple of.
pub(crate) struct Parameter(pub &'static str, pub u32, pub RangeInclusive<u32>, pub u32);

pub(crate) fn require(holds: bool, name: &'static str, rule: String) -> Result<(), GeometryError> {
    if holds { Ok(()) } else { Err(GeometryError::OutOfRange(name, rule)) }
}

pub(crate) fn check<const N: usize>(
    all: &[Parameter; N],
    values: [u32; N],
) -> Result<(), GeometryError> {
    for (Parameter(name, _, range, step), value) in all.iter().zip(values) {
        let (least, most) = (range.start(), range.end());
        require(range.contains(&value), name, format!("from {least} to {most}, not {value}"))?;
        require(value % step == 0, name, format!("a multiple of {step}, not {value}"))?;
    }
    Ok(())
}

/// The defaults, with `settings` such as `rows=48` in their place.
pub(crate) fn parse<'a, const N: usize>(
    all: &[Parameter; N],
    settings: impl Iterator<Item = &'a str>,
    unknown: fn(String) -> GeometryError,
) -> Result<[u32; N], GeometryError> {
    let mut values = all.each_ref().map(|parameter| parameter.1);
    for setting in settings.map(str::trim).filter(|setting| *setting != "default") {
        let malformed = || GeometryError::NotASetting(setting.to_owned());
        let (name, value) = setting.split_once('=').ok_or_else(malformed)?;
        let place = all.iter().position(|known| known.0.eq_ignore_ascii_case(name.trim()));
        let place = place.ok_or_else(|| unknown(name.to_owned()))?;
        values[place] = value.trim().parse().map_err(|_| malformed())?;
    }
    Ok(values)
}

/// The settings that differ from the defaults, or with `every` all of them.
pub(crate) fn settings<const N: usize>(
    all: &[Parameter; N],
    values: [u32; N],
    every: bool,
) -> Vec<String> {
    let shown = all.iter().zip(values).filter(|(parameter, value)| every || *value != parameter.1);
    shown.map(|(parameter, value)| format!("{}={value}", parameter.0)).collect()
}
