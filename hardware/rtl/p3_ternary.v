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
    output wire [31:0] bus_read
);
    localparam ROW_BITS = $clog2(ROWS);
    localparam WORDS = (NIBBLES + 3) / 4;

    wire [31:0] bus_row = {24'd0, bus_at[15:8]};
    wire [31:0] bus_word = {24'd0, bus_at[7:0]};
    wire mine = bus_select && bus_row < ROWS && bus_word < WORDS;
    wire [4:0] at = {bus_at[16], bus_data[7:4]};

    wire [ROWS*NIBBLES-1:0] accepting;
    wire [ROWS*4*WORDS-1:0] stored;

    // The addressed word of every row. A write puts it back with one row changed, so that the RAMs
    // need no enable for each bit.
    wire [ROWS-1:0] addressed = {{(ROWS - 1) {1'b0}}, 1'b1} << bus_row[ROW_BITS-1:0];
    wire [4*ROWS-1:0] amended;
    reg [4*ROWS-1:0] word;
    reg [3:0] accepted;
    wire unused = &{bus_data, amended};

    assign bus_read = {28'd0, accepted};

    always @* begin : pick
        integer w;

        word = stored[0+:4*ROWS];
        for (w = 1; w < WORDS; w = w + 1) if (bus_word == w) word = stored[4*ROWS*w+:4*ROWS];
    end

    genvar n;
    generate
        for (n = 0; n < 4; n = n + 1) begin : lane
            wire [ROWS-1:0] rows = word[ROWS*n+:ROWS];

            assign amended[ROWS*n+:ROWS] = bus_data[n] ? rows | addressed : rows & ~addressed;
            always @(posedge clk) accepted[n] <= mine && |(rows & addressed);
        end

        for (n = 0; n < 4 * WORDS; n = n + 1) begin : nibble
            if (n < NIBBLES) begin : present
                reg [ROWS-1:0] memory[0:31];

                assign accepting[ROWS*n+:ROWS] = memory[{bank, key[4*n+:4]}];
                assign stored[ROWS*n+:ROWS] = memory[at];

                always @(posedge clk)
                    if (mine && bus_write && bus_word == n / 4)
                        memory[at] <= amended[ROWS*(n%4)+:ROWS];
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
endmodule

`default_nettype wire
