//! The register of devices, and calls that are passed on to one.

use std::time::Duration;

use p3_deploy::Selector;
use p3_proto::v1;
use p3_proto::v1::device_service_client::DeviceServiceClient;
use p3_transport::Address;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use super::Service;
use crate::convert::{self, deploy_error};
use crate::links::LOCAL;

/// How long a device has to answer a call that is passed on.
const RELAY: Duration = Duration::from_secs(30);

pub(super) fn selector(text: &str) -> Result<Option<Selector>, Status> {
    (!text.is_empty()).then(|| text.parse().map_err(deploy_error)).transpose()
}

impl Service {
    pub(super) async fn add(&self, request: v1::AddDeviceRequest) -> Result<v1::Device, Status> {
        let address: Address = format!("{:.4096}", request.address)
            .parse()
            .map_err(|error| Status::invalid_argument(format!("{error}")))?;
        let added = self
            .term
            .fleet
            .add_device(request.name, address.to_string(), request.labels, request.take_over)
            .await;
        Ok(convert::device(&added.map_err(deploy_error)?))
    }

    pub(super) async fn update(
        &self,
        request: v1::UpdateDeviceRequest,
    ) -> Result<v1::Device, Status> {
        let updated =
            self.term.fleet.update_device(&request.name, request.labels, request.take_over).await;
        Ok(convert::device(&updated.map_err(deploy_error)?))
    }

    pub(super) async fn remove(
        &self,
        request: v1::RemoveDeviceRequest,
    ) -> Result<v1::RemoveDeviceResponse, Status> {
        if request.name == LOCAL {
            return Err(Status::failed_precondition(
                "local is part of the daemon, and cannot be removed",
            ));
        }
        let last = self.term.fleet.remove_device(&request.name).await.map_err(deploy_error)?;
        let reverts_at = last.record.target.as_ref().and_then(|target| target.confirm_by);
        Ok(v1::RemoveDeviceResponse {
            device: Some(convert::device(&last)),
            reverts_at: reverts_at.map(Into::into),
        })
    }

    pub(super) fn devices(&self, picked: &str) -> Result<Vec<v1::Device>, Status> {
        Ok(self
            .term
            .fleet
            .devices(selector(picked)?.as_ref())
            .iter()
            .map(convert::device)
            .collect())
    }

    /// Makes a call on the device with this name. Trouble with the device must not read as the
    /// caller's own trouble with the daemon.
    pub(super) async fn relay<T, F>(
        &self,
        name: &str,
        call: impl FnOnce(DeviceServiceClient<Channel>) -> F,
    ) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let device = self.term.fleet.link(name).map_err(deploy_error)?.client();
        let answer = tokio::time::timeout(RELAY, call(device))
            .await
            .unwrap_or_else(|_| Err(Status::unavailable("it did not answer")));
        answer.map(Response::into_inner).map_err(|status| {
            let about_the_call = [
                Code::InvalidArgument,
                Code::FailedPrecondition,
                Code::ResourceExhausted,
                Code::OutOfRange,
            ];
            let code = if about_the_call.contains(&status.code()) {
                status.code()
            } else {
                Code::Unavailable
            };
            Status::new(code, format!("device {name}: {}", p3_transport::describe(&status)))
        })
    }
}

/// Passes a device's samples on, and counts as skipped those that the caller is too slow for. Left
/// unread, they would fill the window of the one connection that rollouts reach the device by.
pub(super) fn without_waiting(
    mut samples: tonic::Streaming<v1::TapSample>,
) -> ReceiverStream<Result<v1::TapSample, Status>> {
    const BACKLOG: usize = 1024;
    let (caller, receiver) = tokio::sync::mpsc::channel(BACKLOG);
    tokio::spawn(async move {
        let mut skipped = 0_u64;
        loop {
            let next =
                tokio::select! { next = samples.message() => next, () = caller.closed() => return };
            let mut sample = match next {
                Ok(Some(sample)) => sample,
                Ok(None) => return,
                Err(status) => return drop(caller.send(Err(status)).await),
            };
            sample.skipped = sample.skipped.saturating_add(skipped);
            let unless_sent = sample.skipped.saturating_add(1);
            skipped = if caller.try_send(Ok(sample)).is_ok() { 0 } else { unless_sent };
        }
    });
    ReceiverStream::new(receiver)
}
