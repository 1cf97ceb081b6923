// Between a match word, `{mask, value}` for 16 bits of a key, and what p3_ternary stores: for each
// of the word's four nibbles, which of the 16 values it accepts.
//
// Reading is exact. A nibble whose stored values are not those of any mask and value reads as
// mask 0 and value f, which no valid word has.

`default_nettype none

module p3_sweep (
    input wire clk,

    // Writing: which nibbles of `word` accept `offered`.
    input  wire [31:0] word,
    input  wire [ 3:0] offered,
    output wire [ 3:0] accepts,

    // Reading: after `clear`, and a `sample` for each value `asked`, the word is in `found`.
    input  wire        clear,
    input  wire        sample,
    input  wire [ 3:0] asked,
    input  wire [ 3:0] accepted,
    output wire [31:0] found
);
    genvar n;
    generate
        for (n = 0; n < 4; n = n + 1) begin : nibble
            reg [3:0] ones, zeros;  // the bits that are 1, and 0, in some accepted value
            reg  [4:0] count;
            wire [3:0] free = ones & zeros;
            wire exact = count == 5'd1 << free[0] << free[1] << free[2] << free[3];

            assign accepts[n] = (offered & word[16+4*n+:4]) == word[4*n+:4];
            assign found[16+4*n+:4] = exact ? ~free : 4'h0;
            assign found[4*n+:4] = exact ? ~zeros : 4'hf;

            always @(posedge clk)
                if (clear) {ones, zeros, count} <= 13'd0;
                else if (sample && accepted[n])
                    {ones, zeros, count} <= {ones | asked, zeros | ~asked, count + 5'd1};
        end
    endgenerate
endmodule

`default_nettype wire
