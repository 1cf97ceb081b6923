//! The ways to do the job of `five_tuple.p3`.

use etherparse::{
    EtherType, Ethernet2HeaderSlice, IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice,
    SingleVlanHeaderSlice, TcpHeaderSlice, UdpHeaderSlice,
};
use etherparse::{LaxLinkExtSlice, LaxNetSlice, LaxSlicedPacket, TransportSlice};
use p3_engine::{Batch, Column, Extractor, LayerHandle, Parser, RegisterHandle};

/// What is wanted of a packet, as words. Whatever it does not hold whole is 0.
pub type Flow = [u64; 9];

const VLAN_ID: usize = 0;
const IP_AT: usize = 1;
const NEXT: usize = 2;
/// Two words each, the low one first.
const SRC: usize = 3;
const DST: usize = 5;
const TRANSPORT_AT: usize = 7;
const PORTS: usize = 8;

/// The source, the destination, the protocol, and where the header starts.
type Ip = (u128, u128, u8, usize);

#[inline(always)]
fn set_ip(flow: &mut Flow, (src, dst, next, at): Ip) {
    (flow[SRC], flow[SRC + 1], flow[DST], flow[DST + 1]) =
        (src as u64, (src >> 64) as u64, dst as u64, (dst >> 64) as u64);
    (flow[NEXT], flow[IP_AT]) = (next.into(), at as u64);
}

#[inline(always)]
fn set_transport(flow: &mut Flow, (ports, at): (u32, usize)) {
    (flow[PORTS], flow[TRANSPORT_AT]) = (ports.into(), at as u64);
}

fn handles(parser: &Parser) -> ([RegisterHandle; 5], [LayerHandle; 2]) {
    let registers =
        [("l2", "vlan_id"), ("l3", "next"), ("l3", "src"), ("l3", "dst"), ("l4", "ports")];
    (
        registers.map(|(layer, name)| parser.register(layer, name).unwrap()),
        ["l3", "l4"].map(|name| parser.layer(name).unwrap()),
    )
}

/// Code made for just these values.
pub struct Extracting<'a>(Extractor<'a, 9>, Batch);

impl<'a> Extracting<'a> {
    pub fn new(parser: &'a Parser) -> Self {
        let (registers, layers) = handles(parser);
        let ([vlan_id, next, src, dst, ports], [l3, l4]) =
            (registers.map(Column::Register), layers.map(Column::Offset));
        Self(parser.extractor(&[vlan_id, l3, next, src, dst, l4, ports]).unwrap(), Batch::new())
    }

    pub fn run(&mut self, packets: &[&[u8]], flows: &mut [Flow]) {
        self.0.run(packets, &mut self.1, flows);
    }
}

/// Whole results, as a device makes them, and then the values read by handle.
pub struct Ours<'a> {
    parser: &'a Parser,
    batch: Batch,
    handles: ([RegisterHandle; 5], [LayerHandle; 2]),
}

impl<'a> Ours<'a> {
    pub fn new(parser: &'a Parser) -> Self {
        Self { parser, batch: Batch::new(), handles: handles(parser) }
    }

    pub fn run(&mut self, packets: &[&[u8]], flows: &mut [Flow]) {
        let ([vlan_id, next, src, dst, ports], [l3, l4]) = self.handles;
        for (result, flow) in self.parser.parse(packets, &mut self.batch).zip(flows) {
            flow[VLAN_ID] = result.read(vlan_id);
            set_ip(
                flow,
                (
                    result.read_u128(src),
                    result.read_u128(dst),
                    result.read(next) as u8,
                    result.offset_of(l3).get(),
                ),
            );
            set_transport(flow, (result.read(ports) as u32, result.offset_of(l4).get()));
        }
    }
}

/// Runs a parser of one packet over many.
#[inline(always)]
pub fn each(packets: &[&[u8]], flows: &mut [Flow], parse: impl Fn(&[u8], &mut Flow) -> Option<()>) {
    for (packet, flow) in packets.iter().zip(flows) {
        *flow = Flow::default();
        parse(packet, flow);
    }
}

