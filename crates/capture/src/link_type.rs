//! Link types: the numbers by which a capture says what header its packets start with.

use std::fmt;

/// What a packet's first header is, by the number that captures give it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkType(pub u16);

impl LinkType {
    /// Ethernet.
    pub const ETHERNET: Self = Self(1);
}

impl fmt::Display for LinkType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self.0 {
            0 | 108 => "BSD loopback",
            1 => "Ethernet",
            6 => "Token Ring",
            8 => "SLIP",
            9 => "PPP",
            10 => "FDDI",
            12 | 14 | 101 => "raw IP",
            50 => "PPP in HDLC framing",
            51 => "PPPoE",
            100 => "ATM with LLC",
            104 => "Cisco HDLC",
            105 => "802.11",
            106 => "Linux IP over ATM",
            107 => "Frame Relay",
            109 => "OpenBSD IPsec",
            113 => "Linux cooked",
            117 => "pf log",
            119 => "802.11 with Prism",
            123 => "SunATM",
            127 => "802.11 with radiotap",
            140 => "MTP2",
            143 => "DOCSIS",
            147..=162 => "private use",
            163 => "802.11 with AVS",
            178 => "Juniper Ethernet",
            187 | 201 => "Bluetooth HCI",
            189 | 220 => "Linux USB",
            192 => "Per-Packet Information",
            195 | 215 | 230 | 283 => "802.15.4",
            197 => "Endace ERF",
            204 => "PPP with direction",
            227 => "SocketCAN",
            228 => "raw IPv4",
            229 => "raw IPv6",
            231 => "D-Bus",
            239 => "Linux netfilter log",
            242 => "IP over InfiniBand",
            247 => "InfiniBand",
            248 => "SCTP",
            249 => "USBPcap",
            251 | 256 => "Bluetooth Low Energy",
            252 => "Wireshark exported PDU",
            253 => "Linux netlink",
            258 => "Apple PKTAP",
            271 => "Linux vsock",
            274 => "Ethernet with preamble",
            276 => "Linux cooked v2",
            other => return write!(f, "number {other}"),
        };
        write!(f, "{name} ({})", self.0)
    }
}
