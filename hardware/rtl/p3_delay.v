// Gives out what came in CLOCKS advances ago. It is a ring, so that a wide delay can be a RAM.

`default_nettype none

module p3_delay #(
    parameter WIDTH  = 1,
    parameter CLOCKS = 2   // at least 1
) (
    input  wire             clk,
    input  wire             reset,
    input  wire             advance,
    input  wire [WIDTH-1:0] in,
    output reg  [WIDTH-1:0] out
);
    generate
        if (CLOCKS == 1) begin : single
            wire unused = reset;
            always @(posedge clk) if (advance) out <= in;
        end else begin : several
            localparam AT_BITS = CLOCKS > 2 ? $clog2(CLOCKS - 1) : 1;
            localparam integer LAST = CLOCKS - 2;

            reg [WIDTH-1:0] ring[0:(1 << AT_BITS) - 1];
            reg [AT_BITS-1:0] at;

            always @(posedge clk) begin
                if (advance) begin
                    out <= ring[at];
                    ring[at] <= in;
                    at <= at == LAST[AT_BITS-1:0] ? {AT_BITS{1'b0}} : at + 1'b1;
                end
                if (reset) at <= {AT_BITS{1'b0}};
            end
        end
    endgenerate
endmodule

`default_nettype wire
