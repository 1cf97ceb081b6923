//! The device as a gRPC service.

use std::sync::Arc;
use std::time::Duration;

use p3_proto::v1::device_service_server::{self, DeviceService, DeviceServiceServer};
use p3_proto::{MAX_MESSAGE, duration_from, v1};
use p3_transport::{Peer, Role};
use tokio::time::Instant;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::BoxStream;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::parse::parse;
use crate::shadow::Shadow;
use crate::{Device, DeviceError};

/// The service's name, for health checks.
pub const SERVICE_NAME: &str = device_service_server::SERVICE_NAME;

/// The device service over `device`. This also starts the task that runs its timers.
pub fn routes(device: Arc<Device>) -> Routes {
    tokio::spawn(run_timers(device.clone()));
    Routes::new(
        DeviceServiceServer::new(Service(device))
            .max_decoding_message_size(MAX_MESSAGE)
            .max_encoding_message_size(MAX_MESSAGE),
    )
}

async fn run_timers(device: Arc<Device>) {
    /// Deadlines are on the wall clock, which may be set forward during a long sleep.
    const LONGEST_SLEEP: Duration = Duration::from_secs(1);
    loop {
        let ticking = device.clone();
        let Ok(left) = tokio::task::spawn_blocking(move || ticking.tick()).await else { return };
        let new_deadline = device.timers.notified();
        match left {
            None => new_deadline.await,
            Some(left) => {
                if tokio::time::timeout(left.min(LONGEST_SLEEP), new_deadline).await.is_err() {
                    continue;
                }
            }
        }
        // Most deadlines are lifted within a millisecond, by the commit that follows a stage.
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

struct Service(Arc<Device>);

type Reply<T> = Result<Response<T>, Status>;

impl Service {
    /// Checks the caller's role, and runs `call` where it may block.
    async fn run<T: Send + 'static, R: Send + 'static>(
        &self,
        request: Request<T>,
        role: Role,
        call: fn(&Device, T) -> Result<R, DeviceError>,
    ) -> Reply<R> {
        Peer::admit(&request, role)?;
        let device = self.0.clone();
        let outcome =
            tokio::task::spawn_blocking(move || call(&device, request.into_inner())).await;
        Ok(Response::new(outcome.map_err(|error| Status::internal(error.to_string()))??))
    }
}

#[tonic::async_trait]
impl DeviceService for Service {
    async fn stage(&self, request: Request<v1::StageRequest>) -> Reply<v1::StageResponse> {
        self.run(request, Role::Operator, Device::stage).await
    }

    async fn commit(&self, request: Request<v1::CommitRequest>) -> Reply<v1::DeviceStatus> {
        self.run(request, Role::Operator, Device::commit).await
    }

    async fn abort(&self, request: Request<v1::AbortRequest>) -> Reply<v1::AbortResponse> {
        self.run(request, Role::Operator, Device::abort).await
    }

    async fn set_owner(&self, request: Request<v1::SetOwnerRequest>) -> Reply<v1::DeviceStatus> {
        self.run(request, Role::Operator, Device::set_owner).await
    }

    async fn get_status(
        &self,
        request: Request<v1::GetDeviceStatusRequest>,
    ) -> Reply<v1::DeviceStatus> {
        let status = self.run(request, Role::ReadOnly, |device, _| Ok(device.status())).await?;
        self.0.backend.fault().map_or(Ok(status), |fault| Err(Status::unavailable(fault)))
    }

    async fn shadow(&self, request: Request<v1::ShadowRequest>) -> Reply<v1::ShadowReport> {
        const TICK: Duration = Duration::from_millis(50);
        let time = request.get_ref().time.map(duration_from).unwrap_or_default();
        Peer::admit(&request, Role::Operator)?;
        if !self.0.backend.capabilities().shadow {
            return Err(Status::unimplemented("this back end cannot run a shadow"));
        }
        // If the caller hangs up, this is dropped, and the sampling stops.
        let mut shadow = Shadow::start(self.0.clone(), request.into_inner())?;
        let end = Instant::now() + time;
        loop {
            tokio::time::sleep_until(end.min(Instant::now() + TICK)).await;
            let is_last = Instant::now() >= end;
            let compared = tokio::task::spawn_blocking(move || shadow.compare().map(|()| shadow));
            shadow = compared.await.map_err(|error| Status::internal(error.to_string()))??;
            if is_last {
                return Ok(Response::new(shadow.report()));
            }
        }
    }

    async fn get_image(
        &self,
        request: Request<v1::GetImageRequest>,
    ) -> Reply<v1::GetImageResponse> {
        self.run(request, Role::ReadOnly, |device, _| device.image()).await
    }

    // Parsed packets are counted, and counters decide canaries, so this is for operators.
    async fn parse(&self, request: Request<v1::ParseRequest>) -> Reply<v1::ParseResponse> {
        self.run(request, Role::Operator, parse).await
    }

    async fn get_stats(&self, request: Request<v1::GetStatsRequest>) -> Reply<v1::Stats> {
        self.run(request, Role::ReadOnly, |device, _| Ok(device.backend.stats(device.plane())))
            .await
    }

    type TapStream = BoxStream<v1::TapSample>;

    async fn tap(&self, request: Request<v1::TapRequest>) -> Reply<Self::TapStream> {
        Peer::admit(&request, Role::ReadOnly)?;
        if !self.0.backend.capabilities().tap {
            return Err(Status::failed_precondition("this back end gives no samples of packets"));
        }
        let open = |device: &Device, request| {
            device.plane().open_tap(&request).inspect(|_| device.notice_watcher())
        };
        let samples = self.run(request, Role::ReadOnly, open).await?;
        Ok(samples.map(|samples| Box::pin(ReceiverStream::new(samples).map(Ok)) as _))
    }
}
