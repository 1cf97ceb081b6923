//! A veth pair in a network namespace of the caller's own. This needs root and iproute2.
#![allow(unsafe_code, reason = "namespaces and packet sockets have no safe interface")]

use std::fs;
use std::os::fd::{AsRawFd, OwnedFd};
use std::process::Command;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketType};

use crate::process::{PATIENCE, Ran};

/// Moves this thread, and the processes that it starts, to a new namespace with no other traffic.
pub fn isolate() {
    // SAFETY: only the network is unshared, so file descriptors stay as they are.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0);
    let _ = fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
}

/// As [`isolate`], with a BPF file system of their own too. What is pinned there ends with them.
pub fn isolate_with_pins() {
    isolate();
    // SAFETY: this gives the thread its own mounts and working directory, and changes no descriptor.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNS) }, 0);
    for words in ["--make-rprivate /", "-t bpf bpf /sys/fs/bpf"] {
        Ran::of(Command::new("mount").args(words.split(' '))).ok();
    }
}

/// Runs `ip` with these words.
pub fn ip(words: &str) {
    Ran::of(Command::new("ip").args(words.split(' '))).ok();
}

/// Makes the pair, and gives a socket that sends into `near`.
pub fn wire() -> OwnedFd {
    ["link add near type veth peer name far", "link set far up", "link set near up"]
        .into_iter()
        .for_each(ip);
    let socket = sending_from("far");
    // Otherwise packets are discarded until the kernel gets round to starting the link's queue.
    set(&socket, libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS, 1);
    socket
}

/// A socket that sends out of `interface`.
pub fn sending_from(interface: &str) -> OwnedFd {
    bound(interface, 0)
}

/// A socket on `interface` that receives packets of this EtherType, or with 0, none.
fn bound(interface: &str, ethertype: u16) -> OwnedFd {
    let socket = rustix::net::socket(AddressFamily::PACKET, SocketType::RAW, None).unwrap();
    let index = rustix::net::netdevice::name_to_index(&socket, interface).unwrap();
    // SAFETY: zero is valid for the address's integers, and its pointer and size agree.
    let result = unsafe {
        let mut address: libc::sockaddr_ll = std::mem::zeroed();
        (address.sll_family, address.sll_protocol) = (libc::AF_PACKET as u16, ethertype.to_be());
        address.sll_ifindex = index as i32;
        libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as u32)
    };
    assert_eq!(result, 0);
    socket
}

fn set(socket: &OwnedFd, level: i32, option: i32, value: u32) {
    // SAFETY: the pointer and the size are those of one integer.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, option, (&raw const value).cast(), 4)
    };
    assert_eq!(result, 0);
}

/// Sockets that share what `near` receives, as those of a program such as Suricata do.
pub struct FanOut(Vec<OwnedFd>);

impl FanOut {
    /// By the packet's hash.
    pub fn by_hash(sockets: usize) -> Self {
        Self::new(sockets, libc::PACKET_FANOUT_HASH)
    }

    /// By the CPU that handles the packet.
    pub fn by_cpu(sockets: usize) -> Self {
        Self::new(sockets, libc::PACKET_FANOUT_CPU)
    }

    fn new(sockets: usize, mode: u32) -> Self {
        let member = |_| {
            let socket = bound("near", libc::ETH_P_ALL as u16);
            set(&socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, 64 << 20);
            set(&socket, libc::SOL_PACKET, libc::PACKET_FANOUT, mode << 16 | (1 + mode));
            socket
        };
        Self((0..sockets).map(member).collect())
    }

    /// Waits for the next packet, and gives it with the number of the socket that got it.
    #[track_caller]
    pub fn next(&self) -> (usize, Vec<u8>) {
        let mut polled: Vec<_> = self.0.iter().map(|it| PollFd::new(it, PollFlags::IN)).collect();
        poll(&mut polled, Some(&PATIENCE.try_into().unwrap())).unwrap();
        let number = polled.iter().position(|it| !it.revents().is_empty()).expect("a packet comes");
        let mut packet = vec![0; 256];
        let (length, _) =
            rustix::net::recv(&self.0[number], &mut packet[..], RecvFlags::empty()).unwrap();
        packet.truncate(length);
        (number, packet)
    }
}

/// Sends one frame.
pub fn send(socket: &OwnedFd, packet: &[u8]) {
    assert_eq!(rustix::net::send(socket, packet, SendFlags::empty()), Ok(packet.len()));
}
