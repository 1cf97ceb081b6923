//! The control API. Each call here says who may make it, and hands on to the module for its subject.

mod bounded;
mod builds;
mod devices;
mod differences;
mod front;
mod rollouts;
mod status;

use std::sync::Arc;

use p3_proto::v1::control_service_server::{self, ControlService, ControlServiceServer};
use p3_proto::{MAX_MESSAGE, v1};
use p3_transport::Role::{self, Operator, ReadOnly};
use p3_transport::{Listener, Peer, TransportError};
use tokio::sync::Semaphore;
use tonic::codegen::BoxStream;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::Daemon;
use crate::builder::{self, Trust};
use crate::cluster::Post;
use crate::term::Term;

const NAME: &str = control_service_server::SERVICE_NAME;

/// Builds that calls may have queued or running at once.
const MOST_BUILDS: usize = 64;
/// Those of them, of sent specs, that may run at once.
const MOST_SENT_BUILDS: usize = 8;

/// The name that a health check asks for, to learn whether this daemon leads.
const LEADER: &str = "leader";

/// Serves calls and health checks until the daemon stops.
pub async fn serve(
    listener: Listener,
    daemon: Arc<Daemon>,
    builder: builder::Handle,
) -> Result<(), TransportError> {
    let is_well = |name: &str| match *daemon.post.borrow() {
        Post::Leader(_) => true,
        Post::Standby(..) | Post::Between => name != LEADER,
        Post::CutOff(_) => false,
    };
    let permits = |most| Arc::new(Semaphore::new(most));
    let shared = Shared {
        daemon: daemon.clone(),
        builder,
        builds: permits(MOST_BUILDS),
        sent_builds: permits(MOST_SENT_BUILDS),
        diffs: permits(differences::MOST_DIFFS),
        guards: permits(differences::MOST_DIFFS),
    };
    let routes = Routes::new(front::Front(Arc::new(shared)));
    p3_transport::serve_with_checks(
        listener,
        routes,
        (NAME, &[LEADER]),
        is_well,
        daemon.stop.clone(),
    )
    .await
}

/// What serves one call.
struct Service {
    shared: Arc<Shared>,
    term: Arc<Term>,
}

impl Service {
    fn server(shared: Arc<Shared>, term: Arc<Term>) -> ControlServiceServer<Self> {
        ControlServiceServer::new(Self { shared, term })
            .max_decoding_message_size(MAX_MESSAGE)
            .max_encoding_message_size(MAX_MESSAGE)
    }
}

/// What outlasts a term.
struct Shared {
    daemon: Arc<Daemon>,
    builder: builder::Handle,
    builds: Arc<Semaphore>,
    sent_builds: Arc<Semaphore>,
    diffs: Arc<Semaphore>,
    /// For the comparisons of rollouts, which those of readers must not crowd out.
    guards: Arc<Semaphore>,
}

type Reply<T> = Result<Response<T>, Status>;

/// The message, and who sent it, if they have `role`. No caller passes for the daemon itself.
fn admit<T>(request: Request<T>, role: Role) -> Result<(T, String), Status> {
    let name = Peer::admit(&request, role)?;
    let actor = if name == p3_deploy::ACTOR { format!("CN={name}") } else { name };
    Ok((request.into_inner(), actor))
}

#[tonic::async_trait]
impl ControlService for Service {
    async fn build(&self, request: Request<v1::BuildRequest>) -> Reply<v1::BuildReport> {
        self.build_spec(admit(request, Operator)?.0).await.map(Response::new)
    }

    async fn publish(&self, request: Request<v1::PublishRequest>) -> Reply<v1::BuildReport> {
        let built =
            self.shared.builder.build(admit(request, Operator)?.0.spec, Trust::Always).await;
        built.map(Response::new).map_err(builds::refusal)
    }

    async fn wait_for_followers(
        &self,
        request: Request<v1::WaitForFollowersRequest>,
    ) -> Reply<v1::WaitForFollowersResponse> {
        self.until_followed(admit(request, ReadOnly)?.0).await.map(Response::new)
    }

    async fn list_releases(
        &self,
        request: Request<v1::ListReleasesRequest>,
    ) -> Reply<v1::ListReleasesResponse> {
        self.releases(&admit(request, ReadOnly)?.0).map(Response::new)
    }

    async fn get_release(
        &self,
        request: Request<v1::GetReleaseRequest>,
    ) -> Reply<v1::GetReleaseResponse> {
        self.release(&admit(request, ReadOnly)?.0).map(Response::new)
    }

