// Cuts a field out of a wide value, in one clock: shifts `source` down by `shift` bits, and keeps
// the bits from `first` to just below `past`. The others are 0. The field must lie within the source.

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
    input  wire [           11:0] past,
    output reg  [      WIDTH-1:0] value
);
    localparam LEVELS = $clog2(SOURCE_BITS);
    localparam [SOURCE_BITS-1:0] ALL = ~0;

    wire unused = &shift;

    // The coarsest step goes first, so that the levels after it narrow towards WIDTH. Bits with
    // nothing above to replace them stay, which takes no logic.
    always @(posedge clk)
        if (enable) begin : cut
            integer level;
            reg [SOURCE_BITS-1:0] rest;

            rest = source;
            for (level = LEVELS - 1; level >= 0; level = level - 1)
                if (shift[level]) rest = rest >> (1 << level) | rest & ~(ALL >> (1 << level));
            value <= rest[WIDTH-1:0] & ({WIDTH{1'b1}} << first) & ~({WIDTH{1'b1}} << past);
        end
endmodule

`default_nettype wire
