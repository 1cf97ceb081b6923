// One table of a program, in both banks, with a port for each of two engines. The host borrows the first.
// A row is there two clocks after its address. The host writes it a word at a time.
`default_nettype none

module p3_compact_table #(
    parameter           WORDS   = 4,
    parameter [8*8-1:0] WIDTHS  = {8{8'd32}},  // the bits that are stored of each word, the first lowest
    parameter           AT_BITS = 11
) (
    input wire clk,

    input  wire [ AT_BITS-1:0] first_at,
    output wire [32*WORDS-1:0] first,
    input  wire [   WORDS-1:0] write,     // to the row at `first_at`
    input  wire [        31:0] data,

    input  wire [ AT_BITS-1:0] second_at,
    output wire [32*WORDS-1:0] second
);
    genvar w;
    generate
        for (w = 0; w < WORDS; w = w + 1) begin : word
            localparam integer WIDTH = {24'd0, WIDTHS[8*w+:8]};

            (* no_rw_check *) reg [WIDTH-1:0] rows[0:(1 << AT_BITS) - 1];
            reg [WIDTH-1:0] first_answer, second_answer, first_word, second_word;
            always @(posedge clk) begin
                if (write[w]) rows[first_at] <= data[WIDTH-1:0];
                first_answer <= rows[first_at];
                second_answer <= rows[second_at];
                {first_word, second_word} <= {first_answer, second_answer};
            end

            assign first[32*w+:WIDTH] = first_word;
            assign second[32*w+:WIDTH] = second_word;
            if (WIDTH < 32) begin : padding
                assign first[32*w+WIDTH+:32-WIDTH] = {32 - WIDTH{1'b0}};
                assign second[32*w+WIDTH+:32-WIDTH] = {32 - WIDTH{1'b0}};
            end
        end
    endgenerate

    wire unused = &data;
endmodule

`default_nettype wire
