//! The way to one device.

use std::error::Error;
use std::time::Duration;

use p3_proto::v1::device_service_client::DeviceServiceClient;
use p3_proto::{MAX_MESSAGE, v1};
use p3_store::records::Generation;
use p3_tables::ReleaseId;
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

/// The device service's calls that rollouts make. Any may be lost, late or made twice.
pub trait Link: Clone + Send + Sync + 'static {
    /// `DeviceService.Stage`.
    fn stage(
        &self,
        request: v1::StageRequest,
    ) -> impl Future<Output = Result<v1::StageResponse, Status>> + Send;
    /// `DeviceService.Commit`.
    fn commit(
        &self,
        request: v1::CommitRequest,
    ) -> impl Future<Output = Result<v1::DeviceStatus, Status>> + Send;
    /// `DeviceService.Abort`.
    fn abort(
        &self,
        request: v1::AbortRequest,
    ) -> impl Future<Output = Result<v1::AbortResponse, Status>> + Send;
    /// `DeviceService.SetOwner`.
    fn set_owner(
        &self,
        request: v1::SetOwnerRequest,
    ) -> impl Future<Output = Result<v1::DeviceStatus, Status>> + Send;
    /// `DeviceService.GetStatus`.
    fn status(&self) -> impl Future<Output = Result<v1::DeviceStatus, Status>> + Send;
    /// `DeviceService.GetStats`.
    fn stats(&self) -> impl Future<Output = Result<v1::Stats, Status>> + Send;
    /// `DeviceService.Shadow`.
    fn shadow(
        &self,
        request: v1::ShadowRequest,
    ) -> impl Future<Output = Result<v1::ShadowReport, Status>> + Send;
    /// `DeviceService.GetImage`.
    fn image(&self) -> impl Future<Output = Result<v1::GetImageResponse, Status>> + Send;
}

/// Makes links from addresses.
pub trait Connector: Send + Sync + 'static {
    /// The links that it makes.
    type Link: Link;

    /// A link to `address`. It connects when first used, so this cannot fail.
    fn link(&self, address: &str) -> Self::Link;
}

/// A link over gRPC.
#[derive(Clone, Debug)]
pub struct GrpcLink(Channel);

impl GrpcLink {
    /// A link over `channel`.
    pub fn new(channel: Channel) -> Self {
        Self(channel)
    }

    /// A client for the device's other calls.
    pub fn client(&self) -> DeviceServiceClient<Channel> {
        DeviceServiceClient::new(self.0.clone())
            .max_decoding_message_size(MAX_MESSAGE)
            .max_encoding_message_size(MAX_MESSAGE)
    }
}

impl Link for GrpcLink {
    async fn stage(&self, request: v1::StageRequest) -> Result<v1::StageResponse, Status> {
        self.client().stage(request).await.map(Response::into_inner)
    }

    async fn commit(&self, request: v1::CommitRequest) -> Result<v1::DeviceStatus, Status> {
        self.client().commit(request).await.map(Response::into_inner)
    }

    async fn abort(&self, request: v1::AbortRequest) -> Result<v1::AbortResponse, Status> {
        self.client().abort(request).await.map(Response::into_inner)
    }

    async fn set_owner(&self, request: v1::SetOwnerRequest) -> Result<v1::DeviceStatus, Status> {
        self.client().set_owner(request).await.map(Response::into_inner)
    }

    async fn status(&self) -> Result<v1::DeviceStatus, Status> {
        self.client().get_status(v1::GetDeviceStatusRequest {}).await.map(Response::into_inner)
    }

    async fn stats(&self) -> Result<v1::Stats, Status> {
        self.client().get_stats(v1::GetStatsRequest {}).await.map(Response::into_inner)
    }

    async fn shadow(&self, request: v1::ShadowRequest) -> Result<v1::ShadowReport, Status> {
        self.client().shadow(request).await.map(Response::into_inner)
    }

    async fn image(&self) -> Result<v1::GetImageResponse, Status> {
        self.client().get_image(v1::GetImageRequest {}).await.map(Response::into_inner)
    }
}

