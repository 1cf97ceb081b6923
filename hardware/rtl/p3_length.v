// A length: a constant plus TERMS products of a factor and a field. It takes two clocks, and is
// wide enough never to wrap.

`default_nettype none

module p3_length #(
    parameter TERMS       = 3,
    parameter SOURCE_BITS = 64
) (
    input  wire                         clk,
    input  wire       [            1:0] enable,  // for the first clock, and the second
    input  wire       [32*TERMS+32-1:0] words,
    input  wire       [SOURCE_BITS-1:0] source,
    output reg signed [           35:0] bytes
);
    reg  [        31:0] constant;
    reg  [15*TERMS-1:0] factors;
    wire [16*TERMS-1:0] fields;

    genvar t;
    generate
        for (t = 0; t < TERMS; t = t + 1) begin : term
            wire [31:0] word = words[32*(t+1)+:32];

            p3_field #(.SOURCE_BITS(SOURCE_BITS), .WIDTH(16)) field (
                .clk(clk), .enable(enable[0]), .source(source),
                .shift({2'd0, word[11:0]}), .first(10'd0), .past({7'd0, word[16:12]}),
                .value(fields[16*t+:16])
            );

            always @(posedge clk) if (enable[0]) factors[15*t+:15] <= word[31:17];
        end
    endgenerate

    always @(posedge clk) begin
        if (enable[0]) constant <= words[31:0];
        if (enable[1]) begin : add
            integer i;
            reg signed [35:0] sum;

            sum = {{4{constant[31]}}, constant};
            for (i = 0; i < TERMS; i = i + 1)
                sum = sum + $signed(factors[15*i+:15]) * $signed({1'b0, fields[16*i+:16]});
            bytes <= sum;
        end
    end
endmodule

`default_nettype wire
