// Two banks of rows of 32-bit words. Packets read a whole row in one clock; the table bus reads
// and writes one word.

`default_nettype none

module p3_table #(
    parameter ROWS  = 32,
    parameter WORDS = 1
) (
    input wire clk,

    input  wire                    enable,
    input  wire                    bank,
    input  wire [$clog2(ROWS)-1:0] row,
    output reg  [    32*WORDS-1:0] words,

    input  wire        bus_select,
    input  wire        bus_write,
    input  wire [16:0] bus_at,
    input  wire [31:0] bus_data,
    output reg  [31:0] bus_read
);
    localparam ROW_BITS = $clog2(ROWS);

    wire [31:0] bus_row = {24'd0, bus_at[15:8]};
    wire [31:0] bus_word = {24'd0, bus_at[7:0]};
    wire mine = bus_select && bus_row < ROWS && bus_word < WORDS;
    wire [ROW_BITS:0] at = {bus_at[16], bus_row[ROW_BITS-1:0]};
    wire [32*WORDS-1:0] stored;

    genvar w;
    generate
        for (w = 0; w < WORDS; w = w + 1) begin : word
            reg [31:0] memory[0:(2 << ROW_BITS) - 1];

            assign stored[32*w+:32] = memory[at];

            always @(posedge clk) begin
                if (enable) words[32*w+:32] <= memory[{bank, row}];
                if (mine && bus_write && bus_word == w) memory[at] <= bus_data;
            end
        end
    endgenerate

    always @(posedge clk) bus_read <= mine ? stored[32*bus_word+:32] : 32'd0;
endmodule

`default_nettype wire
