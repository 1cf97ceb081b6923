//! A veth pair in a network namespace of the caller's own. This needs root and iproute2.
#![allow(unsafe_code, reason = "namespaces and packet sockets have no safe interface")]

use std::fs;
use std::os::fd::{AsRawFd, OwnedFd};
use std::process::Command;

use rustix::net::{AddressFamily, SendFlags, SocketType};

use crate::process::Ran;

/// Moves this thread, and the processes that it starts, to a new namespace with no other traffic.
pub fn isolate() {
    // SAFETY: only the network is unshared, so file descriptors stay as they are.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0);
    let _ = fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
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
    assert_eq!(
        // SAFETY: the pointer and the size are those of one integer.
        unsafe {
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_QDISC_BYPASS,
                std::ptr::from_ref(&1).cast(),
                4,
            )
        },
        0
    );
    socket
}

/// A socket that sends out of `interface`.
pub fn sending_from(interface: &str) -> OwnedFd {
    let socket = rustix::net::socket(AddressFamily::PACKET, SocketType::RAW, None).unwrap();
    // SAFETY: zero is valid for the address's integers, and its pointer and size agree.
    unsafe {
        let mut address: libc::sockaddr_ll = std::mem::zeroed();
        (address.sll_family, address.sll_ifindex) = (
            libc::AF_PACKET as u16,
            rustix::net::netdevice::name_to_index(&socket, interface).unwrap() as i32,
        );
        assert_eq!(
            libc::bind(
                socket.as_raw_fd(),
                (&raw const address).cast(),
                size_of_val(&address) as u32
            ),
            0
        );
    }
    socket
}

/// Sends one frame.
pub fn send(socket: &OwnedFd, packet: &[u8]) {
    assert_eq!(rustix::net::send(socket, packet, SendFlags::empty()), Ok(packet.len()));
}
