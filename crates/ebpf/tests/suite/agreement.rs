use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use p3_capture::Capture;
use p3_compiler::Build;
use p3_ebpf::{Hook, KernelError, Loader, Onward, Unfit};
use p3_tables::{Parsed, Setup, Status};
use p3_testkit::{files_in, frames, samples, specs};

use crate::machine::Machine;
use crate::{build_file, build_text, example, job, xdp};

type Case = (Setup, Vec<u8>);

/// Where programs run.
enum Runner {
    Rbpf,
    Kernel(Box<Loader>),
}

impl Runner {
    fn kernel() -> Self {
        p3_testkit::wire::isolate();
        Self::Kernel(Loader::new(xdp()).unwrap().into())
    }

    fn parse(&self, build: &Build, cases: &[Case]) -> Result<Vec<Parsed>, KernelError> {
        let release = build.release().unwrap_or_else(|| panic!("{:?}", build.diagnostics()));
        let Self::Kernel(loader) = self else {
            let generated = xdp().generate(release)?;
            let mut machine = Machine::new(&generated.code);
            let parse = |(setup, packet): &Case| {
                let control = generated.control(0, (1, packet.len()), setup).unwrap();
                // What follows a packet must not show in its result.
                let padded = [packet, &[0xa5; 14][packet.len().min(14)..]].concat();
                generated.layout.as_ref().unwrap().decode(machine.probe(&control, &padded)).unwrap()
            };
            return Ok(cases.iter().map(parse).collect());
        };
        let loaded = loader.load(release)?;
        let results: Vec<_> =
            cases.iter().map(|(setup, packet)| loaded.parse(setup, packet).unwrap()).collect();
        let counts = loaded.counts()?;
        let with =
            |status: &Status| results.iter().filter(|it| it.status == *status).count() as u64;
        assert_eq!(Vec::from_iter(Status::ALL.iter().map(with)), counts.statuses);
        let details = results.iter().map(|it| it.layers.len() + usize::from(it.reason.is_some()));
        assert_eq!(details.sum::<usize>() as u64, counts.details.iter().sum::<u64>());
        Ok(results)
    }

    /// Checks every case against the reference interpreter. False if eBPF cannot do the spec.
    #[track_caller]
    fn agrees(&self, build: &Build, cases: &[Case]) -> bool {
        let source = || String::from_utf8_lossy(&build.files()[0].bytes).into_owned();
        let results = match self.parse(build, cases) {
            Err(KernelError::Unfit(Unfit::WideLength(_))) => return false,
            results => results.unwrap_or_else(|error| panic!("{error} in\n{:.3000}", source())),
        };
        let program = build.program().unwrap();
        for ((setup, packet), result) in cases.iter().zip(results) {
            let expected = program.interpreter(setup).unwrap().parse(packet);
            assert_eq!(result, expected, "{setup:?} {packet:02x?} of\n{:.3000}", source());
        }
        true
    }

    fn agrees_on_random_specs(&self) {
        let seeds = std::env::var("P3_SEEDS").map_or(150, |n| n.parse().unwrap());
        let is_run = |seed: &u64| {
            let (mut random, mut setup) = (Rng::with_seed(*seed), Setup::default());
            setup.inputs.extend(
                (!seed.is_multiple_of(3)).then(|| ("port".into(), random.u64(..256).into())),
            );
            setup.start = seed.is_multiple_of(4).then(|| format!("p{}", random.u8(..4)));
            let cases: Vec<_> =
                (0..100).map(|_| (setup.clone(), specs::packet(&mut random))).collect();
            self.agrees(&build_text(&specs::random(*seed)), &cases)
        };
        let run = (0..seeds).filter(is_run).count() as u64;
        println!("{run} of {seeds} random specs; the others have a wide length");
        assert!(run > seeds * 3 / 4);
    }

    fn agrees_on_every_row(&self, name: &str) {
        let build = example(name);
        let made = p3_verify::row_packets(build.release().unwrap(), Duration::from_secs(600));
        assert!(made.undecided.is_empty());
        let cases: Vec<_> =
            made.packets.into_iter().map(|made| (made.setup, made.packet)).collect();
        println!("{name}: {} packets", cases.len());
        assert!(self.agrees(&build, &cases));
    }
}

/// Each of `packets`, cut at every length up to far past its headers.
fn cuts(packets: Vec<Case>) -> Vec<Case> {
    let mut seen = BTreeSet::new();
    let all = packets.iter().flat_map(|(setup, packet)| {
        (0..packet.len().min(250)).chain([packet.len()]).map(move |end| (setup, &packet[..end]))
    });
    let new = all.filter(|(setup, cut)| seen.insert((setup.start.clone(), *cut)));
    new.map(|(setup, cut)| (setup.clone(), cut.to_vec())).collect()
}

fn plain(packets: Vec<Vec<u8>>) -> Vec<Case> {
    packets.into_iter().map(|packet| (Setup::default(), packet)).collect()
}

