//! Sends each call to the leader, which is this daemon or another.
//!
//! A standby passes on the bytes as they come, so it need not know the call. It adds who the caller is,
//! and the leader's token, which shows that a daemon of the cluster says so. A call that is under way
//! when the lead changes is ended with a [`Setback`], as nobody may ever answer it.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use p3_etcd::Candidate;
use p3_transport::{Peer, Role, Setback};
use tokio::time::timeout;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{self, HeaderMap, HeaderValue};
use tonic::server::NamedService;
use tonic::transport::Channel;
use tower::ServiceExt;

use super::{NAME, Service, Shared};
use crate::cluster::Post;

type Call = http::Request<Body>;
type Answer = http::Response<Body>;

const TOKEN: &str = "p3-leader";
const CALLER: &str = "p3-caller";
const ROLE: &str = "p3-role";
const OPERATOR: &str = "operator";

/// How long a call is held while this daemon joins or takes over.
const HOLD: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(super) struct Front(pub Arc<Shared>);

impl NamedService for Front {
    const NAME: &'static str = NAME;
}

impl tower::Service<Call> for Front {
    type Response = Answer;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Answer, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, call: Call) -> Self::Future {
        self.clone().route(call).map(|answer| Ok(answer.unwrap_or_else(Status::into_http))).boxed()
    }
}

fn handover(has_begun: bool, why: impl Into<String>) -> Status {
    Setback { will_pass: true, has_begun }.into_status(why)
}

fn lead_changed() -> Status {
    handover(true, "the leader changed during the call")
}

impl Front {
    async fn route(self, mut call: Call) -> Result<Answer, Status> {
        let mut posts = self.0.daemon.post.clone();
        let is_settled = |post: &Post| match post {
            Post::Leader(term) => !term.ended.is_cancelled(),
            Post::Between => false,
            Post::Standby(..) | Post::CutOff(_) => true,
        };
        let settled =
            self.0.daemon.stop.run_until_cancelled(timeout(HOLD, posts.wait_for(is_settled)));
        let post = match (settled.await, &self.0.daemon.cluster) {
            (Some(Ok(Ok(post))), _) => post.clone(),
            (_, Some(_)) => Post::Between,
            (_, None) => return Err(Status::unavailable("the daemon is stopping")),
        };
        let was_passed_on = call.headers().contains_key(TOKEN);
        match post {
            Post::Leader(term) => {
                if was_passed_on {
                    self.take_callers_name(&mut call)?;
                }
                let (ended, service) = (term.ended.clone(), Service::server(self.0, term));
                let answer = ended.run_until_cancelled(service.oneshot(call)).await;
                // What fails as the term ends has probably failed for that reason.
                match answer {
                    Some(Ok(answer)) if !(ended.is_cancelled() && has_failed(&answer)) => {
                        Ok(answer.map(|body| until(ended.cancelled_owned(), body)))
                    }
                    _ => Err(lead_changed()),
                }
            }
            Post::Standby(..) if was_passed_on => Err(not_the_leader()),
            Post::Standby(leader, channel) => {
                let mut changed = async move { drop(posts.changed().await) }.boxed();
                tokio::select! {
                    biased;
                    answer = pass_on(call, &leader, channel) => Ok(answer?.map(|body| until(changed, body))),
                    () = &mut changed => Err(lead_changed()),
                }
            }
            Post::Between => Err(handover(false, "the cluster has no leader just now")),
            // The standby that passed it on can reach etcd, so it will soon have another leader.
            Post::CutOff(why) => {
                Err(Setback { will_pass: was_passed_on, has_begun: false }.into_status(why))
            }
        }
    }

    /// Puts the caller whom a standby names in the place of that standby.
    fn take_callers_name(&self, call: &mut Call) -> Result<(), Status> {
        let (headers, standby) = (call.headers(), Peer::of(call.extensions())?);
        let ours = self.0.daemon.cluster.as_ref().map(|cluster| cluster.me.token.as_str());
        if ours.is_none_or(|ours| headers[TOKEN] != ours) {
            return Err(not_the_leader());
        }
        let name = headers.get(CALLER).map(|name| String::from_utf8_lossy(name.as_bytes()));
        let operates = headers.get(ROLE).is_some_and(|role| role == OPERATOR);
        let role = standby.role().min(if operates { Role::Operator } else { Role::ReadOnly });
        let caller = Peer::vouched_for(name.unwrap_or_default().into_owned(), role);
        call.extensions_mut().insert(caller);
        Ok(())
    }
}

fn not_the_leader() -> Status {
    let why = "the leader's address leads to a daemon that does not lead; if this lasts, give each \
               daemon its own --advertise";
    handover(false, why)
}

fn has_failed(answer: &Answer) -> bool {
    Status::from_header_map(answer.headers()).is_some_and(|status| status.code() != tonic::Code::Ok)
}

async fn pass_on(mut call: Call, leader: &Candidate, channel: Channel) -> Result<Answer, Status> {
    let caller = Peer::of(call.extensions())?.clone();
    let role = if caller.role() == Role::Operator { OPERATOR } else { "read-only" };
    for (header, value) in [(TOKEN, leader.token.as_str()), (CALLER, caller.name()), (ROLE, role)] {
        let value = HeaderValue::from_bytes(value.as_bytes());
        call.headers_mut().insert(header, value.map_err(|why| Status::internal(why.to_string()))?);
    }
    channel.oneshot(call).await.map_err(|error| {
        let Setback { has_begun, .. } = Setback::of_connection(&error);
        let why = p3_transport::describe(&Status::from_error(error.into()));
        handover(has_begun, format!("the leader at {:?} does not answer: {why}", leader.address))
    })
}

/// `body`, which ends with an error if the lead changes first.
fn until(changed: impl Future<Output = ()> + Send + 'static, body: Body) -> Body {
    // An error that is all in the headers must stay the only frame.
    if http_body::Body::is_end_stream(&body) {
        return body;
    }
    let frames = stream::unfold(Some((body, changed.boxed())), async |state| {
        let (mut body, mut changed) = state?;
        let frame = tokio::select! {
            biased;
            frame = body.frame() => frame?.ok(),
            () = &mut changed => None,
        };
        let frame = frame.unwrap_or_else(|| {
            let mut trailers = HeaderMap::new();
            let _ = lead_changed().add_header(&mut trailers);
            Frame::trailers(trailers)
        });
        let rest = frame.is_data().then_some((body, changed));
        Some((Ok::<_, Status>(frame), rest))
    });
    Body::new(StreamBody::new(frames))
}
