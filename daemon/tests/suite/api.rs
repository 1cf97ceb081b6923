use p3_client::v1::{self, event::Kind};
use p3_testkit::specs::marked;
use tokio_stream::StreamExt;
use tonic::Code;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_request::MessageRequest,
};

use crate::{block_on, site};

fn push(spec: &str, release: &str, device: &str) -> v1::PushRequest {
    let devices = Some(v1::Selection {
        names: device.split_whitespace().map(Into::into).collect(),
        ..Default::default()
    });
    v1::PushRequest { spec: spec.into(), release: release.into(), devices, ..Default::default() }
}

fn sent(text: String) -> v1::BuildRequest {
    v1::BuildRequest {
        spec: "sent".into(),
        sources: vec![v1::SourceFile { path: "main.p3".into(), content: text.into() }],
    }
}

#[test]
fn both_servers_have_health_and_reflection() {
    let site = site();
    for (server, service) in
        [(site.daemon(""), "p3.v1.ControlService"), (site.device("edge"), "p3.v1.DeviceService")]
    {
        block_on(async {
            let channel = p3_transport::connect(&server.address.parse().unwrap(), None);
            let health = HealthClient::new(channel.clone())
                .check(HealthCheckRequest { service: service.into() })
                .await
                .unwrap();
            assert_eq!(health.get_ref().status(), ServingStatus::Serving);
            let asks = [
                MessageRequest::ListServices(String::new()),
                MessageRequest::FileContainingSymbol(service.into()),
            ];
            let asks = tokio_stream::iter(asks).map(|ask| ServerReflectionRequest {
                host: String::new(),
                message_request: Some(ask),
            });
            let mut answers = ServerReflectionClient::new(channel)
                .server_reflection_info(asks)
                .await
                .unwrap()
                .into_inner();
            assert!(format!("{:?}", answers.message().await.unwrap()).contains(service));
            assert!(
                format!("{:?}", answers.message().await.unwrap())
                    .contains("FileDescriptorResponse")
            );
        });
    }
}

#[test]
fn errors_have_their_status_codes() {
    let site = site();
    site.save("broken.p3", "lreglen = ;");
    let daemon = site.daemon("");
    block_on(async {
        let mut client = p3_client::connect(&daemon.address.parse().unwrap(), None);
        let add = |name: &str, address: &str| v1::AddDeviceRequest {
            name: name.into(),
            address: address.into(),
            ..Default::default()
        };
        let parse = |device: &str, packets| v1::ParseOnDeviceRequest {
            device: device.into(),
            parse: Some(v1::ParseRequest { packets: vec![vec![]; packets], ..Default::default() }),
        };
        client.add_device(add("gone", &site.socket("gone"))).await.unwrap();
        for (request, code) in [
            (push("nothing", "", "local"), Code::NotFound),
            (push("s", "", "nobody"), Code::NotFound),
            (push("s", "00000000", "local"), Code::NotFound),
            (push("s", "xyz", "local"), Code::InvalidArgument),
            (push("s", "", ""), Code::InvalidArgument),
            (push("broken", "", "local"), Code::FailedPrecondition),
            (push("s", "", "gone"), Code::Aborted),
        ] {
            assert_eq!(client.push(request.clone()).await.unwrap_err().code(), code, "{request:?}");
        }
        for (request, code) in [
            (add("gone", "unix:x"), Code::AlreadyExists),
            (add("a b", "unix:x"), Code::InvalidArgument),
            (add("x", "nowhere"), Code::InvalidArgument),
        ] {
            assert_eq!(client.add_device(request).await.unwrap_err().code(), code);
        }
        for (request, code) in [
            (parse("local", 1), Code::FailedPrecondition),
            (parse("local", 4097), Code::InvalidArgument),
            (parse("gone", 1), Code::Unavailable),
        ] {
            assert_eq!(client.parse_on_device(request).await.unwrap_err().code(), code);
        }
    });
}

#[test]
fn a_release_comes_back_with_its_source() {
    let site = site();
    let daemon = site.daemon("");
    block_on(async {
        let mut client = p3_client::connect(&daemon.address.parse().unwrap(), None);
        let request = sent(p3_testkit::specs::large(8, 200, 1));
        let id = client.build(request.clone()).await.unwrap().into_inner().release;
        let stored = client
            .get_release(v1::GetReleaseRequest { spec: "sent".into(), release: String::new() })
            .await
            .unwrap()
            .into_inner();
        assert_eq!(stored.sources, request.sources);
        assert_eq!(p3_tables::Release::from_image(&stored.image).unwrap().id().to_string(), id);
    });
}

#[test]
fn a_slow_listener_holds_nobody_up_and_is_told_what_it_missed() {
    let site = site();
    let daemon = site.daemon("");
    block_on(async {
        let connect = || p3_client::connect(&daemon.address.parse().unwrap(), None);
        let mut slow =
            connect().watch_events(v1::WatchEventsRequest {}).await.unwrap().into_inner();
        // Each report quotes the long name, so that the connection's buffers soon fill.
        let (mut client, broken) =
            (connect(), marked(1).replace("set mark", &format!("set {}", "x".repeat(4000))));
        const BUILDS: u64 = 5500;
        for _ in 0..BUILDS {
            assert!(!client.build(sent(broken.clone())).await.unwrap().get_ref().ok);
        }
        let (mut read, mut missed) = (0, 0);
        while read + missed < BUILDS {
            match slow.message().await.unwrap().unwrap().kind {
                Some(Kind::Missed(count)) => missed += count,
                Some(Kind::Build(_)) => read += 1,
                _ => {}
            }
        }
        assert!(missed > 0 && read + missed == BUILDS, "{read} read, {missed} missed");
    });
}