/// A capture's packets, each with the first header for its link type.
fn captured(path: &Path, build: &Build) -> Vec<Case> {
    let (release, mut cases) = (build.release().unwrap(), Vec::new());
    let mut capture = Capture::new(std::fs::File::open(path).unwrap()).unwrap();
    while let Some(packet) = capture.next_packet().unwrap() {
        let mut setup = Setup::default();
        let start = release.start_for(packet.link_type.0).and_then(|id| release.header_name(id));
        setup.start = start.map(str::to_owned);
        cases.push((setup, packet.data.to_vec()));
    }
    cases
}

#[test]
fn under_rbpf_random_specs_and_the_examples_agree() {
    Runner::Rbpf.agrees_on_random_specs();
    ["gtpu", "datacenter"].iter().for_each(|name| Runner::Rbpf.agrees_on_every_row(name));
    assert!(Runner::Rbpf.agrees(&example("full"), &cuts(plain(frames::sample()))));
}

#[test]
fn bytes_that_the_program_cannot_see_are_never_taken_for_a_packets_end() {
    let build = example("full");
    let generated = xdp().generate(build.release().unwrap()).unwrap();
    let (mut machine, program) = (Machine::new(&generated.code), build.program().unwrap());
    let mut beyond = 0;
    for packet in frames::sample() {
        let whole = program.interpreter(&Setup::default()).unwrap().parse(&packet);
        let control = generated.control(0, (1, packet.len()), &Setup::default()).unwrap();
        for visible in 14..packet.len() {
            let result = machine.probe(&control, &packet[..visible]);
            let parsed = generated.layout.as_ref().unwrap().decode(result).unwrap();
            beyond += usize::from(parsed != whole);
            let is_beyond =
                parsed.status == Status::BeyondWindow && whole.layers.starts_with(&parsed.layers);
            assert!(parsed == whole || is_beyond, "{parsed:?} against {whole:?}");
        }
    }
    assert!(beyond > 100);
}

#[test]
fn what_cannot_be_done_is_refused_by_name() {
    let refusal = |job: p3_ebpf::Job, text: &str| {
        job.generate(build_text(text).release().unwrap()).unwrap_err().to_string()
    };
    let wide = specs::of_cells(1, |_| "length = h.wide[39:0];".to_owned());
    assert!(
        refusal(xdp(), &wide).starts_with("layer l0 has a length that reads more than 32 bits")
    );
    let mut dissector = job(Hook::FlowDissector);
    assert!(refusal(dissector.clone(), &specs::marked(1)).contains("the register \"src\""));
    dissector.flow = vec!["mark".into()];
    assert!(refusal(dissector.clone(), &specs::marked(1)).contains("does not have 14 bytes"));
    let secret = specs::marked(1).replace("{ mark", "{ secret mark");
    assert!(refusal(dissector, &secret).contains("is secret"));
}

#[test]
#[ignore = "needs root"]
fn in_the_kernel_random_specs_and_every_row_of_the_examples_agree() {
    let kernel = Runner::kernel();
    kernel.agrees_on_random_specs();
    let names =
        ["full", "gtpu", "tcp_options", "enterprise", "datacenter", "edge", "service_provider"];
    names.iter().for_each(|name| kernel.agrees_on_every_row(name));
}

#[test]
#[ignore = "needs root and ../shared"]
fn in_the_kernel_the_conformance_samples_and_the_captures_at_every_length_agree() {
    let (kernel, mut refused) = (Runner::kernel(), Vec::new());
    for case in files_in(&samples("conformance"), &["jsonl"]) {
        let spec = Some(case.with_extension("p3")).filter(|spec| spec.exists());
        let build = build_file(spec.unwrap_or_else(|| samples("upstream").join("demo.ppp")));
        let cases = captured(&case.with_extension("pcap"), &build);
        refused.extend((!kernel.agrees(&build, &cases)).then_some(case));
    }
    assert_eq!(refused, Vec::<std::path::PathBuf>::new());
    let build = example("full");
    let captures =
        ["captures", "more-captures"].map(|it| files_in(&samples(it), &["pcap", "pcapng"]));
    let cases = cuts(captures.concat().iter().flat_map(|path| captured(path, &build)).collect());
    println!("{} different packets", cases.len());
    assert!(kernel.agrees(&build, &cases));
}

#[test]
#[ignore = "needs root"]
fn the_verifier_takes_the_most_layers_and_rows_and_full_at_each_hook() {
    let kernel = Runner::kernel();
    let key = |row: u16| [(13 * row).to_be_bytes(), [0, 1]].concat();
    let deep: Vec<u8> = (0..256).flat_map(|layer| key(layer % 3)).collect();
    assert!(kernel.agrees(&build_text(&specs::large(256, 4, 7)), &plain(vec![deep])));
    let rows = plain((0..4100).step_by(7).map(key).collect());
    assert!(kernel.agrees(&build_text(&specs::large(1, 4096, 7)), &rows));

    let spreading = Hook::Xdp { drop: vec![Status::Rejected], onward: Onward::Spread(vec![0]) };
    for hook in [spreading, Hook::FlowDissector] {
        for flow in [vec![], vec!["teid".to_owned(), "inner_l3.src".to_owned()]] {
            let loader = Loader::new(p3_ebpf::Job { flow, ..job(hook.clone()) }).unwrap();
            loader.load(example("full").release().unwrap()).unwrap();
        }
    }
}
