//! Between wire types and those of [`p3_tables`] and `std`.

use std::time::Duration;

use p3_tables::view::{Viewed, field_name};
use p3_tables::{Bytes, Parsed, ParsedLayer, RegisterValue, Setup, SetupError, Status};

use crate::v1;

/// A duration for the wire.
pub fn duration_to(duration: Duration) -> prost_types::Duration {
    duration.try_into().unwrap_or(prost_types::Duration { seconds: i64::MAX, nanos: 0 })
}

/// A duration from the wire. A negative one becomes zero.
pub fn duration_from(duration: prost_types::Duration) -> Duration {
    duration.try_into().unwrap_or_default()
}

fn registers_to(registers: impl IntoIterator<Item = (String, RegisterValue)>) -> Vec<v1::Register> {
    registers
        .into_iter()
        .map(|(name, value)| v1::Register { name, value: value.to_string() })
        .collect()
}

fn registers_from(
    registers: impl IntoIterator<Item = v1::Register>,
) -> Result<Vec<(String, RegisterValue)>, SetupError> {
    registers.into_iter().map(|register| Ok((register.name, register.value.parse()?))).collect()
}

impl v1::ParseRequest {
    /// Asks for `packets` to be parsed as `setup` says.
    pub fn new(packets: Vec<Vec<u8>>, setup: &Setup) -> Self {
        Self {
            packets,
            start: setup.start.clone().unwrap_or_default(),
            inputs: registers_to(setup.inputs.clone()),
            ..Self::default()
        }
    }

    /// How the packets are to be parsed.
    pub fn setup(&self) -> Result<Setup, SetupError> {
        let mut setup = Setup::default();
        setup.start = Some(self.start.clone()).filter(|start| !start.is_empty());
        setup.inputs = registers_from(self.inputs.clone())?;
        Ok(setup)
    }
}

fn view_to(view: Viewed) -> v1::P4Result {
    let header = |(name, fields): (String, Vec<(String, String)>)| {
        let field = |(path, value): (String, _)| v1::P4Value {
            name: field_name(&name, &path).to_owned(),
            value,
        };
        v1::P4Header { fields: fields.into_iter().map(field).collect(), name }
    };
    let values = view.values.into_iter().map(|(name, value)| v1::P4Value { name, value });
    v1::P4Result {
        error: view.error,
        headers: view.headers.into_iter().map(header).collect(),
        values: values.collect(),
    }
}

fn view_from(result: v1::P4Result, parsed: &Parsed) -> Viewed {
    let mut view = Viewed::new(parsed.status, &result.error, parsed.offset);
    for v1::P4Header { name, fields } in result.headers {
        view.add_header(&name);
        fields
            .into_iter()
            .for_each(|field| view.add_field(&format!("{name}.{}", field.name), field.value));
    }
    view.values.extend(result.values.into_iter().map(|own| (own.name, own.value)));
    view
}

impl From<Parsed> for v1::ParseResult {
    fn from(parsed: Parsed) -> Self {
        let status = match parsed.status {
            Status::Ok => v1::ParseStatus::Ok,
            Status::Truncated => v1::ParseStatus::Truncated,
            Status::Malformed => v1::ParseStatus::Malformed,
            Status::BeyondWindow => v1::ParseStatus::BeyondWindow,
            Status::Rejected => v1::ParseStatus::Rejected,
            // `Status` is non-exhaustive. The test below fails if one reaches this arm.
            _ => v1::ParseStatus::Unspecified,
        };
        let layer = |layer: ParsedLayer| v1::ParsedLayer {
            layer: layer.layer,
            header: layer.header,
            offset: layer.offset.0,
            length: layer.length.0,
            registers: registers_to(layer.registers),
        };
        Self {
            status: status.into(),
            reason: parsed.reason.unwrap_or_default(),
            offset: parsed.offset.0,
            next_header: parsed.next_header.unwrap_or_default(),
            layers: parsed.layers.into_iter().map(layer).collect(),
            p4: parsed.view.map(|view| view_to(*view)),
        }
    }
}

impl TryFrom<v1::ParseResult> for Parsed {
    type Error = tonic::Status;

    fn try_from(result: v1::ParseResult) -> Result<Self, tonic::Status> {
        let status = match result.status() {
            v1::ParseStatus::Ok => Status::Ok,
            v1::ParseStatus::Truncated => Status::Truncated,
            v1::ParseStatus::Malformed => Status::Malformed,
            v1::ParseStatus::BeyondWindow => Status::BeyondWindow,
            v1::ParseStatus::Rejected => Status::Rejected,
            v1::ParseStatus::Unspecified => {
                return Err(tonic::Status::internal("a result has an unknown status"));
            }
        };
        let next_header = Some(result.next_header).filter(|name| !name.is_empty());
        let mut parsed = Self::new(status, Bytes(result.offset), next_header);
        parsed.reason = Some(result.reason).filter(|reason| !reason.is_empty());
        for layer in result.layers {
            let mut named = ParsedLayer::new(
                layer.layer,
                layer.header,
                Bytes(layer.offset),
                Bytes(layer.length),
            );
            named.registers = registers_from(layer.registers)
                .map_err(|e| tonic::Status::internal(e.to_string()))?;
            parsed.layers.push(named);
        }
        parsed.view = result.p4.map(|view| view_from(view, &parsed).into());
        Ok(parsed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_status_goes_to_the_wire_and_back() {
        for &status in Status::ALL {
            let parsed = Parsed::new(status, Bytes(14), None);
            let wire = v1::ParseResult::from(parsed.clone());
            assert_ne!(wire.status(), v1::ParseStatus::Unspecified, "{status} has no wire value");
            assert_eq!(Parsed::try_from(wire).unwrap(), parsed);
        }
    }
}
