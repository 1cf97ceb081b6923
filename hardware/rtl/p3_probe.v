// A packet that the host writes, to go through the pipeline between two of the stream's, and its
// result.

`default_nettype none

module p3_probe #(
    parameter STAGES         = 10,
    parameter REGISTER_BYTES = 24,
    parameter WINDOW         = 256
) (
    input wire clk,
    input wire reset,

    input  wire        write_packet,
    input  wire        write_inputs,
    input  wire        send,
    output reg         busy,
    output wire [31:0] summary,

    output reg                          waiting,
    output reg  [         8*WINDOW-1:0] window,
    output reg  [                 11:0] length,
    output reg  [                  6:0] start,
    output reg  [24*REGISTER_BYTES-1:0] inputs,
    input  wire                         advance,

    input wire                                        done,
    input wire [32+STAGES*(32+24*REGISTER_BYTES)-1:0] result,

    input  wire        bus_select,
    input  wire [ 7:0] bus_stage,
    input  wire [ 7:0] bus_word,
    input  wire [31:0] bus_data,
    output reg  [31:0] bus_read
);
    localparam RECORD_BITS = 32 + 24 * REGISTER_BYTES;

    reg [32+STAGES*RECORD_BITS-1:0] kept;

    assign summary = kept[31:0];

    integer s, w;
    always @(posedge clk) begin
        if (write_packet)
            for (w = 0; w < WINDOW / 4; w = w + 1) if (bus_word == w[7:0]) window[32*w+:32] <= bus_data;
        if (write_inputs)
            for (w = 0; w < 3 * REGISTER_BYTES / 4; w = w + 1)
                if (bus_word == w[7:0]) inputs[32*w+:32] <= bus_data;

        if (advance) waiting <= 1'b0;
        if (send) {busy, waiting, start, length} <= {2'b11, bus_data[22:16], bus_data[11:0]};
        if (done) begin
            busy <= 1'b0;
            kept <= result;
        end
        if (reset) {busy, waiting} <= 2'b00;

        bus_read <= 32'd0;
        if (bus_select)
            for (s = 0; s < STAGES; s = s + 1)
                if (bus_stage == s[7:0])
                    for (w = 0; w < RECORD_BITS / 32; w = w + 1)
                        if (bus_word == w[7:0]) bus_read <= kept[32+RECORD_BITS*s+32*w+:32];
    end
endmodule

`default_nettype wire
