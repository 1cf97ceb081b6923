// Cuts a field out of a wide value, in one clock: shifts `source` down by `shift` bits, and keeps
// `width` bits from bit `first` up. The others are 0.

`default_nettype none

module p3_field #(
    parameter SOURCE_BITS = 64,
    parameter WIDTH       = 16   // at most SOURCE_BITS
) (
    input  wire                   clk,
    input  wire                   enable,
    input  wire [SOURCE_BITS-1:0] source,
    input  wire [           13:0] shift,
    input  wire [            9:0] first,
    input  wire [           11:0] width,
    output reg  [      WIDTH-1:0] value
);
    localparam DIGITS = ($clog2(SOURCE_BITS + 1) + 1) / 2;

    // Each base-4 digit is one level of 4:1 multiplexers. The coarsest goes first, so that the
    // levels after it narrow towards WIDTH.
    always @(posedge clk)
        if (enable) begin : cut
            integer digit;
            reg [SOURCE_BITS-1:0] rest;

            rest = source;
            for (digit = DIGITS - 1; digit >= 0; digit = digit - 1)
                rest = rest >> (shift & (14'd3 << 2 * digit));
            value <= rest[WIDTH-1:0] & (~({WIDTH{1'b1}} << width) << first);
        end
endmodule

`default_nettype wire
