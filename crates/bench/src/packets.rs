//! The engines against their peers.

use std::hint::black_box;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use p3_capture::{Capture, LinkType, Packet};
use p3_compiler::{Compiler, MemorySources};
use p3_engine::{Batch, Parser};
use p3_proto::v1;
use p3_tables::Release;
use p3_testkit::frames::Frame;
use p3_testkit::process::memory;
use p3_testkit::site::Site;
use p3_testkit::specs::examples;

use crate::contenders::{
    Extracting, Flow, Ours, each, etherparse_by_header, etherparse_whole, plain,
};
use crate::{Samples, megabytes};

const FRAMES: usize = 1 << 17;
const ROUNDS: usize = 31;

fn release(text: impl Into<Vec<u8>>) -> Arc<Release> {
    Compiler::new().build("s", &MemorySources::single("s", text)).release().unwrap().clone()
}

/// Untagged 60%, one tag 30%, two 10%; IPv4 70%, one in 20 with options; TCP 60%, half with
/// options, UDP 35% and ICMP 5%.
fn mixed(random: &mut Rng) -> Vec<u8> {
    let (data, ports) = (Frame::payload(0, 18), (random.u16(..), random.u16(..)));
    let transport = match random.u8(..20) {
        0..12 => data.tcp(ports.0, ports.1, 3 * random.u8(..2)),
        12..19 => data.udp(ports.0, ports.1),
        _ => data.ping(),
    };
    let (from, to) = (random.u8(..), random.u8(..));
    let ip = if random.u8(..10) < 7 {
        transport.ipv4(from, to, u8::from(random.u8(..20) == 0))
    } else {
        transport.ipv6(from, to)
    };
    let tagged = match random.u8(..10) {
        0..6 => ip,
        6..9 => ip.vlan(0x8100, random.u16(1..4095)),
        _ => ip.vlan(0x8100, 7).vlan(0x88a8, random.u16(1..4095)),
    };
    tagged.ethernet().bytes
}

type Contender<'a> = dyn FnMut(&[&[u8]], &mut [Flow]) + 'a;

/// The nanoseconds for which this thread has run.
fn cpu_time() -> f64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    time.tv_sec as f64 * 1e9 + time.tv_nsec as f64
}

/// Nanoseconds of CPU time a packet for one pass, in batches.
fn pass(packets: &[&[u8]], contender: &mut Contender<'_>) -> f64 {
    let (mut flows, began) = ([Flow::default(); Batch::PACKETS], cpu_time());
    for batch in packets.chunks(Batch::PACKETS) {
        contender(black_box(batch), &mut flows);
        black_box(&mut flows);
    }
    (cpu_time() - began) / packets.len() as f64
}

/// `frames` end to end in one buffer, as a ring holds them.
fn lay_out<'a>(frames: &[Vec<u8>], buffer: &'a mut Vec<u8>) -> Vec<&'a [u8]> {
    *buffer = frames.concat();
    let mut rest = buffer.as_slice();
    frames.iter().map(|frame| rest.split_off(..frame.len()).unwrap()).collect()
}

