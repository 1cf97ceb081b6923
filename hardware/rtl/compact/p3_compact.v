// The compact parser core. docs/hardware.md describes its ports, registers and words.
//
//              ┌──────────────────── pass-on queue ────────────────────┐──▶ m_packet
//   s_axis ──▶ ingress ──▶ engine ◀── program ──▶ engine ──▶ egress ─────▶ m_axis
//                 ▲          …           ▲          …          │ └─▶ counters
//                 └─────── probe ◀─── control ◀── s_axil       └─▶ probe
`default_nettype none

module p3_compact #(
    parameter ENGINES       = 4,
    parameter STEPS         = 1024,
    parameter BRANCHES      = 512,
    parameter SCRATCH_WORDS = 32,
    parameter TAGS          = 512,
    parameter WINDOW        = 256,
    parameter RESULT_BEATS  = 32,
    parameter PASS_ON_BEATS = 512,
    parameter ID_BITS       = 8
) (
    input wire aclk,
    input wire aresetn,

    input  wire               s_axis_tvalid,
    output wire               s_axis_tready,
    input  wire [      127:0] s_axis_tdata,
    input  wire [       15:0] s_axis_tkeep,
    input  wire               s_axis_tlast,
    input  wire [ID_BITS-1:0] s_axis_tid,
    input  wire [      127:0] s_axis_tuser,

    output wire               m_axis_tvalid,
    input  wire               m_axis_tready,
    output wire [      127:0] m_axis_tdata,
    output wire               m_axis_tlast,
    output wire [ID_BITS-1:0] m_axis_tid,
    output wire               m_axis_tuser,

    output wire               m_packet_tvalid,
    input  wire               m_packet_tready,
    output wire [      127:0] m_packet_tdata,
    output wire [       15:0] m_packet_tkeep,
    output wire               m_packet_tlast,
    output wire [ID_BITS-1:0] m_packet_tid,

    input  wire        s_axil_awvalid,
    output wire        s_axil_awready,
    input  wire [11:0] s_axil_awaddr,
    input  wire        s_axil_wvalid,
    output wire        s_axil_wready,
    input  wire [31:0] s_axil_wdata,
    input  wire [ 3:0] s_axil_wstrb,
    output wire        s_axil_bvalid,
    input  wire        s_axil_bready,
    output wire [ 1:0] s_axil_bresp,
    input  wire        s_axil_arvalid,
    output wire        s_axil_arready,
    input  wire [11:0] s_axil_araddr,
    output wire        s_axil_rvalid,
    input  wire        s_axil_rready,
    output wire [31:0] s_axil_rdata,
    output wire [ 1:0] s_axil_rresp
);
    function automatic is_power_of_two(input integer value, input integer least, input integer most);
        is_power_of_two = value >= least && value <= most && (value & (value - 1)) == 0;
    endfunction

    generate
        if (ENGINES < 1 || ENGINES > 8 || !is_power_of_two(STEPS, 64, 8192)
            || !is_power_of_two(BRANCHES, 32, 4096) || !is_power_of_two(SCRATCH_WORDS, 2, 256)
            || !is_power_of_two(TAGS, 256, 4096) || !is_power_of_two(WINDOW, 64, 512)
            || !is_power_of_two(RESULT_BEATS, 8, 64)
            || PASS_ON_BEATS != 0 && !is_power_of_two(PASS_ON_BEATS, 64, 8192)) begin : refused
            a_parameter_of_p3_compact_is_out_of_range stop ();
        end
    endgenerate

    // An engine holds 16 packets: one for each stage of its ring, and two that are on their way in or out.
    localparam BUFFER_BITS = 4;
    localparam COPIES = (ENGINES + 1) / 2;
    localparam STEP_BITS = $clog2(STEPS), BRANCH_BITS = $clog2(BRANCHES), TAG_BITS = $clog2(TAGS);
    localparam BEAT_BITS = $clog2(RESULT_BEATS);

    wire clk = aclk, reset = !aresetn;
`ifdef FORMAL
    // A proof starts with a reset, and with every register unknown.
    reg was_reset = 1'b0;
    always @(posedge clk) was_reset <= 1'b1;
    always @* assume (was_reset || reset);