    async fn diff(&self, request: Request<v1::DiffRequest>) -> Reply<v1::DiffResponse> {
        self.compare(admit(request, ReadOnly)?.0).await.map(Response::new)
    }

    async fn add_device(&self, request: Request<v1::AddDeviceRequest>) -> Reply<v1::Device> {
        self.add(admit(request, Operator)?.0).await.map(Response::new)
    }

    async fn update_device(&self, request: Request<v1::UpdateDeviceRequest>) -> Reply<v1::Device> {
        self.update(admit(request, Operator)?.0).await.map(Response::new)
    }

    async fn remove_device(
        &self,
        request: Request<v1::RemoveDeviceRequest>,
    ) -> Reply<v1::RemoveDeviceResponse> {
        self.remove(admit(request, Operator)?.0).await.map(Response::new)
    }

    async fn list_devices(
        &self,
        request: Request<v1::ListDevicesRequest>,
    ) -> Reply<v1::ListDevicesResponse> {
        self.devices(&admit(request, ReadOnly)?.0.selector)
            .map(|devices| Response::new(v1::ListDevicesResponse { devices }))
    }

    async fn parse_on_device(
        &self,
        request: Request<v1::ParseOnDeviceRequest>,
    ) -> Reply<v1::ParseResponse> {
        let (request, _) = admit(request, Operator)?;
        self.relay(&request.device, |mut device| async move {
            device.parse(request.parse.unwrap_or_default()).await
        })
        .await
        .map(Response::new)
    }

    async fn get_device_stats(
        &self,
        request: Request<v1::GetDeviceStatsRequest>,
    ) -> Reply<v1::Stats> {
        let (request, _) = admit(request, ReadOnly)?;
        self.relay(&request.device, |mut device| async move {
            device.get_stats(v1::GetStatsRequest {}).await
        })
        .await
        .map(Response::new)
    }

    type TapDeviceStream = BoxStream<v1::TapSample>;

    async fn tap_device(
        &self,
        request: Request<v1::TapDeviceRequest>,
    ) -> Reply<Self::TapDeviceStream> {
        let (request, _) = admit(request, ReadOnly)?;
        let samples = self
            .relay(&request.device, |mut device| async move {
                device.tap(request.tap.unwrap_or_default()).await
            })
            .await?;
        Ok(Response::new(self.until_stopped(devices::without_waiting(samples))))
    }

    async fn push(&self, request: Request<v1::PushRequest>) -> Reply<v1::Rollout> {
        self.push_release(admit(request, Operator)?).await.map(Response::new)
    }

    async fn rollback(&self, request: Request<v1::RollbackRequest>) -> Reply<v1::Rollout> {
        self.roll_back(admit(request, Operator)?).await.map(Response::new)
    }

    async fn follow(&self, request: Request<v1::FollowRequest>) -> Reply<v1::Rollout> {
        self.follow_spec(admit(request, Operator)?).await.map(Response::new)
    }

    async fn confirm(&self, request: Request<v1::ConfirmRequest>) -> Reply<v1::Rollout> {
        self.give_verdict(admit(request, Operator)?).await.map(Response::new)
    }

    async fn abort(&self, request: Request<v1::AbortRolloutRequest>) -> Reply<v1::Rollout> {
        self.abort_rollout(admit(request, Operator)?).await.map(Response::new)
    }

    async fn list_rollouts(
        &self,
        request: Request<v1::ListRolloutsRequest>,
    ) -> Reply<v1::ListRolloutsResponse> {
        self.history(&admit(request, ReadOnly)?.0).map(Response::new)
    }

    async fn get_status(
        &self,
        request: Request<v1::GetStatusRequest>,
    ) -> Reply<v1::GetStatusResponse> {
        admit(request, ReadOnly)?;
        self.status().await.map(Response::new)
    }

    type WatchEventsStream = BoxStream<v1::Event>;

    async fn watch_events(
        &self,
        request: Request<v1::WatchEventsRequest>,
    ) -> Reply<Self::WatchEventsStream> {
        admit(request, ReadOnly).and_then(|_| self.events()).map(Response::new)
    }

    type BackupStream = BoxStream<v1::BackupPiece>;

    // A backup holds the id that devices obey.
    async fn backup(&self, request: Request<v1::BackupRequest>) -> Reply<Self::BackupStream> {
        admit(request, Operator)?;
        Ok(Response::new(self.back_up()))
    }
}
