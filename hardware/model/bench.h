// A test bench around the Verilated core: an AXI4-Lite master, a packet source and a result sink.
// The clock runs only inside these calls, so the same calls always give the same clocks.

#pragma once

#include <cstdint>
#include <cstring>
#include <deque>
#include <stdexcept>
#include <vector>

#include "Vcore.h"
#include "verilated.h"

using Words = std::vector<uint32_t>;

struct Packet {
    std::vector<uint8_t> user, bytes;
};

class Bench {
public:
    // The words in every result, or 0 if they vary.
#ifdef COMPACT
    static constexpr uint32_t RESULT_WORDS = 0;
#else
    static constexpr uint32_t RESULT_WORDS = sizeof(Vcore::m_axis_tdata) / 4;
#endif

    // Percentages of clocks in which the source and the master pause, and the sink is not ready.
    uint32_t pauses = 0, stalls = 0;
    // Whether a packet that has been sent goes to the back of the queue.
    bool repeats = false;
    // If above 0, that many row writes from now `flip_mask` is XORed into the data.
    uint32_t flip_after = 0, flip_mask = 0;
    // The writes to rows, those to the bank switch, and those answered with an error.
    uint32_t row_writes = 0, switches = 0, errors = 0;
    std::deque<Packet> queue;
    // For each result: its `tid`, the clocks of its packet's last beat and of its own last, and its words.
    // The compact core has the packet's first beat instead, and the number of words before them.
    Words results;

    explicit Bench(VerilatedContext* context) : core(context) {
        reset();
#ifdef COMPACT
        passes_on = read(0x05c) != 0;
#endif
    }

    // What was on its way through the core is lost.
    void reset() {
        core.s_axis_tvalid = core.s_axil_awvalid = core.s_axil_wvalid = core.s_axil_arvalid = 0;
        core.s_axil_bready = core.s_axil_rready = 0;
        core.s_axil_wstrb = 0xf;
        core.aresetn = core.aclk = 0;
        core.eval();
        edge();
        core.aresetn = 1;
        entered.clear();
        sent = 0;
        result_port = {}, packet_port = {};
        result.clear(), to_pass_on.clear();
    }

    uint32_t read(uint32_t address) {
        core.s_axil_araddr = address & 0xfff;
        core.s_axil_arvalid = 1;
        until(core.s_axil_arready);
        tick();
        core.s_axil_arvalid = 0;
        core.s_axil_araddr = noise() & 0xfff;
        return reply(core.s_axil_rvalid, core.s_axil_rready, core.s_axil_rdata);
    }

    void write(uint32_t address, uint32_t word) {
        const bool to_row = (address & 0xc00) == 0x400;
        row_writes += to_row;
        switches += address == 0x00c;
        if (to_row && flip_after > 0 && --flip_after == 0) word ^= flip_mask;
        // The address and the data need not come together.
        while (!core.s_axil_awvalid || !core.s_axil_wvalid) {
            if (!chance(pauses)) core.s_axil_awvalid = 1, core.s_axil_awaddr = address & 0xfff;
            if (!chance(pauses)) core.s_axil_wvalid = 1, core.s_axil_wdata = word;
            if (!core.s_axil_awvalid || !core.s_axil_wvalid) tick();
        }
        until(core.s_axil_awready);
        if (!core.s_axil_wready) throw std::logic_error("the core took an address without its data");
        tick();
        core.s_axil_awvalid = core.s_axil_wvalid = 0;
        core.s_axil_awaddr = noise() & 0xfff;
        core.s_axil_wdata = noise();
        errors += reply(core.s_axil_bvalid, core.s_axil_bready, core.s_axil_bresp) != 0;
    }

    // Runs until every packet has its result, or nothing has come out for a long time.
    void drain() {
        for (uint32_t quiet = 0; (!queue.empty() || !entered.empty() || !to_pass_on.empty()) && quiet < PATIENCE; ++quiet) {
            const size_t before = results.size();
            tick();
            if (results.size() > before) quiet = 0;
        }
        if (entered.empty() && !to_pass_on.empty()) throw std::logic_error("the core kept a packet");
    }

private:
    static constexpr uint32_t PATIENCE = 100000;
    static constexpr size_t BEAT = sizeof(Vcore::s_axis_tdata);

    Vcore core;
    uint64_t random = 0x9e3779b97f4a7c15;
    uint32_t clock = 0, next_id = 0;
    // The clock of the last beat of each packet that is in the core.
    std::deque<uint32_t> entered;
    // The bytes of the first packet in the queue that the core has taken.
    size_t sent = 0;
    // The beats so far of the next result.
    Words result;
    // The beats that the core has taken, and must pass on.
    std::deque<Words> to_pass_on;
    bool passes_on = false;

    // A stream from the core. It holds the core to the rules of AXI4-Stream.
    struct Sink {
        Words on_offer;

