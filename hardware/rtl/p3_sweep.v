// Makes one access to a table of the pipelined core. A plain word is there two clocks after it is asked
// for. A ternary one takes a sweep of 16 accesses. That goes between a match word, `{mask, value}` for
// 16 bits of a key, and what p3_ternary stores: for each of the word's four nibbles, which of the 16
// values it accepts.
//
// Reading is exact. A nibble whose stored values are not those of any mask and value reads as
// mask 0 and value f, which no valid word has.

`default_nettype none

module p3_sweep (
    input wire clk,

    input  wire        access,
    input  wire        write,
    input  wire        ternary,
    input  wire [31:0] word,
    output wire        done,
    output wire [31:0] read,

    output wire        bus_access,
    output wire [31:0] bus_data,
    input  wire [31:0] bus_read
);
    reg [4:0] step;
    always @(posedge clk) step <= access ? step + 5'd1 : 5'd0;

    wire [4:0] last_step = (ternary ? 5'd15 : 5'd0) + (write ? 5'd0 : 5'd2);
    assign bus_access = access && step <= last_step;
    assign done = step == last_step + {4'd0, ternary};

    // Writing: which nibbles of `word` accept `offered`.
    wire [3:0] offered = step[3:0], accepts;
    assign bus_data = bus_access && ternary ? {word[31:8], offered, accepts} : word;

    // Reading: after a `sample` for each value `asked`, the word is in `found`.
    wire clear = !access, sample = bus_access && step >= 5'd2;
    wire [3:0] asked = step[3:0] - 4'd2, accepted = bus_read[3:0];
    wire [31:0] found;
    assign read = ternary ? found : bus_read;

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
