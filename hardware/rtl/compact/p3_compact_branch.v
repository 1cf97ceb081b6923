// Picks a packet's next step: that of the first of four cases that its key matches, or else the step's
// own. A signal's name ends with the stage that it is valid in.
`default_nettype none

module p3_compact_branch #(
    parameter STEP_BITS = 10
) (
    input wire clk,

    input  wire [        191:0] branch_9,
    input  wire                 has_cases_10,
    input  wire [         15:0] key_10,
    input  wire [STEP_BITS-1:0] next_11,
    output reg  [STEP_BITS-1:0] label_12
);
    reg [191:0] branch_10;
    always @(posedge clk) branch_10 <= branch_9;

    wire [3:0] matches_11;
    wire [4*STEP_BITS-1:0] targets_11;
    genvar n;
    generate
        for (n = 0; n < 4; n = n + 1) begin : each
            wire [15:0] value = branch_10[32*n+:16], mask = branch_10[32*n+16+:16];
            wire [STEP_BITS-1:0] target = branch_10[128+32*(n/2)+13*(n%2)+:STEP_BITS];
            p3_shift #(.WIDTH(1 + STEP_BITS)) outcome (
                clk, {has_cases_10 && (key_10 & mask) == value, target}, {matches_11[n], targets_11[STEP_BITS*n+:STEP_BITS]}
            );
        end
    endgenerate

    integer i;
    always @(posedge clk) begin
        label_12 <= next_11;
        for (i = 3; i >= 0; i = i - 1) if (matches_11[i]) label_12 <= targets_11[STEP_BITS*i+:STEP_BITS];
    end

    wire unused = &branch_10;
endmodule

`default_nettype wire
