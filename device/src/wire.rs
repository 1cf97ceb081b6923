//! Queries, packets and answers, between their messages and the types that run them.

use p3_capture::{LinkType, Packet, Time};
use p3_proto::v1;
use p3_query::{Answer, Kind, Query, QueryError};

pub(crate) fn query(query: &v1::Query) -> Result<Query, QueryError> {
    Query::new(&query.fields, Some(query.condition.as_str()).filter(|text| !text.is_empty()))
}

/// A time before 1970, or after 2554, is taken as unknown.
pub(crate) fn packet<'a>(data: &'a [u8], arrival: Option<&v1::Arrival>) -> Packet<'a> {
    let mut packet = Packet::new(LinkType::ETHERNET, data);
    if let Some(arrival) = arrival {
        let nanoseconds = |time: prost_types::Timestamp| {
            u64::try_from(i128::from(time.seconds) * 1_000_000_000 + i128::from(time.nanos)).ok()
        };
        packet.time = arrival.time.and_then(nanoseconds).map(Time::from_nanoseconds);
        packet.length = arrival.length;
    }
    packet
}

pub(crate) fn arrival(packet: &Packet<'_>) -> v1::Arrival {
    let stamp = |time: Time| prost_types::Timestamp {
        seconds: time.seconds(),
        nanos: time.nanoseconds() as i32,
    };
    v1::Arrival { time: packet.time.map(stamp), length: packet.length }
}

pub(crate) fn answer(answer: Answer<'_>) -> v1::Answer {
    let field = |(name, text, kind): (&str, _, _)| v1::Field {
        name: name.to_owned(),
        text,
        is_number: kind == Kind::Number,
    };
    v1::Answer { place: answer.place() as u32, fields: answer.fields().map(field).collect() }
}
