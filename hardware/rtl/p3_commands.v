// Runs one entry's commands at once, in two clocks. An entry writes no bit twice, so the
// registers are the OR of its constant, its moves and its comparisons.

`default_nettype none

module p3_commands #(
    parameter MOVES       = 4,
    parameter COMPARES    = 2,
    parameter FILE_BITS   = 192,
    parameter SOURCE_BITS = 64
) (
    input  wire                                       clk,
    input  wire [                                1:0] enable,  // for the first clock, and the second
    input  wire [FILE_BITS+32*MOVES+128*COMPARES-1:0] words,
    input  wire [                    SOURCE_BITS-1:0] source,
    output reg  [                      FILE_BITS-1:0] registers
);
    // With zeros below the source, one shift brings a field to its place in the registers.
    wire [SOURCE_BITS+FILE_BITS-1:0] raised = {source, {FILE_BITS{1'b0}}};

    reg  [      FILE_BITS-1:0] constant;
    wire [FILE_BITS*MOVES-1:0] moved;
    wire [       COMPARES-1:0] holds;
    reg  [    10*COMPARES-1:0] flag_at;

    genvar m, c, s;
    generate
        for (m = 0; m < MOVES; m = m + 1) begin : move
            wire [31:0] word = words[FILE_BITS+32*m+:32];

            p3_field #(.SOURCE_BITS(SOURCE_BITS + FILE_BITS), .WIDTH(FILE_BITS)) field (
                .clk(clk), .enable(enable[0]), .source(raised),
                .shift({2'd0, word[11:0]}), .first(word[21:12]), .past({2'd0, word[31:22]}),
                .value(moved[FILE_BITS*m+:FILE_BITS])
            );
        end

        for (c = 0; c < COMPARES; c = c + 1) begin : compare
            wire [127:0] command = words[FILE_BITS+32*MOVES+128*c+:128];
            wire [127:0] sides;
            wire unused = &command[53:46];
            reg [63:0] number;
            reg greater, equal;

            for (s = 0; s < 2; s = s + 1) begin : side
                wire [9:0] width = command[32*s+22+:10];
                wire [63:0] value;
                reg is_number;

                p3_field #(.SOURCE_BITS(SOURCE_BITS), .WIDTH(64)) field (
                    .clk(clk), .enable(enable[0]), .source(source),
                    .shift({2'd0, command[32*s+:12]}), .first(10'd0), .past({2'd0, width}),
                    .value(value)
                );

                always @(posedge clk) if (enable[0]) is_number <= width == 10'd0;
                assign sides[64*s+:64] = is_number ? number : value;
            end

            always @(posedge clk)
                if (enable[0]) begin
                    {equal, greater} <= command[45:44];
                    flag_at[10*c+:10] <= command[21:12];
                    number <= command[127:64];
                end

            assign holds[c] = greater && sides[63:0] > sides[127:64]
                || equal && sides[63:0] == sides[127:64];
        end
    endgenerate

    always @(posedge clk) begin
        if (enable[0]) constant <= words[FILE_BITS-1:0];
        if (enable[1]) begin : merge
            integer i;
            reg [FILE_BITS-1:0] all;

            all = constant;
            for (i = 0; i < MOVES; i = i + 1) all = all | moved[FILE_BITS*i+:FILE_BITS];
            for (i = 0; i < COMPARES; i = i + 1)
                all = all | {{(FILE_BITS - 1) {1'b0}}, holds[i]} << flag_at[10*i+:10];
            registers <= all;
        end
    end
endmodule

`default_nettype wire
