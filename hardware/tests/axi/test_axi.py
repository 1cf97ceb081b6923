"""Drives the compact core with cocotbext-axi's masters, sources and sinks, under Icarus Verilog.

It reads the configuration file `program` and the hex lines of `packets` from the working directory, and
writes each result's words to `results`.
"""

import itertools
import random
import struct
from pathlib import Path

import cocotb
from cocotb.clock import Clock
from cocotb.runner import check_results_file, get_runner
from cocotb.triggers import ClockCycles
from cocotbext.axi import (
    AxiLiteBus,
    AxiLiteMaster,
    AxiResp,
    AxiStreamBus,
    AxiStreamFrame,
    AxiStreamSink,
    AxiStreamSource,
)

ID, MARK, BANKS, SELECT, ROW = 0x000, 0x008, 0x00C, 0x010, 0x400
STEPS, BRANCHES, COUNTERS = range(3)
ROW_BYTES = 1024


def tables():
    sections = Path("program").read_text().split("\n\n")[1:]
    for table, section in zip([STEPS, BRANCHES], sections, strict=True):
        words = [int(word, 16) for word in section.split()[1:]]
        yield table, struct.pack(f"<{len(words)}I", *words)


def pauses(seed):
    chance = random.Random(seed)
    return (chance.random() < 0.3 for _ in itertools.count())


@cocotb.test(timeout_time=10, timeout_unit="ms")
async def loads_and_parses(core):
    cocotb.start_soon(Clock(core.aclk, 10, "ns").start())
    wiring = (core.aclk, core.aresetn, False)
    control = AxiLiteMaster(AxiLiteBus.from_prefix(core, "s_axil"), *wiring)
    source = AxiStreamSource(AxiStreamBus.from_prefix(core, "s_axis"), *wiring)
    results = AxiStreamSink(AxiStreamBus.from_prefix(core, "m_axis"), *wiring)
    passed_on = AxiStreamSink(AxiStreamBus.from_prefix(core, "m_packet"), *wiring)
    for seed, stream in enumerate([source, results, passed_on]):
        stream.set_pause_generator(pauses(seed))
    core.aresetn.value = 0
    await ClockCycles(core.aclk, 2)
    core.aresetn.value = 1

    assert await control.read_dword(ID) == int.from_bytes(b"P3CC", "big")
    await control.write_dword(MARK, 1)
    for table, data in tables():
        for row, start in enumerate(range(0, len(data), ROW_BYTES)):
            words = data[start : start + ROW_BYTES]
            await control.write_dword(SELECT, table << 16 | row)
            assert (await control.write(ROW, words)).resp == AxiResp.OKAY
            assert (await control.read(ROW, 64)).data[: len(words)] == words[:64]
    await control.write_dword(BANKS, 0b10)
    assert (await control.write(ROW, bytes(4))).resp == AxiResp.SLVERR

    packets = [bytes.fromhex(line) for line in Path("packets").read_text().split()]
    for serial, packet in enumerate(packets):
        await source.send(AxiStreamFrame(packet, tid=serial, tuser=0))
    lines = []
    for serial, packet in enumerate(packets):
        result, again = await results.recv(compact=False), await passed_on.recv()
        assert (bytes(again.tdata), again.tid) == (packet, serial)
        assert set(result.tid) == {serial}
        assert (result.tuser[0], result.tuser[-1]) == (1, 0)
        words = struct.iter_unpack("<I", result.tdata)
        lines.append(" ".join(f"{word:x}" for (word,) in words) + "\n")
    Path("results").write_text("".join(lines))

    await control.write_dword(SELECT, COUNTERS << 16)
    assert await control.read_dword(ROW) > len(packets) / 2


if __name__ == "__main__":
    rtl = Path(__file__).parents[2] / "rtl"
    runner = get_runner("icarus")
    runner.build(
        verilog_sources=[
            rtl / "p3_banks.v",
            rtl / "p3_control.v",
            *rtl.glob("compact/*.v"),
        ],
        hdl_toplevel="p3_compact",
        parameters={"ENGINES": 2},
        build_args=["-g2005"],
        timescale=("1ns", "1ps"),
    )
    check_results_file(runner.test("test_axi", "p3_compact", test_dir="."))