/// Plain Rust written for the job: one bounds check a header, and no work that is not asked for.
#[inline(always)]
pub fn plain(packet: &[u8], flow: &mut Flow) -> Option<()> {
    let pair = |bytes: &[u8], at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
    let (mut kind, mut at) = (pair(packet.first_chunk::<14>()?, 12), 14);
    if kind == 0x8100 || kind == 0x88a8 {
        let outer = packet.first_chunk::<18>()?;
        (kind, at) = (pair(outer, 16), 18);
        if kind == 0x8100 {
            (kind, at) = (pair(packet.first_chunk::<22>()?, 20), 22);
        }
        flow[VLAN_ID] = (pair(outer, 14) & 0xfff).into();
    }
    let ip = &packet[at..];
    let (rest, first) = match kind {
        0x0800 => {
            let header = ip.first_chunk::<20>()?;
            let length = usize::from(header[0] & 15) * 4;
            let rest = ip.get(length..).filter(|_| length >= 20)?;
            let address =
                |at: usize| u32::from_be_bytes(header[at..at + 4].try_into().unwrap()).into();
            set_ip(flow, (address(12), address(16), header[9], at));
            (rest, pair(header, 6) & 0x1fff == 0)
        }
        0x86dd => {
            let (header, rest) = ip.split_first_chunk::<40>()?;
            let address = |at: usize| u128::from_be_bytes(header[at..at + 16].try_into().unwrap());
            set_ip(flow, (address(8), address(24), header[6], at));
            (rest, true)
        }
        _ => return None,
    };
    let whole = match flow[NEXT] {
        6 => (20..=rest.len()).contains(&(usize::from(rest.first_chunk::<20>()?[12] >> 4) * 4)),
        17 => rest.len() >= 8,
        _ => false,
    };
    if first && whole {
        set_transport(flow, (u32::from_be_bytes(*rest.first_chunk()?), packet.len() - rest.len()));
    }
    Some(())
}

/// etherparse as its documentation has users call it: the whole packet in one call.
#[inline(always)]
pub fn etherparse_whole(packet: &[u8], flow: &mut Flow) -> Option<()> {
    let sliced = LaxSlicedPacket::from_ethernet(packet).ok()?;
    let at = |part: &[u8]| part.as_ptr().addr() - packet.as_ptr().addr();
    if let Some(LaxLinkExtSlice::Vlan(tag)) = sliced.link_exts.first() {
        flow[VLAN_ID] = tag.vlan_identifier().value().into();
    }
    let ip = match sliced.net.as_ref()? {
        LaxNetSlice::Ipv4(ip) => v4(&ip.header(), at(ip.header().slice())),
        LaxNetSlice::Ipv6(ip) => v6(&ip.header(), at(ip.header().slice())),
        _ => return None,
    };
    set_ip(flow, ip);
    let transport = match sliced.transport? {
        TransportSlice::Tcp(tcp) => {
            (ports(tcp.source_port(), tcp.destination_port()), at(tcp.slice()))
        }
        TransportSlice::Udp(udp) => {
            (ports(udp.source_port(), udp.destination_port()), at(udp.slice()))
        }
        _ => return None,
    };
    set_transport(flow, transport);
    Some(())
}

/// etherparse at its fastest: its header slices, chained by hand for this job alone.
#[inline(always)]
pub fn etherparse_by_header(packet: &[u8], flow: &mut Flow) -> Option<()> {
    let (mut kind, mut at) = (Ethernet2HeaderSlice::from_slice(packet).ok()?.ether_type(), 14);
    if kind == EtherType::VLAN_TAGGED_FRAME || kind == EtherType::PROVIDER_BRIDGING {
        let outer = SingleVlanHeaderSlice::from_slice(&packet[at..]).ok()?;
        (kind, at) = (outer.ether_type(), 18);
        if kind == EtherType::VLAN_TAGGED_FRAME {
            (kind, at) = (SingleVlanHeaderSlice::from_slice(&packet[at..]).ok()?.ether_type(), 22);
        }
        flow[VLAN_ID] = outer.vlan_identifier().value().into();
    }
    let (found, length, first) = match kind {
        EtherType::IPV4 => Ipv4HeaderSlice::from_slice(&packet[at..])
            .map(|ip| (v4(&ip, at), ip.slice().len(), ip.fragments_offset().value() == 0))
            .ok()?,
        EtherType::IPV6 => (v6(&Ipv6HeaderSlice::from_slice(&packet[at..]).ok()?, at), 40, true),
        _ => return None,
    };
    set_ip(flow, found);
    let rest = &packet[at + length..];
    let ports = match IpNumber(found.2) {
        IpNumber::TCP if first => TcpHeaderSlice::from_slice(rest)
            .map(|tcp| ports(tcp.source_port(), tcp.destination_port()))
            .ok()?,
        IpNumber::UDP if first => UdpHeaderSlice::from_slice(rest)
            .map(|udp| ports(udp.source_port(), udp.destination_port()))
            .ok()?,
        _ => return None,
    };
    set_transport(flow, (ports, at + length));
    Some(())
}

fn v4(ip: &Ipv4HeaderSlice<'_>, at: usize) -> Ip {
    (
        u32::from_be_bytes(ip.source()).into(),
        u32::from_be_bytes(ip.destination()).into(),
        ip.protocol().0,
        at,
    )
}

fn v6(ip: &Ipv6HeaderSlice<'_>, at: usize) -> Ip {
    (
        u128::from_be_bytes(ip.source()),
        u128::from_be_bytes(ip.destination()),
        ip.next_header().0,
        at,
    )
}

fn ports(source: u16, destination: u16) -> u32 {
    u32::from(source) << 16 | u32::from(destination)
}