`endif

    // The registers, and the bus to the tables.

    localparam [3:0] STEP_TABLE = 0, BRANCH_TABLE = 1, COUNTER_TABLE = 2, PROBE_TABLE = 3;

    wire bus_access, bus_write;
    wire [7:0] bus_copy;
    wire [3:0] bus_table;
    wire [16:0] bus_at;
    wire [31:0] bus_data, probe_summary;
    reg bus_done;
    reg [31:0] bus_read, geometry;
    wire switch_now, running, active, probe_packet, probe_inputs, probe_send, probe_busy;
    reg [1:0] writable;

    always @*
        case (bus_at[3:0])
            0: geometry = ENGINES;
            1: geometry = STEPS;
            2: geometry = BRANCHES;
            3: geometry = SCRATCH_WORDS;
            4: geometry = TAGS;
            5: geometry = WINDOW;
            6: geometry = RESULT_BEATS;
            7: geometry = PASS_ON_BEATS;
            default: geometry = 0;
        endcase

    p3_control #(.CORE_ID("P3CC")) control (
        .clk(clk), .reset(reset), .geometry(geometry),
        .awvalid(s_axil_awvalid), .awready(s_axil_awready), .awaddr(s_axil_awaddr),
        .wvalid(s_axil_wvalid), .wready(s_axil_wready), .wdata(s_axil_wdata), .wstrb(s_axil_wstrb),
        .bvalid(s_axil_bvalid), .bready(s_axil_bready), .bresp(s_axil_bresp),
        .arvalid(s_axil_arvalid), .arready(s_axil_arready), .araddr(s_axil_araddr),
        .rvalid(s_axil_rvalid), .rready(s_axil_rready), .rdata(s_axil_rdata), .rresp(s_axil_rresp),
        .switch_now(switch_now), .running(running), .active(active), .writable(writable),
        .probe_packet(probe_packet), .probe_inputs(probe_inputs), .probe_send(probe_send),
        .probe_busy(probe_busy), .probe_summary(probe_summary),
        .bus_access(bus_access), .bus_write(bus_write), .bus_stage(bus_copy), .bus_table(bus_table),
        .bus_at(bus_at), .bus_data(bus_data), .bus_done(bus_done), .bus_read(bus_read)
    );

    // The parts on the bus are the copies of the program, the counters and the probe. One that is not
    // selected reads as 0, and an access that selects none is done at once.
    localparam COUNTERS = COPIES, PROBE = COPIES + 1, PARTS = COPIES + 2;
    reg [PARTS-1:0] is_named, is_selected;
    wire [PARTS-1:0] is_done;
    wire [32*PARTS-1:0] reads;
    reg [31:0] any_read;
    integer p;
    always @* begin
        for (p = 0; p < COPIES; p = p + 1)
            is_named[p] = (bus_table == STEP_TABLE || bus_table == BRANCH_TABLE) && bus_copy == p[7:0];
        {is_named[COUNTERS], is_named[PROBE]} = {bus_table == COUNTER_TABLE, bus_table == PROBE_TABLE};
        any_read = 32'd0;
        for (p = 0; p < PARTS; p = p + 1) any_read = any_read | reads[32*p+:32];
    end
    always @(posedge clk) begin
        is_selected <= bus_access && !bus_done && !reset ? is_named : {PARTS{1'b0}};
        bus_done <= bus_access && !bus_done && (|(is_done & is_selected) || is_named == 0);
        bus_read <= any_read;
    end

    // Packets in.

    wire can_pass_on, probe_valid, probe_ready, probe_last;
    wire [127:0] probe_data, probe_user, load_data;
    wire [15:0] probe_keep;
    wire [ENGINES-1:0] load, submit, result_is_ready, result_is_taken;
    wire [BUFFER_BITS-1:0] load_buffer;
    wire [$clog2(WINDOW)-4:0] load_row;
    wire [9:0] length;
    wire [ID_BITS-1:0] submit_id;
    wire names_header, submit_is_probe;

    p3_compact_ingress #(.ENGINES(ENGINES), .BUFFER_BITS(BUFFER_BITS), .WINDOW(WINDOW), .ID_BITS(ID_BITS)) ingress (
        .clk(clk), .reset(reset), .can_pass_on(can_pass_on), .buffer_is_freed(|result_is_taken),
        .stream_valid(s_axis_tvalid), .stream_ready(s_axis_tready), .stream_data(s_axis_tdata),
        .stream_keep(s_axis_tkeep), .stream_last(s_axis_tlast), .stream_user(s_axis_tuser), .stream_id(s_axis_tid),
        .probe_valid(probe_valid), .probe_ready(probe_ready), .probe_data(probe_data),
        .probe_keep(probe_keep), .probe_last(probe_last), .probe_user(probe_user),
        .load(load), .load_buffer(load_buffer), .load_row(load_row), .load_data(load_data),
        .submit(submit), .length(length), .names_header(names_header), .id(submit_id), .is_probe(submit_is_probe)
    );

    generate
        if (PASS_ON_BEATS == 0) begin : dropped
            assign {can_pass_on, m_packet_tvalid, m_packet_tlast} = 3'b100;
            assign {m_packet_tid, m_packet_tkeep, m_packet_tdata} = {ID_BITS + 144{1'b0}};
            wire unused = m_packet_tready;
        end else begin : passed_on
            reg is_beat;
            reg [ID_BITS+144:0] beat;
            always @(posedge clk) begin
                is_beat <= s_axis_tvalid && s_axis_tready && !reset;
                beat <= {s_axis_tid, s_axis_tlast, s_axis_tkeep, s_axis_tdata};
            end
            p3_fifo #(.WIDTH(ID_BITS + 145), .AT_BITS($clog2(PASS_ON_BEATS)), .SLACK(2)) queue (
                .clk(clk), .reset(reset), .push(is_beat), .in(beat), .has_room(can_pass_on),
                .valid(m_packet_tvalid), .pop(m_packet_tready),
                .out({m_packet_tid, m_packet_tlast, m_packet_tkeep, m_packet_tdata})
            );
        end
    endgenerate

    // The engines, two to a copy of the program.

    wire [2*COPIES*(STEP_BITS+1)-1:0] step_at;
    wire [2*COPIES*(BRANCH_BITS+1)-1:0] branch_at;
    wire [2*COPIES*128-1:0] steps;
    wire [2*COPIES*192-1:0] branches;
    wire [COPIES-1:0] turn_is_taken;
    wire [ENGINES-1:0] uses_bank_0, uses_bank_1, holds_bank_0, holds_bank_1;
    wire [ENGINES*BEAT_BITS-1:0] last_beats;
    wire [BEAT_BITS-1:0] result_beat;
    wire [ENGINES*129-1:0] results;

    genvar n;
    generate
        for (n = 0; n < COPIES; n = n + 1) begin : copy
            p3_compact_program #(.STEP_BITS(STEP_BITS), .BRANCH_BITS(BRANCH_BITS)) memory (
                .clk(clk), .turn_is_taken(turn_is_taken[n]), .banks_in_use({|uses_bank_1, |uses_bank_0}),
                .step_at(step_at[2*n*(STEP_BITS+1)+:2*(STEP_BITS+1)]), .steps(steps[256*n+:256]),
                .branch_at(branch_at[2*n*(BRANCH_BITS+1)+:2*(BRANCH_BITS+1)]), .branches(branches[384*n+:384]),
                .bus_access(is_selected[n]), .bus_write(bus_write), .bus_branches(bus_table[0]),
                .bus_at(bus_at), .bus_data(bus_data), .bus_done(is_done[n]), .bus_read(reads[32*n+:32])
            );
        end

        for (n = 0; n < ENGINES; n = n + 1) begin : each
            p3_compact_engine #(
                .BUFFER_BITS(BUFFER_BITS), .STEP_BITS(STEP_BITS), .BRANCH_BITS(BRANCH_BITS),
                .SCRATCH_BITS($clog2(SCRATCH_WORDS)), .BEAT_BITS(BEAT_BITS), .WINDOW(WINDOW)
            ) engine (
                .clk(clk), .reset(reset),
                .load(load[n]), .load_buffer(load_buffer), .load_row(load_row), .load_data(load_data),
                .submit(submit[n]), .submit_length(length), .submit_names_header(names_header),
                .submit_has_tables(running), .submit_bank(active),
                .step_at_0(step_at[n*(STEP_BITS+1)+:STEP_BITS+1]), .step_2(steps[128*n+:128]),
                .branch_at_7(branch_at[n*(BRANCH_BITS+1)+:BRANCH_BITS+1]), .branch_9(branches[192*n+:192]),
                .turn_is_taken_0(n % 2 == 0 && turn_is_taken[n/2]), .banks_in_use({uses_bank_1[n], uses_bank_0[n]}),
                .banks_held({holds_bank_1[n], holds_bank_0[n]}),
                .result_is_ready(result_is_ready[n]), .result_last_beat(last_beats[BEAT_BITS*n+:BEAT_BITS]),
                .result_beat(result_beat), .result(results[129*n+:129]), .result_is_taken(result_is_taken[n])
            );
        end

        if (ENGINES % 2 == 1) begin : spare_port
            assign step_at[ENGINES*(STEP_BITS+1)+:STEP_BITS+1] = {STEP_BITS + 1{1'b0}};
            assign branch_at[ENGINES*(BRANCH_BITS+1)+:BRANCH_BITS+1] = {BRANCH_BITS + 1{1'b0}};
            wire unused = &{steps[128*ENGINES+:128], branches[192*ENGINES+:192]};
        end
    endgenerate

    // Results out.

    wire counts, result_bank, leaves_bank, has_result, is_probes, probe_takes;
    wire [11:0] tag;
    assign m_axis_tvalid = has_result && !is_probes;

    p3_compact_egress #(.ENGINES(ENGINES), .BUFFER_BITS(BUFFER_BITS), .BEAT_BITS(BEAT_BITS), .ID_BITS(ID_BITS)) egress (
        .clk(clk), .reset(reset), .submit(|submit), .submit_id(submit_id), .submit_is_probe(submit_is_probe),
        .submit_has_tables(running), .submit_bank(active),
        .is_ready(result_is_ready), .last_beats(last_beats), .beat_1(result_beat), .results_3(results),
        .is_taken_1(result_is_taken), .counts_4(counts), .tag_4(tag), .bank_4(result_bank), .leaves_bank_4(leaves_bank),
        .valid(has_result), .pop(is_probes ? probe_takes : m_axis_tready), .data(m_axis_tdata),
        .starts_record(m_axis_tuser), .last(m_axis_tlast), .id(m_axis_tid), .is_probe(is_probes)
    );

    p3_compact_counters #(.TAG_BITS(TAG_BITS)) counters (
        .clk(clk), .counts(counts && !reset), .bank(result_bank), .tag(tag[TAG_BITS-1:0]),
        .bus_access(is_selected[COUNTERS]), .bus_at(bus_at), .bus_done(is_done[COUNTERS]),
        .bus_read(reads[32*COUNTERS+:32])
    );

    p3_compact_probe probe (
        .clk(clk), .reset(reset), .write_packet(probe_packet), .write_user(probe_inputs), .send(probe_send),
        .busy(probe_busy), .summary(probe_summary),
        .packet_valid(probe_valid), .packet_ready(probe_ready), .packet_data(probe_data),
        .packet_keep(probe_keep), .packet_last(probe_last), .packet_user(probe_user),
        .result_valid(has_result && is_probes), .result_ready(probe_takes), .result_data(m_axis_tdata),
        .result_last(m_axis_tlast),
        .bus_access(is_selected[PROBE]), .bus_word(bus_at[7:0]), .bus_data(bus_data), .bus_done(is_done[PROBE]),
        .bus_read(reads[32*PROBE+:32])
    );

    // A bank is written only when its last result has been counted. The engines have their own say as well,
    // so that the program's safety rests on no count. The first header that p3_banks keeps is not used.
    wire [1:0] is_drained;
    always @(posedge clk) writable <= is_drained & ~{|holds_bank_1, |holds_bank_0};

    wire [6:0] unused_start;
    wire [31:0] unused_read;
    p3_banks #(.IN_FLIGHT((ENGINES << BUFFER_BITS) + 4)) banks (
        .clk(clk), .reset(reset), .switch_now(switch_now), .running(running), .active(active),
        .writable(is_drained), .entering(|submit && running), .leaving(leaves_bank), .left_bank(result_bank),
        .start(unused_start), .bus_select(1'b0), .bus_write(1'b0), .bus_bank(1'b0), .bus_data(bus_data[6:0]),
        .bus_read(unused_read)
    );

    wire unused = &tag;
endmodule

`default_nettype wire
