// A P3 packet parser: a pipeline of layer stages that run whatever tables are loaded into them.
// This is the top module. docs/pipelined-core.md describes its ports, registers and words.

`default_nettype none

module p3_core #(
    parameter STAGES             = 10,   // layers; 1 to 64
    parameter HEADS              = 8,    // headers that a layer takes; 2 to 127
    parameter ROWS               = 32,   // in a branch table, and in a command table; 2 to 127
    parameter KEY_BYTES          = 24,   // in a cell's key; 4 to 64, by fours
    parameter KEY_REGISTER_BYTES = 2,    // of them from the previous layer; 0 to KEY_BYTES
    parameter MOVES              = 4,    // `mov` commands in an entry; 1 to 32
    parameter COMPARES           = 2,    // `lg` and `eq` commands in an entry; 1 to 8
    parameter TERMS              = 3,    // fields in a length; 1 to 8
    parameter REGISTER_BYTES     = 24,   // in a cell's register file; 4 to 64, by fours
    parameter REACH              = 64,   // bytes that a layer can read; 4 to 256, and to WINDOW
    parameter WINDOW             = 256,  // bytes of a packet that are kept; to 1024, in whole beats
    parameter DATA_BYTES         = 64,   // in a beat; by fours
    parameter ID_BITS            = 8     // of `tid`, which goes from a packet to its result
) (
    input wire aclk,
    input wire aresetn,

    // Packets. `tuser` is the input registers above a byte with the first header's id, or 0.
    input  wire                           s_axis_tvalid,
    output wire                           s_axis_tready,
    input  wire [       8*DATA_BYTES-1:0] s_axis_tdata,
    input  wire [         DATA_BYTES-1:0] s_axis_tkeep,
    input  wire                           s_axis_tlast,
    input  wire [            ID_BITS-1:0] s_axis_tid,
    input  wire [24*REGISTER_BYTES+8-1:0] s_axis_tuser,

    // Results, one beat each, in the order of their packets.
    output wire                                        m_axis_tvalid,
    input  wire                                        m_axis_tready,
    output wire [32+STAGES*(32+24*REGISTER_BYTES)-1:0] m_axis_tdata,
    output wire                                        m_axis_tlast,
    output wire [                         ID_BITS-1:0] m_axis_tid,

    // Control.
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
    localparam STAGE_CLOCKS = 9;
    localparam DEPTH = 1 + STAGES * STAGE_CLOCKS;
    localparam LAYER_BITS = 24 * REGISTER_BYTES;
    localparam RECORD_BITS = 32 + LAYER_BITS;
    localparam RESULT_BITS = 32 + STAGES * RECORD_BITS;
    localparam [2:0] OK = 0, NO_TABLES = 4;
    // The tables that belong to no stage.
    localparam [3:0] PROBE_RECORDS = 3, TOTALS = 7, FIRST_HEADER = 11;

    generate
        if (STAGES < 1 || STAGES > 64 || HEADS < 2 || HEADS > 127 || ROWS < 2 || ROWS > 127
            || KEY_BYTES < 4 || KEY_BYTES > 64 || KEY_BYTES % 4 != 0
            || KEY_REGISTER_BYTES < 0 || KEY_REGISTER_BYTES > KEY_BYTES
            || MOVES < 1 || MOVES > 32 || COMPARES < 1 || COMPARES > 8 || TERMS < 1 || TERMS > 8
            || REGISTER_BYTES < 4 || REGISTER_BYTES > 64 || REGISTER_BYTES % 4 != 0
            || REACH < 4 || REACH > 256 || REACH > WINDOW || WINDOW > 1024
            || DATA_BYTES < 4 || DATA_BYTES % 4 != 0 || WINDOW % DATA_BYTES != 0) begin : check
            // There is no such module: Verilog has no other way to stop elaboration.
            a_parameter_of_p3_core_is_out_of_range error ();
        end
    endgenerate

    wire clk = aclk, reset = !aresetn;
    wire advance;  // the whole pipeline moves, or none of it

    // Control.

    wire switch_now, running, active;
    wire [1:0] writable;
    wire probe_packet, probe_inputs, probe_send, probe_busy;
    wire [31:0] probe_summary;
    wire bus_access, bus_write;
    wire [7:0] bus_stage;
    wire [3:0] bus_table;
    wire [16:0] bus_at;
    wire [31:0] bus_data, read_start, read_probe, read_totals;
    wire [32*STAGES-1:0] read_stages;
    reg [31:0] bus_read;

    reg [31:0] geometry;
    always @*
        case (bus_at[3:0])
            0: geometry = STAGES;
            1: geometry = HEADS;
            2: geometry = ROWS;
            3: geometry = KEY_BYTES;
            4: geometry = KEY_REGISTER_BYTES;
            5: geometry = MOVES;
            6: geometry = COMPARES;
            7: geometry = TERMS;
            8: geometry = REGISTER_BYTES;
            9: geometry = REACH;
            10: geometry = WINDOW;
            11: geometry = DATA_BYTES;
            default: geometry = 0;
        endcase

    wire row_access, row_done;
    wire [31:0] row_data, row_read;

    p3_control control (
        .clk(clk), .reset(reset), .geometry(geometry),
        .awvalid(s_axil_awvalid), .awready(s_axil_awready), .awaddr(s_axil_awaddr),
        .wvalid(s_axil_wvalid), .wready(s_axil_wready), .wdata(s_axil_wdata), .wstrb(s_axil_wstrb),
        .bvalid(s_axil_bvalid), .bready(s_axil_bready), .bresp(s_axil_bresp),
        .arvalid(s_axil_arvalid), .arready(s_axil_arready), .araddr(s_axil_araddr),
        .rvalid(s_axil_rvalid), .rready(s_axil_rready), .rdata(s_axil_rdata), .rresp(s_axil_rresp),
        .switch_now(switch_now), .running(running), .active(active), .writable(writable),
        .probe_packet(probe_packet), .probe_inputs(probe_inputs), .probe_send(probe_send),
        .probe_busy(probe_busy), .probe_summary(probe_summary),
        .bus_access(row_access), .bus_write(bus_write), .bus_stage(bus_stage), .bus_table(bus_table),
        .bus_at(bus_at), .bus_data(row_data), .bus_done(row_done), .bus_read(row_read)
    );

    p3_sweep sweep (
        .clk(clk), .access(row_access), .write(bus_write), .ternary(bus_table[1:0] == 2'd0),
        .word(row_data), .done(row_done), .read(row_read),
        .bus_access(bus_access), .bus_data(bus_data), .bus_read(bus_read)
    );

    // A table that is not selected reads as 0.
    function automatic [31:0] any(input [32*STAGES-1:0] words);
        integer i;
        begin
            any = 32'd0;
            for (i = 0; i < STAGES; i = i + 1) any = any | words[32*i+:32];
        end
    endfunction

    always @(posedge clk) bus_read <= read_start | read_probe | read_totals | any(read_stages);

    // Entry. A packet takes its bank here. A probe goes first, and costs the stream one clock.

    wire stream_valid, probing;
    wire [8*WINDOW-1:0] stream_window, probe_window;
    wire [11:0] stream_length, probe_length;
    wire [ID_BITS-1:0] stream_id;
    wire [LAYER_BITS-1:0] stream_inputs, probe_registers;
    wire [6:0] stream_start, probe_start, bank_start;

    assign s_axis_tready = advance && !probing;

    p3_ingress #(.WINDOW(WINDOW), .DATA_BYTES(DATA_BYTES), .USER_BITS(ID_BITS + LAYER_BITS + 7)) ingress (
        .clk(clk), .reset(reset),
        .in_valid(s_axis_tvalid), .in_data(s_axis_tdata), .in_keep(s_axis_tkeep),
        .in_last(s_axis_tlast), .in_user({s_axis_tid, s_axis_tuser[8+:LAYER_BITS], s_axis_tuser[6:0]}),
        .ready(s_axis_tready), .valid(stream_valid), .window(stream_window), .length(stream_length),
        .user({stream_id, stream_inputs, stream_start})
    );

    wire entering = probing || stream_valid;
    wire [11:0] length = probing ? probe_length : stream_length;
    wire [6:0] asked_start = probing ? probe_start : stream_start;
    wire [6:0] start = !running ? 7'd0 : asked_start != 7'd0 ? asked_start : bank_start;
    wire is_longer = length > WINDOW[11:0];

    reg [DEPTH-1:0] valid;
    reg first_live, first_bank, first_more;
    reg [2:0] first_status;
    reg [6:0] first_header;
    reg [10:0] first_left;
    reg [8*WINDOW-1:0] first_window;
    reg [LAYER_BITS-1:0] first_registers;

    integer at;
    always @(posedge clk) begin
        if (advance) begin
            valid <= {valid[DEPTH-2:0], entering};
            first_live <= entering && start != 7'd0;
        end
        if (advance && entering) begin
            first_bank <= active;
            first_status <= running ? OK : NO_TABLES;
            first_header <= start;
            first_left <= is_longer ? WINDOW[10:0] : length[10:0];
            first_more <= is_longer;
            first_registers <= probing ? probe_registers : stream_inputs;
            for (at = 0; at < WINDOW; at = at + 1)
                first_window[8*at+:8] <= at[11:0] >= length ? 8'd0
                    : probing ? probe_window[8*at+:8] : stream_window[8*at+:8];
        end
        if (reset) {valid, first_live} <= {(DEPTH + 1) {1'b0}};
    end

    // The stages. Link n goes into stage n, and each stage's record waits for the last's.

    wire [RESULT_BITS-1:0] result;

    genvar n;
    generate
        for (n = 0; n <= STAGES; n = n + 1) begin : link
            wire live, skip, bank, more;
            wire [2:0] status;
            wire [6:0] header;
            wire [10:0] offset, left;
            wire [8*WINDOW-1:0] window;
            wire [LAYER_BITS-1:0] registers;
        end

        assign {link[0].live, link[0].skip, link[0].bank} = {first_live, 1'b0, first_bank};
        assign {link[0].status, link[0].header} = {first_status, first_header};
        assign {link[0].offset, link[0].left, link[0].more} = {11'd0, first_left, first_more};
        assign link[0].window = first_window;
        assign link[0].registers = first_registers;

        for (n = 0; n < STAGES; n = n + 1) begin : layer
            wire [31:0] record;

            p3_stage #(
                .HEADS(HEADS), .ROWS(ROWS), .KEY_BYTES(KEY_BYTES),
                .KEY_REGISTER_BYTES(KEY_REGISTER_BYTES), .MOVES(MOVES), .COMPARES(COMPARES),
                .TERMS(TERMS), .REGISTER_BYTES(REGISTER_BYTES), .REACH(REACH), .WINDOW(WINDOW)
            ) stage (
                .clk(clk), .reset(reset), .advance(advance),
                .in_live(link[n].live), .out_live(link[n+1].live),
                .in_skip(link[n].skip), .out_skip(link[n+1].skip),
                .in_bank(link[n].bank), .out_bank(link[n+1].bank),
                .in_status(link[n].status), .out_status(link[n+1].status),
                .in_header(link[n].header), .out_header(link[n+1].header),
                .in_offset(link[n].offset), .out_offset(link[n+1].offset),
                .in_left(link[n].left), .out_left(link[n+1].left),
                .in_more(link[n].more), .out_more(link[n+1].more),
                .in_window(link[n].window), .out_window(link[n+1].window),
                .in_registers(link[n].registers), .out_registers(link[n+1].registers),
                .out_record(record),
                .bus_select(bus_access && bus_stage == n), .bus_table(bus_table),
                .bus_write(bus_write), .bus_at(bus_at), .bus_data(bus_data),
                .bus_read(read_stages[32*n+:32])
            );

            if (n == STAGES - 1) begin : last
                assign result[32+RECORD_BITS*n+:RECORD_BITS] = {link[n+1].registers, record};
            end else begin : earlier
                p3_delay #(.WIDTH(RECORD_BITS), .CLOCKS(STAGE_CLOCKS * (STAGES - 1 - n))) waiting (
                    .clk(clk), .reset(reset), .advance(advance), .in({link[n+1].registers, record}),
                    .out(result[32+RECORD_BITS*n+:RECORD_BITS])
                );
            end
        end
    endgenerate

    // Exit.

    wire last_bank = link[STAGES].bank;
    wire [2:0] last_status = link[STAGES].status;
    wire leaving = advance && valid[DEPTH-1];
    wire was_probe;
    wire [ID_BITS-1:0] id;

    assign result[31:0] = {
        7'd0, last_bank, 1'b0, last_status, 1'b0, link[STAGES].offset, 1'b0, link[STAGES].header
    };
    assign m_axis_tlast = 1'b1;

    p3_delay #(.WIDTH(1 + ID_BITS), .CLOCKS(DEPTH)) identity (
        .clk(clk), .reset(reset), .advance(advance), .in({probing, stream_id}), .out({was_probe, id})
    );

    p3_egress #(.WIDTH(ID_BITS + RESULT_BITS)) egress (
        .clk(clk), .reset(reset),
        .in_valid(valid[DEPTH-1] && !was_probe), .in_data({id, result}), .advance(advance),
        .out_valid(m_axis_tvalid), .out_data({m_axis_tid, m_axis_tdata}), .out_ready(m_axis_tready)
    );

    p3_banks #(.IN_FLIGHT(DEPTH)) banks (
        .clk(clk), .reset(reset),
        .switch_now(switch_now), .running(running), .active(active), .start(bank_start),
        .writable(writable), .entering(advance && entering && running),
        .leaving(leaving && last_status != NO_TABLES), .left_bank(last_bank),
        .bus_select(bus_access && bus_table == FIRST_HEADER), .bus_write(bus_write),
        .bus_bank(bus_at[16]), .bus_data(bus_data[6:0]), .bus_read(read_start)
    );

    p3_counters #(.COUNTERS(5)) totals (
        .clk(clk), .count(leaving), .bank(last_bank), .which(last_status),
        .bus_select(bus_access && bus_table == TOTALS), .bus_at(bus_at), .bus_read(read_totals)
    );

    p3_probe #(.STAGES(STAGES), .REGISTER_BYTES(REGISTER_BYTES), .WINDOW(WINDOW)) probe (
        .clk(clk), .reset(reset),
        .write_packet(probe_packet), .write_inputs(probe_inputs), .send(probe_send),
        .busy(probe_busy), .summary(probe_summary),
        .waiting(probing), .window(probe_window), .length(probe_length), .start(probe_start),
        .inputs(probe_registers), .advance(advance), .done(leaving && was_probe), .result(result),
        .bus_select(bus_access && bus_table == PROBE_RECORDS), .bus_stage(bus_stage),
        .bus_word(bus_at[7:0]), .bus_data(bus_data), .bus_read(read_probe)
    );

    wire unused = &{
        s_axis_tuser[7], link[STAGES].live, link[STAGES].skip, link[STAGES].left,
        link[STAGES].more, link[STAGES].window
    };
endmodule

`default_nettype wire
