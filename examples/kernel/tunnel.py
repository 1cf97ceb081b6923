"""Sends 1,000 TCP flows through one GTP-U tunnel, and shows how four sockets share them.

The packets leave by the interface `far` and are read on `near`, by hash as Suricata and Zeek
read them. Ten of the flows are Telnet.
"""

import select
import socket
import struct

EVERY_TYPE = 0x0003
SOL_PACKET = 263
PACKET_FANOUT = 18
SO_RCVBUFFORCE = 33


def ipv4(source: str, destination: str, protocol: int, payload: bytes) -> bytes:
    header = struct.pack("!BBHIBBH", 0x45, 0, 20 + len(payload), 0, 64, protocol, 0)
    return header + socket.inet_aton(source) + socket.inet_aton(destination) + payload


def frame(flow: int) -> bytes:
    port = 23 if flow < 10 else 443
    tcp = struct.pack("!HHIIHHHH", 40000 + flow, port, 0, 0, 0x5002, 0, 0, 0)
    inner = ipv4(f"10.0.0.{flow % 250}", "203.0.113.1", socket.IPPROTO_TCP, tcp)
    gtpu = struct.pack("!BBHI", 0x30, 0xFF, len(inner), 7) + inner
    udp = struct.pack("!HHHH", 2152, 2152, 8 + len(gtpu), 0) + gtpu
    outer = ipv4("192.0.2.1", "192.0.2.2", socket.IPPROTO_UDP, udp)
    return bytes.fromhex("020000000002 020000000001 0800") + outer


def reader() -> socket.socket:
    member = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    member.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 22)
    member.bind(("near", EVERY_TYPE))
    # Group 1, in the mode PACKET_FANOUT_HASH, which is 0.
    member.setsockopt(SOL_PACKET, PACKET_FANOUT, 1)
    return member


def main() -> None:
    counts = {reader(): 0 for _ in range(4)}
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
        sender.bind(("far", 0))
        for flow in range(1000):
            sender.send(frame(flow))
    while ready := select.select(list(counts), [], [], 0.5)[0]:
        for member in ready:
            counts[member] += member.recv(2048).startswith(frame(0)[:14])
    shares = sorted(counts.values(), reverse=True)
    print(f"{sum(shares)} packets on {sum(map(bool, shares))} of 4 sockets: {shares}")


if __name__ == "__main__":
    main()
