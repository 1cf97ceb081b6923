//! Builds frames from the inside out. Addresses are from the ranges kept for documentation.

/// A packet, with the number that the header around it must give for it.
#[derive(Clone, Debug)]
pub struct Frame {
    /// The bytes so far.
    pub bytes: Vec<u8>,
    kind: u16,
}

impl Frame {
    /// Some bytes of payload, known to the header around them as `kind`.
    pub fn payload(kind: u16, length: usize) -> Self {
        Self { bytes: (0..length).map(|n| b'a' + (n % 26) as u8).collect(), kind }
    }

    fn wrap(self, kind: u16, parts: &[&[u8]]) -> Self {
        Self { bytes: [parts.concat(), self.bytes].concat(), kind }
    }

    fn size_with(&self, header: usize) -> [u8; 2] {
        ((self.bytes.len() + header) as u16).to_be_bytes()
    }

    /// Behind a header that is given in hex, and is known as `kind`.
    pub fn behind(self, kind: u16, header: &str) -> Self {
        self.wrap(kind, &[&from_hex(header)])
    }

    /// In UDP.
    pub fn udp(self, sport: u16, dport: u16) -> Self {
        let size = self.size_with(8);
        self.wrap(17, &[&sport.to_be_bytes(), &dport.to_be_bytes(), &size, &[0; 2]])
    }

    /// In TCP, with `option_words` words of options.
    pub fn tcp(self, sport: u16, dport: u16, option_words: u8) -> Self {
        let rest = [0, 0, 0, 1, 0, 0, 0, 1, (5 + option_words) << 4, 0x18, 0xff, 0xff, 0, 0, 0, 0];
        self.wrap(
            6,
            &[
                &sport.to_be_bytes(),
                &dport.to_be_bytes(),
                &rest,
                &vec![1; 4 * usize::from(option_words)],
            ],
        )
    }

    /// In an ICMP echo request.
    pub fn ping(self) -> Self {
        self.wrap(1, &[&[8, 0, 0, 0, 0, 1, 0, 1]])
    }

    /// In IPv4, from 192.0.2.`from` to 198.51.100.`to`.
    pub fn ipv4(self, from: u8, to: u8, option_words: u8) -> Self {
        let options = vec![1; 4 * usize::from(option_words)];
        let (size, rest) =
            (self.size_with(20 + options.len()), [0, 1, 0x40, 0, 64, self.kind as u8, 0, 0]);
        let mut header = [
            &[0x45 + option_words, 0][..],
            &size,
            &rest,
            &[192, 0, 2, from, 198, 51, 100, to],
            &options,
        ]
        .concat();
        let sum: u32 =
            header.as_chunks().0.iter().map(|&pair| u32::from(u16::from_be_bytes(pair))).sum();
        header[10..12].copy_from_slice(&(!((sum % 0xffff) as u16)).to_be_bytes());
        self.wrap(0x0800, &[&header])
    }

    /// In IPv6, from 2001:db8::`from` to 2001:db8::`to`.
    pub fn ipv6(self, from: u8, to: u8) -> Self {
        let address = |host: u8| (0x2001_0db8_u128 << 96 | u128::from(host)).to_be_bytes();
        let (size, next) = (self.size_with(0), [self.kind as u8, 64]);
        self.wrap(0x86dd, &[&[0x60, 0, 0, 0], &size, &next, &address(from), &address(to)])
    }

    /// In an IPv6 hop-by-hop header of padding.
    pub fn hop_by_hop(self) -> Self {
        let header = [self.kind as u8, 0, 1, 4, 0, 0, 0, 0];
        self.wrap(0, &[&header])
    }

    /// In GRE with a key.
    pub fn gre(self, key: u32) -> Self {
        let kind = self.kind.to_be_bytes();
        self.wrap(47, &[&[0x20, 0], &kind, &key.to_be_bytes()])
    }

    /// In VXLAN.
    pub fn vxlan(self, vni: u32) -> Self {
        self.wrap(0, &[&[8, 0, 0, 0], &(vni << 8).to_be_bytes()])
    }

    /// In GTP-U, with no extension.
    pub fn gtpu(self, teid: u32) -> Self {
        let size = self.size_with(0);
        self.wrap(0, &[&[0x30, 0xff], &size, &teid.to_be_bytes()])
    }

    /// In Geneve, with one option.
    pub fn geneve(self, vni: u32) -> Self {
        let kind = self.kind.to_be_bytes();
        self.wrap(0, &[&[2, 0], &kind, &(vni << 8).to_be_bytes(), &[0xff, 0, 1, 1, 0, 0, 0, 7]])
    }

    /// After a pseudowire's control word.
    pub fn control_word(self) -> Self {
        self.wrap(0, &[&[0; 4]])
    }

    /// Under an MPLS label.
    pub fn mpls(self, label: u32) -> Self {
        let bottom = u32::from(self.kind != 0x8847);
        self.wrap(0x8847, &[&(label << 12 | bottom << 8 | 64).to_be_bytes()])
    }

    /// Under a VLAN tag, which is announced as `tpid`.
    pub fn vlan(self, tpid: u16, id: u16) -> Self {
        let kind = self.kind.to_be_bytes();
        self.wrap(tpid, &[&id.to_be_bytes(), &kind])
    }

    /// In Ethernet.
    pub fn ethernet(self) -> Self {
        let kind = self.kind.to_be_bytes();
        self.wrap(0x6558, &[&[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1], &kind])
    }
}

/// The bytes that hex digits stand for. Spaces between bytes are free.
pub fn from_hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).expect("hex digits");
    (0..digits.len()).step_by(2).map(byte).collect()
}

/// The packets of `examples/sample.pcap`.
pub fn sample() -> Vec<Vec<u8>> {
    let data = || Frame::payload(0, 16);
    let web = || data().tcp(49152, 443, 3).ipv4(1, 7, 0);
    let frames = [
        web(),
        data().udp(40000, 40001).ipv4(2, 7, 0).vlan(0x8100, 100),
        web().ethernet().vxlan(42).udp(50000, 8472).ipv4(3, 8, 0),
        web().ethernet().vxlan(5001).udp(50001, 4789).ipv4(3, 8, 0),
        data().udp(40000, 40002).hop_by_hop().ipv6(1, 2).vlan(0x8100, 7).vlan(0x88a8, 200),
        data().ping().ipv4(4, 9, 0).mpls(17).mpls(1000),
        data().ping().ipv4(5, 9, 1).gre(9).ipv4(3, 8, 0),
        web().ethernet().geneve(77).udp(50002, 6081).ipv6(3, 4),
        web(),
    ];
    let mut packets: Vec<_> = frames.into_iter().map(|frame| frame.ethernet().bytes).collect();
    // The last is cut inside its TCP header.
    packets[8].truncate(40);
    packets
}
