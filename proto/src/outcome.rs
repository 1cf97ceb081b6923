//! Carries a rollout's [`Outcome`] in a failed call's details, as gRPC's rich error model has it.

use prost::Message;
use prost_types::Any;
use tonic::{Code, Status};

use crate::v1::Outcome;

const TYPE_URL: &str = "type.googleapis.com/p3.v1.Outcome";

/// `google.rpc.Status`.
#[derive(Message)]
struct RichStatus {
    #[prost(int32, tag = "1")]
    code: i32,
    #[prost(string, tag = "2")]
    message: String,
    #[prost(message, repeated, tag = "3")]
    details: Vec<Any>,
}

impl Outcome {
    /// How the rollout stood when the daemon ended a call with `error`. `None` if the error does not
    /// say, as when the caller's own deadline passed.
    pub fn of(error: &Status) -> Option<Self> {
        let details = RichStatus::decode(error.details()).ok()?.details;
        let detail = details.into_iter().find(|detail| detail.type_url == TYPE_URL)?;
        Self::decode(detail.value.as_slice()).ok()
    }

    /// An error that has this outcome in its details.
    #[doc(hidden)]
    pub fn into_error(self, code: Code, mut message: String) -> Status {
        // The message travels twice, and many clients take only 8 KiB of trailers.
        message.truncate(message.floor_char_boundary(2500));
        let details = vec![Any { type_url: TYPE_URL.to_owned(), value: self.encode_to_vec() }];
        let rich = RichStatus { code: code as i32, message: message.clone(), details };
        Status::with_details(code, message, rich.encode_to_vec().into())
    }
}
