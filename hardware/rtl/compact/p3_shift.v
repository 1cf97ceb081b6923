// Gives out what came in CLOCKS clocks ago. It is made of flip-flops, and takes no LUTs.
`default_nettype none

module p3_shift #(
    parameter WIDTH  = 1,
    parameter CLOCKS = 1
) (
    input  wire             clk,
    input  wire [WIDTH-1:0] in,
    output wire [WIDTH-1:0] out
);
    reg  [    WIDTH*CLOCKS-1:0] held;
    wire [WIDTH*(CLOCKS+1)-1:0] all = {held, in};
    assign out = all[WIDTH*CLOCKS+:WIDTH];
    always @(posedge clk) held <= all[WIDTH*CLOCKS-1:0];
endmodule

`default_nettype wire
