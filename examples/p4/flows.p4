// The innermost 5-tuple of a packet, through up to two VLAN tags and one VXLAN tunnel. `twin.p3` is the
// same parser in P3, and docs/p4.md has the command that proves so.

#include <core.p4>
#include <v1model.p4>

const bit<16> TYPE_IPV4 = 0x0800;
const bit<16> TYPE_IPV6 = 0x86dd;
const bit<8> IP_TCP = 6;
const bit<8> IP_UDP = 17;
const bit<16> PORT_VXLAN = 4789;

error { BadIpv4Length }

header ethernet_t {
    @format(MAC_ADDRESS) bit<48> dst;
    @format(MAC_ADDRESS) bit<48> src;
    bit<16> type;
}

header vlan_t {
    bit<3> priority;
    bit<1> drop;
    bit<12> id;
    bit<16> type;
}

header ipv4_t {
    bit<4> version;
    bit<4> ihl;
    bit<8> tos;
    bit<16> total_length;
    bit<16> id;
    bit<3> flags;
    bit<13> fragment_offset;
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    @format(IPV4_ADDRESS) bit<32> src;
    @format(IPV4_ADDRESS) bit<32> dst;
    varbit<320> options;
}

header ipv6_t {
    bit<4> version;
    bit<8> class;
    bit<20> flow;
    bit<16> payload_length;
    bit<8> next;
    bit<8> hop_limit;
    @format(IPV6_ADDRESS) bit<128> src;
    @format(IPV6_ADDRESS) bit<128> dst;
}

// TCP and UDP begin alike. Only UDP is followed further.
header ports_t {
    bit<16> sport;
    bit<16> dport;
}

header vxlan_t {
    bit<32> udp_rest;
    bit<32> flags;
    bit<24> vni;
    bit<8> reserved;
}

struct network_t {
    ipv4_t ipv4;
    ipv6_t ipv6;
    ports_t ports;
}

struct headers_t {
    ethernet_t ethernet;
    vlan_t[2] vlan;
    network_t outer;
    vxlan_t vxlan;
    ethernet_t inner_ethernet;
    network_t inner;
}

// A kernel device hashes a flow by values with these names.
struct flow_t {
    bit<128> src;
    bit<128> dst;
    bit<8> next;
    bit<16> sport;
    bit<16> dport;
}

// Reads an IP header and the ports after it, and makes them the packet's flow.
parser Network(packet_in packet, in bit<16> type, out network_t hdr, inout flow_t flow) {
    state start {
        transition select(type) {
            TYPE_IPV4: ipv4;
            TYPE_IPV6: ipv6;
            default: accept;
        }
    }

    state ipv4 {
        bit<4> ihl = packet.lookahead<bit<8>>()[3:0];
        verify(ihl >= 5, error.BadIpv4Length);
        packet.extract(hdr.ipv4, (bit<32>)(ihl - 5) * 32);
        flow = { (bit<128>)hdr.ipv4.src, (bit<128>)hdr.ipv4.dst, hdr.ipv4.protocol, 0, 0 };
        // Only the first fragment has the ports.
        transition select(hdr.ipv4.fragment_offset, hdr.ipv4.protocol) {
            (0, IP_TCP): ports;
            (0, IP_UDP): ports;
            default: accept;
        }
    }

    state ipv6 {
        packet.extract(hdr.ipv6);
        flow = { hdr.ipv6.src, hdr.ipv6.dst, hdr.ipv6.next, 0, 0 };
        transition select(hdr.ipv6.next) {
            IP_TCP: ports;
            IP_UDP: ports;
            default: accept;
        }
    }

    state ports {
        packet.extract(hdr.ports);
        flow.sport = hdr.ports.sport;
        flow.dport = hdr.ports.dport;
        transition accept;
    }
}

parser Flows(packet_in packet, out headers_t hdr, inout flow_t flow, inout standard_metadata_t standard) {
    Network() network;
    bit<16> type;

    state start {
        packet.extract(hdr.ethernet);
        type = hdr.ethernet.type;
        transition tagged;
    }

    state tagged {
        transition select(type) {
            0x8100: vlan;
            0x88a8: vlan;
            default: outer;
        }
    }

    state vlan {
        packet.extract(hdr.vlan.next);
        type = hdr.vlan.last.type;
        transition tagged;
    }

    state outer {
        network.apply(packet, type, hdr.outer, flow);
        transition select(flow.next, flow.dport) {
            (IP_UDP, PORT_VXLAN): vxlan;
            default: accept;
        }
    }

    state vxlan {
        packet.extract(hdr.vxlan);
        packet.extract(hdr.inner_ethernet);
        network.apply(packet, hdr.inner_ethernet.type, hdr.inner, flow);
        transition accept;
    }
}

control Checksums(inout headers_t hdr, inout flow_t flow) {
    apply {}
}

control Reflect(inout headers_t hdr, inout flow_t flow, inout standard_metadata_t standard) {
    apply {
        standard.egress_spec = standard.ingress_port;
    }
}

control Egress(inout headers_t hdr, inout flow_t flow, inout standard_metadata_t standard) {
    apply {}
}

control Deparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

V1Switch(Flows(), Checksums(), Reflect(), Egress(), Checksums(), Deparser()) main;