fn compare(title: &str, frames: &[Vec<u8>], native: &Parser, tables: &Parser) {
    let mut buffer = Vec::new();
    let packets = lay_out(frames, &mut buffer);
    let mut extractor = Extracting::new(native);
    let (mut native, mut tables) = (Ours::new(native), Ours::new(tables));
    let mut contenders: [(&str, Box<Contender<'_>>); 6] = [
        ("native, extractor", Box::new(|packets, flows| extractor.run(packets, flows))),
        ("native, whole results", Box::new(|packets, flows| native.run(packets, flows))),
        ("plain Rust", Box::new(|packets, flows| each(packets, flows, plain))),
        (
            "etherparse, whole packet",
            Box::new(|packets, flows| each(packets, flows, etherparse_whole)),
        ),
        (
            "etherparse, by header",
            Box::new(|packets, flows| each(packets, flows, etherparse_by_header)),
        ),
        ("tables", Box::new(|packets, flows| tables.run(packets, flows))),
    ];
    let flows = contenders.each_mut().map(|(_, contender)| {
        let mut flows = vec![Flow::default(); packets.len()];
        packets
            .chunks(Batch::PACKETS)
            .zip(flows.chunks_mut(Batch::PACKETS))
            .for_each(|(packets, flows)| contender(packets, flows));
        flows
    });
    assert!(flows.iter().all(|theirs| *theirs == flows[0]), "the contenders disagree");
    let mut times = <[Samples; 6]>::default();
    for _ in 0..ROUNDS {
        contenders
            .iter_mut()
            .zip(&mut times)
            .for_each(|((_, contender), times)| times.0.push(pass(&packets, contender)));
    }
    println!("{title}, {} frames:", packets.len());
    for ((name, _), time) in contenders.iter().zip(&times) {
        println!(
            "  {name:26} {:5.1} ns a packet; the extractor is {:.2} x as fast",
            time.median(),
            time.median() / times[0].median()
        );
    }
}

/// The Ethernet packets of `captures` that etherparse reads as the job is defined. It follows IPv6
/// extension headers and AH, and no fragment, so on those it would do another job.
fn captured(captures: &[PathBuf]) -> Vec<Vec<u8>> {
    let (mut frames, mut all) = (Vec::new(), 0);
    for path in captures {
        let mut capture = Capture::new(std::fs::File::open(path).unwrap()).unwrap();
        while let Some(packet) =
            capture.next_packet().unwrap().filter(|packet| packet.link_type == LinkType::ETHERNET)
        {
            let [mut ours, mut theirs] = [Flow::default(); 2];
            plain(packet.data, &mut ours);
            etherparse_whole(packet.data, &mut theirs);
            frames.extend((ours == theirs).then(|| packet.data.to_vec()));
            all += 1;
        }
    }
    println!("{} of {all} captured packets are the same job for every contender", frames.len());
    frames
}

pub fn rates(captures: &[PathBuf]) {
    let release = release(include_str!("../five_tuple.p3"));
    let (native, tables, mut random) =
        (Parser::new(release.clone()), Parser::new(release), Rng::with_seed(1));
    let coverage = native.compile();
    assert_eq!(coverage.native, coverage.heads);
    let mix: Vec<_> = (0..FRAMES).map(|_| mixed(&mut random)).collect();
    compare("a shuffled mix", &mix, &native, &tables);
    let shape = |_| {
        Frame::payload(0, 18).tcp(random.u16(..), 443, 0).ipv4(random.u8(..), 1, 0).ethernet().bytes
    };
    compare(
        "one shape, IPv4 and TCP",
        &(0..FRAMES).map(shape).collect::<Vec<_>>(),
        &native,
        &tables,
    );
    if !captures.is_empty() {
        let real = captured(captures);
        compare(
            "real packets, drawn at random",
            &(0..FRAMES).map(|_| real[random.usize(..real.len())].clone()).collect::<Vec<_>>(),
            &native,
            &tables,
        );
    }

    let mut buffer = Vec::new();
    let packets = lay_out(&mix, &mut buffer);
    let work = || {
        let mut ours = Extracting::new(&native);
        (0..20).for_each(|_| _ = pass(&packets, &mut |packets, flows| ours.run(packets, flows)));
    };
    let mut rates = <[Samples; 2]>::default();
    for _ in 0..11 {
        for (threads, rates) in (1..).zip(&mut rates) {
            let began = Instant::now();
            std::thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(work)));
            rates.0.push((threads * 20 * FRAMES) as f64 / began.elapsed().as_secs_f64() / 1e6);
        }
    }
    let [one, two] = rates.map(|rates| rates.median());
    println!(
        "the mix on threads: one {one:.0} million packets a second, two {two:.0}; {:.2} x",
        two / one
    );
}