        // Whether `beat` is taken in this clock.
        bool takes(bool valid, bool ready, const Words& beat) {
            if (!on_offer.empty() && !valid) throw std::logic_error("the core withdrew a beat");
            if (!on_offer.empty() && beat != on_offer) throw std::logic_error("the core changed a beat");
            on_offer = valid && !ready ? beat : Words();
            return valid && ready;
        }
    } result_port, packet_port;

    // The words of `data`, and then `others`.
    template <class Port>
    static Words beat_of(const Port& data, std::initializer_list<uint32_t> others) {
        Words words(sizeof data / 4);
        std::memcpy(words.data(), &data, sizeof data);
        words.insert(words.end(), others);
        return words;
    }

    uint32_t noise() {
        random ^= random << 13, random ^= random >> 7, random ^= random << 17;
        return random >> 32;
    }

    bool chance(uint32_t percent) { return noise() % 100 < percent; }

    template <class Port>
    static void put(Port& port, const std::vector<uint8_t>& bytes) {
        auto* to = reinterpret_cast<uint8_t*>(&port);
        for (size_t at = 0; at < sizeof port; ++at) to[at] = at < bytes.size() ? bytes[at] : 0;
    }

    // Lanes that `tkeep` leaves out, and `tuser` after the first beat, carry noise.
    void offer_beat() {
        const Packet& packet = queue.front();
        std::vector<uint8_t> data(BEAT), keep((BEAT + 7) / 8), user = packet.user;
        for (size_t lane = 0; lane < BEAT; ++lane) {
            const bool kept = sent + lane < packet.bytes.size();
            data[lane] = kept ? packet.bytes[sent + lane] : noise();
            keep[lane / 8] |= kept << lane % 8;
        }
        if (sent > 0) user.assign(8, noise());
        put(core.s_axis_tdata, data);
        put(core.s_axis_tkeep, keep);
        put(core.s_axis_tuser, user);
        core.s_axis_tlast = sent + BEAT >= packet.bytes.size();
        core.s_axis_tid = next_id;
        core.s_axis_tvalid = 1;
    }

    void beat_taken() {
        core.s_axis_tvalid = 0;
#ifdef COMPACT
        if (passes_on) to_pass_on.push_back(beat_of(core.s_axis_tdata, {core.s_axis_tkeep, core.s_axis_tlast, core.s_axis_tid}));
        if (sent == 0) entered.push_back(clock);
#else
        if (core.s_axis_tlast) entered.push_back(clock);
#endif
        sent += BEAT;
        if (!core.s_axis_tlast) return;
        if (repeats) queue.push_back(queue.front());
        queue.pop_front();
        sent = 0;
        ++next_id;
    }

    void watch_results() {
#ifdef COMPACT
        const uint32_t is_last = core.m_axis_tlast;
#else
        const uint32_t is_last = 1;
#endif
        const Words beat = core.m_axis_tvalid ? beat_of(core.m_axis_tdata, {core.m_axis_tid, is_last}) : Words();
        if (!result_port.takes(core.m_axis_tvalid, core.m_axis_tready, beat)) return;
        if (entered.empty()) throw std::logic_error("the core gave a result for no packet");
        result.insert(result.end(), beat.begin(), beat.end() - 2);
        if (!is_last) return;
        results.insert(results.end(), {core.m_axis_tid, entered.front(), clock});
        if (RESULT_WORDS == 0) results.push_back(result.size());
        results.insert(results.end(), result.begin(), result.end());
        entered.pop_front();
        result.clear();
    }

    void watch_packets() {
#ifdef COMPACT
        core.m_packet_tready = !chance(stalls);
        const Words beat = !core.m_packet_tvalid ? Words()
            : beat_of(core.m_packet_tdata, {core.m_packet_tkeep, core.m_packet_tlast, core.m_packet_tid});
        if (!packet_port.takes(core.m_packet_tvalid, core.m_packet_tready, beat)) return;
        if (to_pass_on.empty() || beat != to_pass_on.front()) throw std::logic_error("the core spoiled a packet");
        to_pass_on.pop_front();
#endif
    }

    void edge() {
        core.aclk = 1;
        core.eval();
        core.aclk = 0;
        core.eval();
    }

    // No output of the core depends on an input in the same clock, so all can be read beforehand.
    void tick() {
        if (!core.s_axis_tvalid && !queue.empty() && !chance(pauses)) offer_beat();
        core.m_axis_tready = !chance(stalls);
        watch_results();
        watch_packets();
        const bool taken = core.s_axis_tvalid && core.s_axis_tready;
        edge();
        if (taken) beat_taken();
        ++clock;
    }

    void until(const CData& signal) {
        for (uint32_t waited = 0; !signal; ++waited) {
            if (waited == PATIENCE) throw std::logic_error("the control port does not answer");
            tick();
        }
    }

    // Takes a reply on the control port, which must stand until then.
    template <class Value>
    uint32_t reply(const CData& valid, CData& ready, const Value& value) {
        until(valid);
        const Value first = value;
        while (chance(pauses)) tick();
        if (!valid || value != first) throw std::logic_error("the core changed a reply");
        ready = 1;
        tick();
        ready = 0;
        return first;
    }
};
