// One layer of the pipeline. It takes a packet in every clock, and gives it out nine later. A
// number at the end of a name is the clock in which the signal holds.
//
//   0  look the header up among the heads; cut the layer's view out of the window
//   1  read the head: its size, its reach, and each cell's rows and key
//   2  gather the keys
//   3  match them against the branch tables
//   4  read each row's action
//   5  read each entry
//   6  cut out the fields that commands and lengths use
//   7  merge the registers; add up the lengths
//   8  decide the status, the offset and the next header

`default_nettype none

module p3_stage #(
    parameter HEADS              = 8,
    parameter ROWS               = 32,
    parameter KEY_BYTES          = 24,
    parameter KEY_REGISTER_BYTES = 2,
    parameter MOVES              = 4,
    parameter COMPARES           = 2,
    parameter TERMS              = 3,
    parameter REGISTER_BYTES     = 24,
    parameter REACH              = 64,
    parameter WINDOW             = 256
) (
    input wire clk,
    input wire reset,
    input wire advance,

    input wire                         in_live,      // there is a packet, and its parse goes on
    input wire                         in_skip,      // the layer before bypasses this one
    input wire                         in_bank,
    input wire [                  2:0] in_status,
    input wire [                  6:0] in_header,
    input wire [                 10:0] in_offset,
    input wire [                 10:0] in_left,      // its bytes from there to the window's end
    input wire                         in_more,      // it goes on past the window
    input wire [         8*WINDOW-1:0] in_window,    // byte 0 lowest; 0 past the packet's end
    input wire [24*REGISTER_BYTES-1:0] in_registers,

    output reg                          out_live,
    output reg                          out_skip,
    output reg                          out_bank,
    output reg  [                  2:0] out_status,
    output reg  [                  6:0] out_header,
    output reg  [                 10:0] out_offset,
    output reg  [                 10:0] out_left,
    output reg                          out_more,
    output wire [         8*WINDOW-1:0] out_window,
    output reg  [24*REGISTER_BYTES-1:0] out_registers,  // 0 unless the layer is recorded
    output reg  [                 31:0] out_record,     // likewise

    input  wire        bus_select,
    input  wire [ 3:0] bus_table,
    input  wire        bus_write,
    input  wire [16:0] bus_at,
    input  wire [31:0] bus_data,
    output wire [31:0] bus_read
);
    localparam [2:0] OK = 0, TRUNCATED = 1, MALFORMED = 2, BEYOND_WINDOW = 3;
    localparam HEAD_BITS = $clog2(HEADS);
    localparam FILE_BITS = 8 * REGISTER_BYTES;
    localparam integer VIEW_BITS = 8 * REACH;

    wire [15:0] selected = {15'd0, bus_select} << bus_table;
    wire [31:0] read_match, read_head, read_count;
    wire [95:0] read_cells;

    assign bus_read = read_match | read_head | read_count
        | read_cells[31:0] | read_cells[63:32] | read_cells[95:64];

    // What is in each clock: a packet still being parsed, one that this layer takes, its bank.
    reg [8:1] live, bank;
    reg [8:2] taken;
    reg skip1;
    wire hit1;
    wire [8:0] takes = {taken, live[1] && !skip1 && hit1, in_live};
    wire [8:0] enable = takes & {9{advance}};

    always @(posedge clk) begin
        if (advance) begin
            live  <= {live[7:1], in_live};
            bank  <= {bank[7:1], in_bank};
            taken <= takes[7:1];
            skip1 <= in_skip;
        end
        if (reset) {live, taken} <= 15'd0;
    end

    // Clocks 0 and 1: the head, and the view.

    wire [HEAD_BITS-1:0] head1;
    wire [24*KEY_BYTES+63:0] head2;
    wire [VIEW_BITS-1:0] view1;
    reg [VIEW_BITS-1:0] view2;
    wire [6:0] header2;
    wire [3*FILE_BITS-1:0] previous2;

    p3_ternary #(.ROWS(HEADS), .NIBBLES(2)) headers (
        .clk(clk), .enable(enable[0]), .bank(in_bank), .key({1'b0, in_header}),
        .hit(hit1), .row(head1),
        .bus_select(selected[0]), .bus_write(bus_write), .bus_at(bus_at), .bus_data(bus_data),
        .bus_read(read_match)
    );

    p3_table #(.ROWS(HEADS), .WORDS(2 + 3 * KEY_BYTES / 4)) heads (
        .clk(clk), .enable(enable[1]), .bank(bank[1]), .row(head1), .words(head2),
        .bus_select(selected[1]), .bus_write(bus_write), .bus_at(bus_at), .bus_data(bus_data),
        .bus_read(read_head)
    );

    p3_field #(.SOURCE_BITS(8 * WINDOW + VIEW_BITS), .WIDTH(VIEW_BITS)) view (
        .clk(clk), .enable(enable[0]), .source({{VIEW_BITS{1'b0}}, in_window}),
        .shift({in_offset, 3'd0}), .first(10'd0), .past(VIEW_BITS[11:0]), .value(view1)
    );

    p3_delay #(.WIDTH(7 + 3 * FILE_BITS), .CLOCKS(2)) to_keys (
        .clk(clk), .reset(reset), .advance(advance),
        .in({in_header, in_registers}), .out({header2, previous2})
    );

    // Clocks 2 to 7: the cells. Commands read one source: the view in network order, above the
    // previous layer's registers. So every field is a run of bits with its lowest first.

    reg [VIEW_BITS+3*FILE_BITS-1:0] source3;
    wire [VIEW_BITS+3*FILE_BITS-1:0] source6;

    integer at;
    always @(posedge clk) begin
        if (enable[1]) view2 <= view1;
        if (enable[2]) begin
            source3[3*FILE_BITS-1:0] <= previous2;
            for (at = 0; at < REACH; at = at + 1) source3[3*FILE_BITS+8*at+:8] <= view2[8*(REACH-1-at)+:8];
        end
    end

    p3_delay #(.WIDTH(VIEW_BITS + 3 * FILE_BITS), .CLOCKS(3)) to_commands (
        .clk(clk), .reset(reset), .advance(advance), .in(source3), .out(source6)
    );

    wire [2:0] found8;
    wire [3*FILE_BITS-1:0] registers8;
    wire [3*7-1:0] nexts8;
    wire [3*2-1:0] bypasses8;
    wire [3*36-1:0] lengths8, head_lengths8;

    genvar c;
    generate
        for (c = 0; c < 3; c = c + 1) begin : cells  // A, B0, B1
            p3_cell #(
                .DECIDES(c == 0 ? 1 : 0), .ROWS(ROWS), .KEY_BYTES(KEY_BYTES),
                .KEY_REGISTER_BYTES(KEY_REGISTER_BYTES), .MOVES(MOVES), .COMPARES(COMPARES),
                .TERMS(TERMS), .REGISTER_BYTES(REGISTER_BYTES), .REACH(REACH)
            ) one (
                .clk(clk), .reset(reset), .advance(advance), .enable(enable[7:2]), .bank(bank[5:3]),
                .header2(header2), .rows2(head2[32+8*c+:8]),
                .key_from2(head2[64+8*KEY_BYTES*c+:8*KEY_BYTES]),
                .view2(view2), .previous2(previous2), .source6(source6),
                .found8(found8[c]), .registers8(registers8[FILE_BITS*(2-c)+:FILE_BITS]),
                .next8(nexts8[7*c+:7]), .bypass8(bypasses8[2*c+:2]),
                .length8(lengths8[36*c+:36]), .head_length8(head_lengths8[36*c+:36]),
                .bus_select(selected[4*c+4+:3]), .bus_write(bus_write), .bus_at(bus_at),
                .bus_data(bus_data), .bus_read(read_cells[32*c+:32])
            );
        end
    endgenerate

    // Clock 8: the verdict.

    wire [2:0] status8;
    wire [6:0] header8;
    wire [10:0] offset8, left8, size8, reach8;
    wire more8;
    wire [HEAD_BITS-1:0] head8;

    p3_delay #(.WIDTH(33), .CLOCKS(8)) progress (
        .clk(clk), .reset(reset), .advance(advance),
        .in({in_status, in_header, in_offset, in_left, in_more}),
        .out({status8, header8, offset8, left8, more8})
    );

    p3_delay #(.WIDTH(HEAD_BITS), .CLOCKS(7)) which_head (
        .clk(clk), .reset(reset), .advance(advance), .in(head1), .out(head8)
    );

    p3_delay #(.WIDTH(22), .CLOCKS(6)) extent (
        .clk(clk), .reset(reset), .advance(advance),
        .in({head2[26:16], head2[10:0]}), .out({reach8, size8})
    );

    p3_delay #(.WIDTH(8 * WINDOW), .CLOCKS(9)) packet (
        .clk(clk), .reset(reset), .advance(advance), .in(in_window), .out(out_window)
    );

    // With no row, the layer is as long as its head, and no header follows.
    wire signed [35:0] size = {25'd0, size8}, left = {25'd0, left8};
    wire signed [35:0] length = found8[0] ? lengths8[35:0] : size;
    wire signed [35:0] head_length = found8[0] ? head_lengths8[35:0] : size;
    wire [6:0] next = found8[0] ? nexts8[6:0] : 7'd0;
    wire [1:0] bypass = found8[0] ? bypasses8[1:0] : 2'd0;

    wire [2:0] cut_off = more8 ? BEYOND_WINDOW : TRUNCATED;
    wire [2:0] verdict = size > left ? cut_off
        : more8 && reach8 > left8 ? BEYOND_WINDOW
        : length < 0 || head_length < size ? MALFORMED
        : length > left ? cut_off
        : OK;
    wire recorded = takes[8] && verdict == OK;

    always @(posedge clk) begin
        if (advance) begin
            out_live   <= takes[8] ? recorded && next != 7'd0 && !bypass[1] : live[8];
            out_skip   <= recorded && bypass[0];
            out_bank   <= bank[8];
            out_status <= takes[8] ? verdict : status8;
            out_header <= recorded ? next : header8;
            out_offset <= recorded ? offset8 + length[10:0] : offset8;
            out_left   <= recorded ? left8 - length[10:0] : left8;
            out_more   <= more8;
            out_record <= recorded ? {1'b0, length[10:0], 1'b0, offset8, 1'b0, header8} : 32'd0;
            for (at = 0; at < 3; at = at + 1)
                out_registers[FILE_BITS*at+:FILE_BITS] <= recorded && found8[2-at]
                    ? registers8[FILE_BITS*at+:FILE_BITS] : {FILE_BITS{1'b0}};
        end
        if (reset) out_live <= 1'b0;
    end

    p3_counters #(.COUNTERS(HEADS)) recorded_heads (
        .clk(clk), .count(enable[8] && recorded), .bank(bank[8]), .which(head8),
        .bus_select(selected[2]), .bus_at(bus_at), .bus_read(read_count)
    );

    wire unused = &{selected, head2[63:0], nexts8, bypasses8, lengths8, head_lengths8};
endmodule

`default_nettype wire
