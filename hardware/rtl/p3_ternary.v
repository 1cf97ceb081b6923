// Two banks of ternary rows. In one clock it finds the first row that matches a key.
//
// Masks and values are not kept as such, which would take four flip-flops for each bit of each
// row. Each nibble of the key addresses a small RAM that says which rows accept that nibble, and
// the answers are ANDed. On the table bus a word is four nibbles of one row: `bus_data[7:4]` is a
// nibble's value, and bits 3:0 say whether each of the four accepts it. p3_sweep makes masks and
// values of that.

`default_nettype none

module p3_ternary #(
    parameter ROWS    = 32,
    parameter NIBBLES = 2
) (
    input wire clk,

    input  wire                    enable,
    input  wire                    bank,
    input  wire [   4*NIBBLES-1:0] key,
    output reg                     hit,
    output reg  [$clog2(ROWS)-1:0] row,

    input  wire        bus_select,
    input  wire        bus_write,
    input  wire [16:0] bus_at,
    input  wire [31:0] bus_data,
    output reg  [31:0] bus_read
);
    localparam ROW_BITS = $clog2(ROWS);
    localparam WORDS = (NIBBLES + 3) / 4;

    wire [31:0] bus_row = {24'd0, bus_at[15:8]};
    wire [31:0] bus_word = {24'd0, bus_at[7:0]};
    wire mine = bus_select && bus_row < ROWS && bus_word < WORDS;
    wire [4:0] at = {bus_at[16], bus_data[7:4]};
    wire unused = &bus_data;

    wire [ROWS*NIBBLES-1:0] accepting;
    wire [ROWS*4*WORDS-1:0] stored;

    genvar n;
    generate
        for (n = 0; n < 4 * WORDS; n = n + 1) begin : nibble
            if (n < NIBBLES) begin : present
                reg [ROWS-1:0] memory[0:31];

                assign accepting[ROWS*n+:ROWS] = memory[{bank, key[4*n+:4]}];
                assign stored[ROWS*n+:ROWS] = memory[at];

                always @(posedge clk)
                    if (mine && bus_write && bus_word == n / 4)
                        memory[at][bus_row[ROW_BITS-1:0]] <= bus_data[n%4];
            end else begin : absent
                assign stored[ROWS*n+:ROWS] = {ROWS{1'b1}};
            end
        end
    endgenerate

    always @(posedge clk)
        if (enable) begin : match
            integer i;
            reg [ROWS-1:0] rows;

            rows = {ROWS{1'b1}};
            for (i = 0; i < NIBBLES; i = i + 1) rows = rows & accepting[ROWS*i+:ROWS];
            hit <= |rows;
            row <= {ROW_BITS{1'b0}};
            for (i = ROWS - 1; i >= 0; i = i - 1) if (rows[i]) row <= i[ROW_BITS-1:0];
        end

    always @(posedge clk) begin
        bus_read <= 32'd0;
        if (mine) begin : read_back
            integer i, w;
            reg [ROWS-1:0] rows;

            for (i = 0; i < 4; i = i + 1) begin
                rows = stored[ROWS*i+:ROWS];
                for (w = 1; w < WORDS; w = w + 1) if (bus_word == w) rows = stored[ROWS*(4*w+i)+:ROWS];
                bus_read[i] <= rows[bus_row[ROW_BITS-1:0]];
            end
        end
    end
endmodule

`default_nettype wire
