// Puts results on the stream. It can hold one, so that the pipeline stops on a register of its
// own and no path leads from the receiver's ready to the sender's.

`default_nettype none

module p3_egress #(
    parameter WIDTH = 32
) (
    input wire clk,
    input wire reset,

    input  wire             in_valid,
    input  wire [WIDTH-1:0] in_data,
    output reg              advance,

    output wire             out_valid,
    output wire [WIDTH-1:0] out_data,
    input  wire             out_ready
);
    reg [WIDTH-1:0] held;

    assign out_valid = !advance || in_valid;
    assign out_data  = advance ? in_data : held;

    always @(posedge clk) begin
        if (advance) held <= in_data;
        advance <= reset || out_ready || !out_valid;
    end
endmodule

`default_nettype wire
