//! An `AF_PACKET` socket with a `TPACKET_V3` ring: the kernel fills blocks of packets, and hands
//! each over by a status word.
#![allow(unsafe_code, reason = "the ring is memory shared with the kernel")]

use std::io;
use std::mem::{offset_of, zeroed};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use libc::{c_int, sockaddr_ll, tpacket_block_desc, tpacket_hdr_v1, tpacket3_hdr};
use memmap2::{MmapOptions, MmapRaw};
use p3_capture::{LinkType, Packet, Time};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{AddressFamily, SocketFlags, SocketType, netdevice, socket_with, sockopt};

/// The kernel cuts a packet that does not fit a block. Offloads make up to 64 KiB by default.
const BLOCK: usize = 256 << 10;
/// However little each holds, so many outlast a reader that stalls for a second.
pub(crate) const BLOCKS: usize = 128;
/// The kernel hands over a block that is not full after this many milliseconds.
const BLOCK_WAIT: u32 = 8;
/// A VLAN tag. This much room is kept in front of each packet.
const TAG: usize = 4;
/// The two addresses that stand before a tag.
const ADDRESSES: usize = 12;

pub(crate) struct Ring {
    memory: MmapRaw,
    socket: OwnedFd,
    /// The index of the interface.
    index: c_int,
    next: usize,
}

fn checked(result: c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn set<T>(socket: &OwnedFd, option: c_int, value: T) -> io::Result<()> {
    set_at(libc::SOL_PACKET, socket, option, value)
}

fn set_at<T>(level: c_int, socket: &OwnedFd, option: c_int, value: T) -> io::Result<()> {
    // SAFETY: the pointer and the size are those of `value`, which the kernel only reads.
    checked(unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            option,
            (&raw const value).cast(),
            size_of::<T>() as u32,
        )
    })
}

fn get<const N: usize>(socket: &OwnedFd, option: c_int) -> io::Result<[u32; N]> {
    let (mut value, mut size) = ([0; N], 4 * N as u32);
    // SAFETY: the kernel writes at most `size` bytes, and any bytes are valid `u32`s.
    checked(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_PACKET,
            option,
            value.as_mut_ptr().cast(),
            &mut size,
        )
    })?;
    Ok(value)
}

/// Has the kernel leave out the packets that this host sends, before they take room in the ring or
/// count as drops. `PACKET_IGNORE_OUTGOING` would be shorter, but a fanout group does not heed it.
fn ignore_outgoing(socket: &OwnedFd) -> io::Result<()> {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};
    let step = |code: u32, k: u32, skip_if_false| sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_if_false,
        k,
    };
    let mut filter = [
        step(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, libc::PACKET_OUTGOING.into(), 1),
        // The result is how many bytes to keep.
        step(BPF_RET | BPF_K, 0, 0),
        step(BPF_RET | BPF_K, u32::MAX, 0),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    set_at(libc::SOL_SOCKET, socket, libc::SO_ATTACH_FILTER, program)
}

fn bind(socket: &OwnedFd, interface: c_int) -> io::Result<()> {
    // SAFETY: the address is plain integers, for which zero is valid.
    let mut address: sockaddr_ll = unsafe { zeroed() };
    (address.sll_family, address.sll_protocol, address.sll_ifindex) =
        (libc::AF_PACKET as u16, (libc::ETH_P_ALL as u16).to_be(), interface);
    let mut size = size_of::<sockaddr_ll>() as u32;
    // SAFETY: the pointer and the size are those of `address`, which the second call overwrites.
    unsafe {
        checked(libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size))?;
        checked(libc::getsockname(socket.as_raw_fd(), (&raw mut address).cast(), &mut size))?;
    }
    match address.sll_hatype {
        libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK => Ok(sockopt::socket_error(socket)??),
        _ => Err(io::Error::new(io::ErrorKind::Unsupported, "it is not an Ethernet interface")),
    }
}

