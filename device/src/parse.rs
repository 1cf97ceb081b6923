//! `DeviceService.Parse`: parses a caller's packets, and answers its query about them.
//!
//! The caller has the packets, so nothing is secret from it.

use p3_proto::{MAX_PACKETS, v1};
use p3_query::{Names, Prepared, Scope, Starts, Work};
use p3_tables::Setup;

use crate::{Device, DeviceError, wire};

pub(crate) fn parse(
    device: &Device,
    request: v1::ParseRequest,
) -> Result<v1::ParseResponse, DeviceError> {
    if request.packets.len() > MAX_PACKETS {
        return Err(DeviceError::BadRequest("one call parses at most 4096 packets"));
    }
    if ![0, request.packets.len()].contains(&request.arrivals.len()) {
        return Err(DeviceError::BadRequest("give an arrival for each packet, or none"));
    }
    let query = request.query.as_ref().map(wire::query).transpose()?;
    let setup = match setup(device, &request)? {
        Ok(setup) => setup,
        Err(release) => {
            return Ok(v1::ParseResponse {
                release,
                unknown_link_type: true,
                ..Default::default()
            });
        }
    };
    let packets = request.packets.iter().enumerate();
    let packets: Vec<_> =
        packets.map(|(nth, data)| wire::packet(data, request.arrivals.get(nth))).collect();
    let (release, results) = device.backend.parse(device.plane(), &setup, &packets)?;
    let answer = |query: p3_query::Query| {
        let names = Names { release: &release, header_fields: &[], scope: Scope::Packets };
        let (query, parser) = (query.or_fields(names.registers()), device.plane().parser(&release));
        let (prepared, mut work) =
            (Prepared::new(&query, &parser, names, &[setup])?, Work::default());
        let before = request.packets_before.min(u64::MAX / 2);
        let answers = prepared.run(0, &packets, before, usize::MAX, &mut work);
        Ok::<_, DeviceError>(v1::Answers {
            packets: answers.map(wire::answer).collect(),
            unknown: prepared.unknown().iter().map(ToString::to_string).collect(),
        })
    };
    Ok(v1::ParseResponse {
        answers: query.map(answer).transpose()?,
        release: release.id().to_string(),
        results: (results.into_iter().zip(&packets))
            .map(|(parsed, packet)| release.with_view(parsed, packet.data, packet.length).into())
            .collect(),
        unknown_link_type: false,
    })
}

/// How the packets start, with the caller's inputs over the device's own. The inner error is the id
/// of a release that does not know their link type.
fn setup(
    device: &Device,
    request: &v1::ParseRequest,
) -> Result<Result<Setup, String>, DeviceError> {
    let mut setup = request.setup()?;
    let Some((release, own)) = device.plane().running() else { return Ok(Ok(setup)) };
    setup.inputs.splice(..0, own.inputs);
    let Some(link_type) = request.link_type else { return Ok(Ok(setup)) };
    let link_type =
        link_type.try_into().or(Err(DeviceError::BadRequest("a link type has 16 bits")))?;
    let starts = Starts::new(&release, &setup);
    let found = starts.of(p3_capture::LinkType(link_type)).map(|at| starts.setups()[at].clone());
    Ok(found.ok_or_else(|| release.id().to_string()))
}
