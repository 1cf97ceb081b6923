//! Three ways to do the job of `five_tuple.p3`.

use etherparse::{
    EtherType, Ethernet2HeaderSlice, IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice,
    SingleVlanHeaderSlice, TcpHeaderSlice, UdpHeaderSlice,
};
use etherparse::{LaxLinkExtSlice, LaxNetSlice, LaxSlicedPacket, TransportSlice};
use p3_engine::{Batch, LayerHandle, Parser, RegisterHandle};

/// What is wanted of a packet. Whatever it does not hold whole is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flow {
    src: u128,
    dst: u128,
    ports: u32,
    ip_at: u16,
    transport_at: u16,
    vlan_id: u16,
    next: u8,
}

pub struct Ours<'a> {
    parser: &'a Parser,
    batch: Batch,
    registers: [RegisterHandle; 5],
    layers: [LayerHandle; 2],
}

impl<'a> Ours<'a> {
    pub fn new(parser: &'a Parser) -> Self {
        let registers =
            [("l2", "vlan_id"), ("l3", "next"), ("l3", "src"), ("l3", "dst"), ("l4", "ports")];
        let registers = registers.map(|(layer, name)| parser.register(layer, name).unwrap());
        Self {
            parser,
            batch: Batch::new(),
            registers,
            layers: ["l3", "l4"].map(|name| parser.layer(name).unwrap()),
        }
    }

    pub fn run(&mut self, packets: &[&[u8]], flows: &mut [Flow]) {
        let ([vlan_id, next, src, dst, ports], [l3, l4]) = (self.registers, self.layers);
        for (result, flow) in self.parser.parse(packets, &mut self.batch).zip(flows) {
            *flow = Flow {
                src: result.get_u128(src).unwrap_or(0),
                dst: result.get_u128(dst).unwrap_or(0),
                ports: result.get(ports).unwrap_or(0) as u32,
                ip_at: result.layer(l3).map_or(0, |layer| layer.offset().0 as u16),
                transport_at: result.layer(l4).map_or(0, |layer| layer.offset().0 as u16),
                vlan_id: result.get(vlan_id).unwrap_or(0) as u16,
                next: result.get(next).unwrap_or(0) as u8,
            };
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
        flow.vlan_id = pair(outer, 14) & 0xfff;
    }
    let ip = &packet[at..];
    let (rest, first) = match kind {
        0x0800 => {
            let header = ip.first_chunk::<20>()?;
            let length = usize::from(header[0] & 15) * 4;
            let rest = ip.get(length..).filter(|_| length >= 20)?;
            let address =
                |at: usize| u32::from_be_bytes(header[at..at + 4].try_into().unwrap()).into();
            (flow.src, flow.dst, flow.next) = (address(12), address(16), header[9]);
            (rest, pair(header, 6) & 0x1fff == 0)
        }
        0x86dd => {
            let (header, rest) = ip.split_first_chunk::<40>()?;
            let address = |at: usize| u128::from_be_bytes(header[at..at + 16].try_into().unwrap());
            (flow.src, flow.dst, flow.next) = (address(8), address(24), header[6]);
            (rest, true)
        }
        _ => return None,
    };
    flow.ip_at = at as u16;
    let whole = match flow.next {
        6 => (20..=rest.len()).contains(&(usize::from(rest.first_chunk::<20>()?[12] >> 4) * 4)),
        17 => rest.len() >= 8,
        _ => false,
    };
    if first && whole {
        (flow.ports, flow.transport_at) =
            (u32::from_be_bytes(*rest.first_chunk()?), (packet.len() - rest.len()) as u16);
    }
    Some(())
}

/// etherparse as its documentation has users call it: the whole packet in one call.
#[inline(always)]
pub fn etherparse_whole(packet: &[u8], flow: &mut Flow) -> Option<()> {
    let sliced = LaxSlicedPacket::from_ethernet(packet).ok()?;
    let at = |part: &[u8]| (part.as_ptr().addr() - packet.as_ptr().addr()) as u16;
    if let Some(LaxLinkExtSlice::Vlan(tag)) = sliced.link_exts.first() {
        flow.vlan_id = tag.vlan_identifier().value();
    }
    (flow.src, flow.dst, flow.next, flow.ip_at) = match sliced.net.as_ref()? {
        LaxNetSlice::Ipv4(ip) => v4(&ip.header(), at(ip.header().slice())),
        LaxNetSlice::Ipv6(ip) => v6(&ip.header(), at(ip.header().slice())),
        _ => return None,
    };
    (flow.ports, flow.transport_at) = match sliced.transport? {
        TransportSlice::Tcp(tcp) => {
            (ports(tcp.source_port(), tcp.destination_port()), at(tcp.slice()))
        }
        TransportSlice::Udp(udp) => {
            (ports(udp.source_port(), udp.destination_port()), at(udp.slice()))
        }
        _ => return None,
    };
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
        flow.vlan_id = outer.vlan_identifier().value();
    }
    let (found, length, first) = match kind {
        EtherType::IPV4 => Ipv4HeaderSlice::from_slice(&packet[at..])
            .map(|ip| (v4(&ip, at as u16), ip.slice().len(), ip.fragments_offset().value() == 0))
            .ok()?,
        EtherType::IPV6 => {
            (v6(&Ipv6HeaderSlice::from_slice(&packet[at..]).ok()?, at as u16), 40, true)
        }
        _ => return None,
    };
    (flow.src, flow.dst, flow.next, flow.ip_at) = found;
    let rest = &packet[at + length..];
    flow.ports = match IpNumber(flow.next) {
        IpNumber::TCP if first => TcpHeaderSlice::from_slice(rest)
            .map(|tcp| ports(tcp.source_port(), tcp.destination_port()))
            .ok()?,
        IpNumber::UDP if first => UdpHeaderSlice::from_slice(rest)
            .map(|udp| ports(udp.source_port(), udp.destination_port()))
            .ok()?,
        _ => return None,
    };
    flow.transport_at = (at + length) as u16;
    Some(())
}

fn v4(ip: &Ipv4HeaderSlice<'_>, at: u16) -> (u128, u128, u8, u16) {
    (
        u32::from_be_bytes(ip.source()).into(),
        u32::from_be_bytes(ip.destination()).into(),
        ip.protocol().0,
        at,
    )
}

fn v6(ip: &Ipv6HeaderSlice<'_>, at: u16) -> (u128, u128, u8, u16) {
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
