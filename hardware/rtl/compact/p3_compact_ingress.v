// Deals packets out to the engines in turn, from the stream or from the probe.
//
// A packet takes one clock for its `tuser`, and one for each beat. It is submitted, and takes the active
// bank, as soon as the core has all of it that it keeps. So its result does not wait for its tail.
`default_nettype none

module p3_compact_ingress #(
    parameter ENGINES     = 4,
    parameter BUFFER_BITS = 4,
    parameter WINDOW      = 256,
    parameter ID_BITS     = 8
) (
    input wire clk,
    input wire reset,

    input  wire               stream_valid,
    output wire               stream_ready,
    input  wire [      127:0] stream_data,
    input  wire [       15:0] stream_keep,
    input  wire               stream_last,
    input  wire [      127:0] stream_user,
    input  wire [ID_BITS-1:0] stream_id,
    input  wire               can_pass_on,

    input  wire         probe_valid,
    output wire         probe_ready,
    input  wire [127:0] probe_data,
    input  wire [ 15:0] probe_keep,
    input  wire         probe_last,
    input  wire [127:0] probe_user,

    output reg [       ENGINES-1:0] load,
    output reg [   BUFFER_BITS-1:0] load_buffer,
    output reg [$clog2(WINDOW)-4:0] load_row,
    output reg [             127:0] load_data,

    output reg [ENGINES-1:0] submit,
    output reg [        9:0] length,
    output reg               names_header,
    output reg [ID_BITS-1:0] id,
    output reg               is_probe,

    input wire buffer_is_freed
);
    localparam ROW_BITS = $clog2(WINDOW) - 3, FREE_BITS = $clog2((ENGINES << BUFFER_BITS) + 1);
    localparam [31:0] ROWS = WINDOW / 16, BUFFERS = ENGINES << BUFFER_BITS, FIRST = 1;

    reg is_in_packet, is_past_window, from_probe;
    reg [ENGINES-1:0] engine;  // one bit is set
    reg [BUFFER_BITS-1:0] buffer;
    reg [ROW_BITS-1:0] row;
    reg [FREE_BITS-1:0] free;
    reg has_buffer;

    assign stream_ready = is_in_packet && !from_probe && can_pass_on;
    assign probe_ready = is_in_packet && from_probe;

    wire starts = !is_in_packet && has_buffer && (stream_valid || probe_valid);
    wire takes_beat = stream_ready && stream_valid || probe_ready && probe_valid;
    wire is_last = from_probe ? probe_last : stream_last;
    wire is_row_past = row[ROW_BITS-1];
    wire is_whole = takes_beat && !is_past_window && (is_last || is_row_past);

    // A step reads the first of four bytes as the highest, so each word of `tuser` is turned round.
    wire [127:0] user = probe_valid ? probe_user : stream_user;
    reg [127:0] user_bytes;
    integer i;
    always @* for (i = 0; i < 16; i = i + 1) user_bytes[8*i+:8] = user[8*(i^3)+:8];

    always @(posedge clk) begin
        load <= starts || takes_beat && !is_row_past ? engine : {ENGINES{1'b0}};
        load_buffer <= buffer;
        load_row <= is_in_packet ? row : ROWS[ROW_BITS-1:0];
        load_data <= !is_in_packet ? user_bytes : from_probe ? probe_data : stream_data;

        if (!is_in_packet) {is_in_packet, is_past_window, from_probe, row} <= {starts, 1'b0, probe_valid, {ROW_BITS{1'b0}}};
        if (takes_beat && !is_row_past) row <= row + 1'b1;
        if (takes_beat && is_last) is_in_packet <= 1'b0;
        if (is_whole) begin
            is_past_window <= 1'b1;
            engine <= engine << 1 | engine >> (ENGINES - 1);
            if (engine[ENGINES-1]) buffer <= buffer + 1'b1;
        end

        // Results leave in order, so the next buffer in turn is free if any is.
        if (starts != buffer_is_freed) free <= starts ? free - 1'b1 : free + 1'b1;
        has_buffer <= free != {FREE_BITS{1'b0}};
        if (reset) begin
            {is_in_packet, engine, buffer} <= {1'b0, FIRST[ENGINES-1:0], {BUFFER_BITS{1'b0}}};
            {free, has_buffer} <= {BUFFERS[FREE_BITS-1:0], 1'b0};
        end
    end

    // One clock later, the length is worked out. A packet that is longer than the window has one byte more.

    reg [ENGINES-1:0] is_whole_for;
    reg [15:0] keep;
    reg [4:0] bytes;
    reg has_header, was_probe;
    reg [ID_BITS-1:0] first_id;
    always @* begin
        bytes = 5'd0;
        for (i = 0; i < 16; i = i + 1) if (keep[i]) bytes = i[4:0] + 5'd1;
    end
    wire [10:0] whole_rows = {{7 - ROW_BITS{1'b0}}, load_row, 4'd0};
    always @(posedge clk) begin
        if (!is_in_packet) {has_header, first_id, was_probe} <= {|user[11:0], stream_id, probe_valid};
        keep <= from_probe ? probe_keep : stream_keep;
        is_whole_for <= is_whole && !reset ? engine : {ENGINES{1'b0}};

        submit <= reset ? {ENGINES{1'b0}} : is_whole_for;
        length <= whole_rows[9:0] + {5'd0, load_row[ROW_BITS-1] ? {4'd0, keep[0]} : bytes};
        {names_header, id, is_probe} <= {has_header, first_id, was_probe};
    end

    wire unused = whole_rows[10];
endmodule

`default_nettype wire
