// Two banks of 32-bit counters, of which one may count in each clock. They wrap, and nothing
// clears them: a reader takes differences.

`default_nettype none

module p3_counters #(
    parameter COUNTERS = 8
) (
    input wire clk,

    input wire                        count,
    input wire                        bank,
    input wire [$clog2(COUNTERS)-1:0] which,

    input  wire        bus_select,
    input  wire [16:0] bus_at,
    output reg  [31:0] bus_read
);
    localparam BITS = $clog2(COUNTERS);

    reg [31:0] counts[0:(2 << BITS) - 1];
    wire mine = bus_select && {16'd0, bus_at[15:0]} < COUNTERS;

    integer i;
    initial for (i = 0; i < 2 << BITS; i = i + 1) counts[i] = 32'd0;

    always @(posedge clk) begin
        if (count) counts[{bank, which}] <= counts[{bank, which}] + 32'd1;
        bus_read <= mine ? counts[{bus_at[16], bus_at[BITS-1:0]}] : 32'd0;
    end
endmodule

`default_nettype wire