/// Makes a call, and repeats it once if the device cannot be reached. The first call on a connection
/// that has died since it was last used always fails that way. So too if a table word did not read
/// back, as the device then writes that word again.
pub(crate) async fn call_with_retry<T, F>(call: impl Fn() -> F) -> Result<T, Fault>
where
    F: Future<Output = Result<T, Status>>,
{
    match call().await.map_err(|status| (status.code(), Fault::from(status))) {
        Err((Code::DataLoss, _) | (_, Fault::Unreachable(_))) => call().await.map_err(Fault::from),
        other => other.map_err(|(_, fault)| fault),
    }
}

pub(crate) fn no_answer(limit: Duration) -> Fault {
    Fault::Unreachable(format!("it did not answer within {limit:?}"))
}

/// As [`call_with_retry`], within `limit` in all.
pub(crate) async fn call_within<T, F>(limit: Duration, call: impl Fn() -> F) -> Result<T, Fault>
where
    F: Future<Output = Result<T, Status>>,
{
    tokio::time::timeout(limit, call_with_retry(call)).await.map_err(|_| no_answer(limit))?
}

/// A device's words, made fit for logs and terminals.
pub(crate) fn plain_text(words: &str) -> String {
    words.chars().filter(|c| !c.is_control()).take(300).collect()
}

/// Why a call to a device failed, by what can be done about it.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Fault {
    /// Trying again may work.
    #[error("{0}")]
    Unreachable(String),
    /// The device answered that its disk or its core failed. Trying again may work.
    #[error("{0}")]
    Failed(String),
    /// The same call would be refused again.
    #[error("{0}")]
    Refused(String),
    /// The device has seen a later generation.
    #[error("{0}")]
    Stale(String),
    /// The device restarted, or its staged release expired or was replaced.
    #[error("the release is no longer staged")]
    NotStaged,
}

impl From<Status> for Fault {
    fn from(status: Status) -> Self {
        let cause = plain_text(&p3_transport::describe(&status));
        match status.code() {
            Code::InvalidArgument | Code::FailedPrecondition | Code::OutOfRange => {
                Self::Refused(cause)
            }
            // A broken connection can have these codes too, and then has a source.
            Code::ResourceExhausted | Code::DataLoss | Code::Internal
                if status.source().is_none() =>
            {
                Self::Failed(cause)
            }
            Code::Aborted => Self::Stale(cause),
            Code::NotFound => Self::NotStaged,
            Code::Unimplemented => {
                Self::Unreachable("what listens there is not a device".to_owned())
            }
            _ => Self::Unreachable(cause),
        }
    }
}

/// What a device said of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Observed {
    pub instance: String,
    /// `None` for a device that is too old to have one.
    pub identity: Option<String>,
    pub ailment: String,
    pub owner: String,
    pub generation: Generation,
    pub spec: String,
    pub release: Option<ReleaseId>,
    /// Whether it will undo its last commit unless that is confirmed.
    pub on_trial: bool,
    pub reverted: bool,
    pub geometry: String,
    /// `None` for a device that is too old to report them.
    pub capabilities: Option<v1::Capabilities>,
}

impl Observed {
    /// What tells it from any other device, for as long as that lasts.
    pub fn identity_or_instance(&self) -> &str {
        self.identity.as_deref().unwrap_or(&self.instance)
    }
}

impl From<v1::DeviceStatus> for Observed {
    fn from(status: v1::DeviceStatus) -> Self {
        Self {
            instance: status.instance,
            identity: Some(plain_text(&status.identity)).filter(|identity| !identity.is_empty()),
            ailment: plain_text(&status.ailment),
            owner: status.owner,
            generation: Generation(status.generation),
            spec: status.spec,
            release: status.release.parse().ok(),
            on_trial: status.reverts_in.is_some(),
            reverted: status.reverted,
            geometry: status.geometry,
            capabilities: status.capabilities,
        }
    }
}