/// Every release is new, and gets its machine code before the next comes.
pub fn swaps() {
    let site = Site::with(&[]);
    let device =
        p3dev::Device::open(p3dev::FileStorage::open(&site.path("device")).unwrap()).unwrap();
    let (mut worker, packets) = (p3dev::Worker::default(), p3_testkit::frames::sample());
    let packets: Vec<_> =
        packets.iter().map(|data| Packet::new(LinkType::ETHERNET, data)).collect();
    for generation in 1..=10_000 {
        let release = release(p3_testkit::specs::marked(generation as u32));
        install(&device, generation, &release);
        device.plane().parse(&mut worker, None, &packets, |_, _| ()).unwrap();
        if generation == 100 || generation % 2500 == 0 {
            let [resident, mapped] =
                ["VmRSS", "VmExe"].map(|name| memory(std::process::id(), name));
            let executable = mapped + memory(std::process::id(), "VmLib");
            println!(
                "after {generation} swaps: {:.2} MB resident, {:.2} MB executable",
                megabytes(resident),
                megabytes(executable)
            );
        }
    }
}

fn stage(device: &p3dev::Device, generation: u64, release: &Release) -> Option<v1::Claim> {
    let claim = Some(v1::Claim { controller: "bench".into(), generation });
    let layers = release.layers().iter().map(|layer| layer.encoded().to_vec()).collect();
    let (spec, manifest) = ("s".into(), release.encoded_manifest().to_vec());
    device.stage(v1::StageRequest { claim: claim.clone(), spec, manifest, layers }).unwrap();
    claim
}

/// Makes `release` the active one, and waits for its machine code.
fn install(device: &p3dev::Device, generation: u64, release: &Release) {
    let (claim, release) = (stage(device, generation, release), release.id().to_string());
    device.commit(v1::CommitRequest { claim, release, confirm_within: None }).unwrap();
    let is_native = |stats: v1::Stats| stats.native_heads == stats.heads;
    while !is_native(device.plane().stats()) {
        std::thread::yield_now();
    }
}

/// What a shadow costs a packet thread that runs `full` flat out.
pub fn shadow() {
    const TICK: Duration = Duration::from_millis(50);
    let [old, new] = [str::to_owned, examples::with_one_change].map(|change| {
        let mut sources = MemorySources::default();
        examples::files(change).into_iter().for_each(|(name, text)| sources.insert(&name, text));
        Compiler::new().build("full.p3", &sources).release().unwrap().clone()
    });
    let (site, mut random) = (Site::with(&[]), Rng::with_seed(1));
    let storage = p3dev::FileStorage::open(&site.path("device")).unwrap();
    let device = Arc::new(p3dev::Device::open(storage).unwrap());
    install(&device, 1, &old);
    let frames: Vec<_> = (0..4096).map(|_| mixed(&mut random)).collect();
    let packets: Vec<_> = frames.iter().map(|data| Packet::new(LinkType::ETHERNET, data)).collect();
    let (mut worker, mut nanoseconds) = (p3dev::Worker::default(), <[Samples; 2]>::default());
    let mut sampled = 0;
    for round in 0..20 {
        let request = v1::ShadowRequest {
            claim: stage(&device, 2, &new),
            time: Some(p3_proto::duration_to(10 * TICK)),
        };
        let mut shadow =
            (round % 2 == 1).then(|| p3dev::Shadow::start(device.clone(), request).unwrap());
        std::thread::scope(|scope| {
            let comparing = scope.spawn(|| {
                for _ in 0..10 {
                    std::thread::sleep(TICK);
                    shadow.iter_mut().for_each(|shadow| shadow.compare().unwrap());
                }
            });
            while !comparing.is_finished() {
                let began = Instant::now();
                for batch in packets.chunks(Batch::PACKETS) {
                    device.plane().parse(&mut worker, None, batch, |_, _| ()).unwrap();
                }
                let each = began.elapsed().as_nanos() as f64 / packets.len() as f64;
                nanoseconds[round % 2].0.push(each);
            }
        });
        sampled += shadow.map_or(0, |shadow| shadow.report().sampled);
    }
    let [without, with] = nanoseconds.map(|samples| samples.median());
    println!(
        "{with:.1} ns a packet with a shadow, {without:.1} without, {:.2} x; {} compared a second",
        with / without,
        sampled / 5
    );
}
