//! The computing that a call asks for. It has a budget, and ends when its caller goes.

use std::sync::Arc;

use p3_budget::{Budget, Stopped};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tonic::Status;

use super::Service;

/// Waits for one of `permits`.
pub(super) async fn turn(permits: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Status> {
    permits.clone().acquire_owned().await.map_err(|closed| Status::internal(closed.to_string()))
}

impl Service {
    /// Runs `work`, which keeps `permit` until it has really ended. tonic drops a call's future when
    /// the caller hangs up or its deadline passes, and that cancels the job. So does a stop.
    pub(super) async fn bounded<T: Send + 'static>(
        &self,
        (budget, permit): (Budget, OwnedSemaphorePermit),
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Result<T, Stopped>, Status> {
        let (tell, outcome) = oneshot::channel();
        let _job = budget.spawn(work, move |ended| {
            drop(permit);
            let _ = tell.send(ended);
        });
        let ended = self.shared.daemon.stop.run_until_cancelled(outcome).await.and_then(Result::ok);
        ended.ok_or_else(|| Status::unavailable("the daemon is stopping"))
    }
}
