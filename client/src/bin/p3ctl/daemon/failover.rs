//! Makes each call to whichever of a cluster's daemons can serve it.
//!
//! A call that fails with a [`Setback`] goes to the next daemon, and while the lead is changing hands it
//! goes round again. One that a leader may have acted on is repeated only if that is harmless.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use http_body_util::{BodyExt, Full};
use p3_transport::{Address, Setback, Tls};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Bytes, http};
use tonic::transport::Channel;
use tower::ServiceExt;

/// How long after its first setback a call is given up. A dead leader's lease has run out by then.
const PATIENCE: Duration = Duration::from_secs(15);
const BETWEEN_ROUNDS: Duration = Duration::from_millis(50);
/// A daemon that leaves a health check unanswered this long, twice, is passed over for another.
const SILENCE: Duration = Duration::from_secs(2);

/// The calls that would do something else the second time. `Push`, `Rollback` and `Follow` would not,
/// as we give each a request id.
const ONLY_ONCE: [&str; 5] =
    ["/AddDevice", "/RemoveDevice", "/ParseOnDevice", "/Confirm", "/Abort"];

type Failed = Box<dyn Error + Send + Sync>;
type Outcome = Result<http::Response<Body>, Failed>;

#[derive(Clone)]
pub struct Daemons {
    all: Arc<[(Address, Channel)]>,
    /// The one that was last called.
    current: Arc<AtomicUsize>,
}

impl Daemons {
    pub fn new(addresses: &[Address], tls: Option<&Tls>) -> Self {
        let all =
            addresses.iter().map(|address| (address.clone(), p3_transport::connect(address, tls)));
        Self { all: all.collect(), current: Arc::default() }
    }

    fn current(&self) -> usize {
        self.current.load(Ordering::Relaxed)
    }

    pub fn address(&self) -> &Address {
        &self.all[self.current()].0
    }

    /// Returns when the daemon in use has stopped answering, and no other has taken its place.
    pub async fn until_silent(self) {
        loop {
            let watched = self.current();
            p3_transport::until_silent(self.all[watched].1.clone()).await;
            if self.current() == watched {
                return;
            }
        }
    }

    async fn send(self, call: http::Request<Body>) -> Outcome {
        let (head, body) = call.into_parts();
        let may_repeat = !ONLY_ONCE.iter().any(|name| head.uri.path().ends_with(name));
        let call = http::Request::from_parts(head, body.collect().await?.to_bytes());
        let (mut since, mut has_begun, mut moves_on) = (None, false, false);
        loop {
            // The last that a daemon said, which tells more than a connection's fault.
            let (mut told, mut fault, mut is_worth_a_round) = (None, None, false);
            for _ in 0..self.all.len() {
                if moves_on {
                    self.current.store((self.current() + 1) % self.all.len(), Ordering::Relaxed);
                }
                let setback = match self.attempt(&call).await {
                    Ok(answer) => {
                        let status = Status::from_header_map(answer.headers());
                        let Some(setback) = status.as_ref().and_then(Setback::told_in) else {
                            return Ok(answer);
                        };
                        told = status;
                        setback
                    }
                    Err(error) => Setback::of_connection(&**fault.insert(error)),
                };
                // A daemon that has just seen the lead change knows where it went.
                moves_on = !(setback.will_pass && setback.has_begun);
                has_begun |= setback.has_begun;
                is_worth_a_round |= setback.will_pass;
                if has_begun && !may_repeat {
                    is_worth_a_round = false;
                    break;
                }
            }
            if !is_worth_a_round || since.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
                return Err(failure(told, fault, has_begun, self.all.len()));
            }
            tokio::time::sleep(BETWEEN_ROUNDS).await;
        }
    }

    async fn attempt(&self, call: &http::Request<Bytes>) -> Outcome {
        let (address, channel) = &self.all[self.current()];
        let answer = channel.clone().oneshot(call.clone().map(|bytes| Body::new(Full::new(bytes))));
        tokio::select! {
            biased;
            answer = answer => Ok(answer?),
            () = p3_transport::until_silent_for(channel.clone(), SILENCE), if self.all.len() > 1 => {
                let silent = Setback { will_pass: false, has_begun: true };
                Ok(silent.into_status(format!("p3d at {address} has stopped answering")).into_http())
            }
        }
    }
}

/// The error of a call that no daemon served.
fn failure(told: Option<Status>, fault: Option<Failed>, has_begun: bool, daemons: usize) -> Failed {
    let why = match (told, fault) {
        (None, Some(fault)) if daemons == 1 || !has_begun => return fault,
        (None, Some(fault)) => p3_transport::describe(&Status::from_error(fault)),
        (told, _) => told.map(|status| status.message().to_owned()).unwrap_or_default(),
    };
    let doubt = if has_begun { "; the call may have taken effect" } else { "" };
    Setback { will_pass: false, has_begun }.into_status(format!("{why}{doubt}")).into()
}

impl tower::Service<http::Request<Body>> for Daemons {
    type Response = http::Response<Body>;
    type Error = Failed;
    type Future = BoxFuture<Self::Response, Failed>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Failed>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, call: http::Request<Body>) -> Self::Future {
        Box::pin(self.clone().send(call))
    }
}