impl Ring {
    /// Opens `count` rings that share `interface`'s packets by flow.
    pub fn open_all(interface: &str, count: usize) -> io::Result<Vec<Self>> {
        let mut group = None;
        let open = |_| {
            let socket =
                socket_with(AddressFamily::PACKET, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
            let index = netdevice::name_to_index(&socket, interface)? as c_int;
            set(&socket, libc::PACKET_VERSION, libc::tpacket_versions::TPACKET_V3 as c_int)?;
            set(&socket, libc::PACKET_RESERVE, TAG as u32)?;
            ignore_outgoing(&socket)?;
            bind(&socket, index)?;
            // The ring comes after the group, so that it never gets a packet that another has too.
            let mode = libc::PACKET_FANOUT_HASH
                | if group.is_none() { libc::PACKET_FANOUT_FLAG_UNIQUEID } else { 0 };
            set(&socket, libc::PACKET_FANOUT, mode << 16 | group.unwrap_or(0))?;
            group = Some(get::<1>(&socket, libc::PACKET_FANOUT)?[0] & 0xffff);
            let (block, blocks) = (BLOCK as u32, BLOCKS as u32);
            let request = libc::tpacket_req3 {
                tp_block_size: block,
                tp_block_nr: blocks,
                tp_frame_size: block,
                tp_frame_nr: blocks,
                tp_retire_blk_tov: BLOCK_WAIT,
                tp_sizeof_priv: 0,
                tp_feature_req_word: 0,
            };
            set(&socket, libc::PACKET_RX_RING, request)?;
            let promiscuous = libc::packet_mreq {
                mr_ifindex: index,
                mr_type: libc::PACKET_MR_PROMISC as u16,
                mr_alen: 0,
                mr_address: [0; 8],
            };
            set(&socket, libc::PACKET_ADD_MEMBERSHIP, promiscuous)?;
            Ok(Self {
                memory: MmapOptions::new().len(BLOCK * BLOCKS).map_raw(&socket)?,
                socket,
                index,
                next: 0,
            })
        };
        (0..count).map(open).collect()
    }

    /// Fails unless the ring's interface is still the one called `name`. A socket is bound to an
    /// index, and hears nothing when the name passes to another.
    pub fn check_name(&self, name: &str) -> io::Result<()> {
        let is_same = netdevice::name_to_index(&self.socket, name)? as c_int == self.index;
        is_same
            .then_some(())
            .ok_or_else(|| io::Error::other("another interface has taken its name"))
    }

    /// The packets that the kernel has dropped since this was last asked.
    pub fn drops(&self) -> u64 {
        get::<3>(&self.socket, libc::PACKET_STATISTICS).map_or(0, |[_, drops, _]| drops.into())
    }

    /// Waits for a block, or for `limit` to pass. An error means that the interface is down or gone.
    pub fn wait(&self, limit: Duration) -> io::Result<()> {
        let _ = poll(
            &mut [PollFd::new(&self.socket, PollFlags::IN)],
            Timespec::try_from(limit).ok().as_ref(),
        );
        Ok(sockopt::socket_error(&self.socket)??)
    }

    /// Shows `read` the packets of the next block and hands the block back. False if none is ready.
    pub fn next_block(&mut self, read: impl FnOnce(Packets<'_>)) -> bool {
        const HEADER: usize = offset_of!(tpacket_block_desc, hdr);
        // SAFETY: the block lies inside the mapping, and its status is an aligned word that the
        // kernel too reads and writes whole.
        let (start, status) = unsafe {
            let start = self.memory.as_mut_ptr().add(self.next * BLOCK);
            (
                start,
                AtomicU32::from_ptr(
                    start.add(HEADER + offset_of!(tpacket_hdr_v1, block_status)).cast(),
                ),
            )
        };
        if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return false;
        }
        // What follows the status word is ours until we hand the block back.
        const OURS: usize = HEADER + offset_of!(tpacket_hdr_v1, num_pkts);
        // SAFETY: the kernel has handed the block over, and the borrow ends before it gets it back.
        let block = unsafe { std::slice::from_raw_parts_mut(start.add(OURS), BLOCK - OURS) };
        let (left, first) = (
            number(block, 0, 4),
            number(block, HEADER + offset_of!(tpacket_hdr_v1, offset_to_first_pkt) - OURS, 4),
        );
        read(Packets { rest: block.get_mut(first.wrapping_sub(OURS)..).unwrap_or_default(), left });
        status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = (self.next + 1) % BLOCKS;
        true
    }
}

/// A field of 1, 2 or 4 bytes in the machine's own order; 0 if it lies outside.
#[inline]
fn number(bytes: &[u8], at: usize, size: usize) -> usize {
    match bytes.get(at..at + size) {
        Some(&[a]) => a.into(),
        Some(&[a, b]) => u16::from_ne_bytes([a, b]).into(),
        Some(&[a, b, c, d]) => u32::from_ne_bytes([a, b, c, d]) as usize,
        _ => 0,
    }
}

/// The received packets of one block, as they were on the wire.
pub(crate) struct Packets<'a> {
    rest: &'a mut [u8],
    left: usize,
}

impl<'a> Iterator for Packets<'a> {
    type Item = Packet<'a>;

    fn next(&mut self) -> Option<Packet<'a>> {
        self.left = self.left.checked_sub(1)?;
        let size = if self.left == 0 {
            self.rest.len()
        } else {
            number(self.rest, offset_of!(tpacket3_hdr, tp_next_offset), 4)
        };
        let frame = self.rest.split_off_mut(..size)?;
        let (start, status) = (
            number(frame, offset_of!(tpacket3_hdr, tp_mac), 2),
            number(frame, offset_of!(tpacket3_hdr, tp_status), 4) as u32,
        );
        let end = start + number(frame, offset_of!(tpacket3_hdr, tp_snaplen), 4);
        let [seconds, nanoseconds, length] = [
            offset_of!(tpacket3_hdr, tp_sec),
            offset_of!(tpacket3_hdr, tp_nsec),
            offset_of!(tpacket3_hdr, tp_len),
        ]
        .map(|at| number(frame, at, 4));
        let arrived = |data, length: usize| {
            let mut packet = Packet::new(LinkType::ETHERNET, data);
            let time = seconds as u64 * 1_000_000_000 + nanoseconds as u64;
            (packet.time, packet.length) = (Some(Time::from_nanoseconds(time)), length as u32);
            packet
        };
        if status & libc::TP_STATUS_VLAN_VALID == 0 || end < start + ADDRESSES {
            return Some(arrived(frame.get(start..end)?, length));
        }
        // Linux took the outer tag off. It goes back in, with the addresses moved to make room.
        let kind = match status & libc::TP_STATUS_VLAN_TPID_VALID {
            0 => 0x8100,
            _ => number(frame, offset_of!(tpacket3_hdr, hv1.tp_vlan_tpid), 2),
        };
        let tag = (kind << 16
            | number(frame, offset_of!(tpacket3_hdr, hv1.tp_vlan_tci), 4) & 0xffff)
            as u32;
        let packet = frame.get_mut(start.checked_sub(TAG)?..end)?;
        packet.copy_within(TAG..TAG + ADDRESSES, 0);
        packet[ADDRESSES..ADDRESSES + TAG].copy_from_slice(&tag.to_be_bytes());
        Some(arrived(packet, length + TAG))
    }
}
