//! Serves gRPC, with health and reflection.

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::{Channel, Server};
use tonic_health::ServingStatus;

use crate::listen::Connection;
use crate::{Listener, MAX_STREAMS, Peer, TransportError};

/// How long calls in progress get to end, once a server is told to stop.
const GRACE: Duration = Duration::from_secs(2);

/// How often a server that can be unwell is asked whether it is.
const CHECKUP: Duration = Duration::from_millis(250);

/// Serves `routes`, which hold the service called `name`, until `stop` is cancelled.
pub async fn serve(
    listener: Listener,
    routes: Routes,
    name: &str,
    stop: CancellationToken,
) -> Result<(), TransportError> {
    serve_and_report(listener, routes, (name, &[]), None::<fn(&str) -> bool>, stop).await
}

/// As [`serve`], and health checks get `NOT_SERVING` while `is_well` gives false.
pub async fn serve_with_health(
    listener: Listener,
    routes: Routes,
    name: &str,
    is_well: impl Fn() -> bool,
    stop: CancellationToken,
) -> Result<(), TransportError> {
    serve_with_checks(listener, routes, (name, &[]), move |_| is_well(), stop).await
}

/// As [`serve_with_health`], where health checks may also ask for `others`, and `is_well` is told the
/// name that was asked for.
pub async fn serve_with_checks(
    listener: Listener,
    routes: Routes,
    (name, others): (&str, &[&str]),
    is_well: impl Fn(&str) -> bool,
    stop: CancellationToken,
) -> Result<(), TransportError> {
    serve_and_report(listener, routes, (name, others), Some(is_well), stop).await
}

async fn serve_and_report(
    listener: Listener,
    routes: Routes,
    (name, others): (&str, &[&str]),
    is_well: Option<impl Fn(&str) -> bool>,
    stop: CancellationToken,
) -> Result<(), TransportError> {
    let failed = |error: &dyn std::error::Error| TransportError::Serve(error.to_string());
    let (health, health_service) = tonic_health::server::health_reporter();
    let report = async |name: &str, well: bool| {
        let status = if well { ServingStatus::Serving } else { ServingStatus::NotServing };
        health.set_service_status(name, status).await;
    };
    let (names, mut were_well) = ([&["", name], others].concat(), Vec::new());
    for name in &names {
        let well = is_well.as_ref().is_none_or(|is_well| is_well(name));
        report(name, well).await;
        were_well.push(well);
    }
    let check_up = async {
        let Some(is_well) = is_well else { return std::future::pending().await };
        loop {
            tokio::time::sleep(CHECKUP).await;
            for (name, was_well) in names.iter().zip(&mut were_well) {
                if is_well(name) != *was_well {
                    *was_well = !*was_well;
                    report(name, *was_well).await;
                }
            }
        }
    };
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(p3_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .with_service_name(name)
            .with_service_name("grpc.health.v1.Health")
    };
    let routes = routes
        .add_service(health_service)
        .add_service(reflection().build_v1().map_err(|e| failed(&e))?)
        .add_service(reflection().build_v1alpha().map_err(|e| failed(&e))?);
    let (sender, receiver) = mpsc::channel(16);
    let server = Server::builder()
        .max_concurrent_streams(MAX_STREAMS)
        .add_routes(routes)
        .serve_with_incoming_shutdown(
            ReceiverStream::new(receiver).map(Ok::<_, Infallible>),
            stop.cancelled(),
        );
    let accept_until_stopped = async {
        tokio::select! {
            _ = stop.run_until_cancelled(listener.accept_all(sender)) => {}
            () = check_up => {}
        }
        for name in &names {
            report(name, false).await;
        }
        tokio::time::sleep(GRACE).await;
    };
    tokio::select! {
        served = server => served.map_err(|e| failed(&e)),
        () = accept_until_stopped => Ok(()),
    }
}

/// A channel to `routes` that never leaves this process. The caller is an operator.
pub fn connect_in_process(routes: Routes) -> Channel {
    let (sender, receiver) = mpsc::channel(1);
    let incoming = ReceiverStream::new(receiver).map(Ok::<_, Infallible>);
    tokio::spawn(Server::builder().add_routes(routes).serve_with_incoming(incoming));
    crate::connect::endpoint().connect_with_connector_lazy(tower::service_fn(move |_| {
        let sender = sender.clone();
        async move {
            let (near, far) = tokio::io::duplex(256 << 10);
            let connection = Connection {
                io: Box::new(far),
                peer: Peer::trusted("p3d".to_owned()),
                _permit: None,
            };
            sender
                .send(connection)
                .await
                .map_err(|_| io::Error::from(io::ErrorKind::ConnectionRefused))?;
            Ok::<_, io::Error>(TokioIo::new(near))
        }
    }))
}
