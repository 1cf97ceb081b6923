// Holds an engine's packets and their scratch words, and reads each step's field: stages 3 to 10.
// A signal's name ends with the stage that it is valid in.
//
// Each of four RAMs holds every fourth byte, so any four bytes in a row come one from each. They then
// stand in the order of the RAMs, and the rotation that the step asks for puts them right as well.
`default_nettype none

module p3_compact_field #(
    parameter BUFFER_BITS  = 4,
    parameter SCRATCH_BITS = 5,
    parameter WINDOW       = 256
) (
    input wire clk,

    // A beat of a packet. The row after the window's has its `tuser`.
    input wire                      load,
    input wire [   BUFFER_BITS-1:0] load_buffer,
    input wire [$clog2(WINDOW)-4:0] load_row,
    input wire [             127:0] load_data,

    input wire                    save,
    input wire [ BUFFER_BITS-1:0] save_buffer,
    input wire [SCRATCH_BITS-1:0] save_word,
    input wire [            31:0] save_data,

    input wire [BUFFER_BITS-1:0] buffer_5,
    input wire [            9:0] offset_3,
    input wire [            9:0] limit_4,
    input wire [           31:0] sum_7,
    input wire [            1:0] source_3,
    input wire [            9:0] at_3,
    input wire [            4:0] rotation_3,
    input wire [            4:0] low_3,
    input wire [            4:0] high_3,
    input wire                   inverts_3,

    output reg  [31:0] value_10,
    output reg  [15:0] key_10,
    output wire        is_beyond_10  // it would read what is in the packet but past the window
);
    localparam [1:0] PACKET = 0, SIDEBAND = 1, SCRATCH = 2, SUM = 3;
    localparam ROW_BITS = $clog2(WINDOW) - 3;
    localparam [31:0] LAST_BYTE = WINDOW - 1;

    // Stages 3 to 5: where the bytes are, and which of them the packet has.

    reg [1:0] source_4;
    reg [10:0] first_4;
    reg [SCRATCH_BITS-1:0] word_4, word_5;
    wire [10:0] sideband_at = LAST_BYTE[10:0] + 11'd1 | {7'd0, at_3[1:0], 2'd0};
    always @(posedge clk) begin
        source_4 <= source_3;
        first_4 <= source_3 == PACKET ? {1'b0, offset_3} + {1'b0, at_3} : sideband_at;
        {word_4, word_5} <= {at_3[SCRATCH_BITS-1:0], word_4};
    end

    reg [1:0] source_5, skew_5;
    reg signed [11:0] bytes_left_5;
    reg is_beyond_5;
    always @(posedge clk) begin
        {source_5, skew_5} <= {source_4, first_4[1:0]};
        bytes_left_5 <= {2'd0, limit_4} - {1'd0, first_4};
        is_beyond_5 <= source_4 == PACKET && limit_4[ROW_BITS+3] && limit_4[0] && first_4 > LAST_BYTE[10:0] - 11'd3;
    end
    p3_shift #(.CLOCKS(5)) beyond (clk, is_beyond_5, is_beyond_10);

    // Stages 5 to 8: the four bytes, or a word from elsewhere.

    wire [1:0] source_7, skew_7;
    p3_shift #(.WIDTH(4), .CLOCKS(2)) to_7 (clk, {source_5, skew_5}, {source_7, skew_7});

    wire [31:0] scratch_7;
    p3_ram #(.AT_BITS(BUFFER_BITS + SCRATCH_BITS)) scratch (
        .clk(clk), .write(save), .write_at({save_buffer, save_word}), .data(save_data),
        .read_at({buffer_5, word_5}), .read(scratch_7)
    );

    reg loads;
    reg [BUFFER_BITS+ROW_BITS-1:0] load_at;
    reg [127:0] beat;
    always @(posedge clk) {loads, load_at, beat} <= {load, load_buffer, load_row, load_data};

    wire [31:0] bytes_8;
    genvar n;
    generate
        for (n = 0; n < 4; n = n + 1) begin : lane
            localparam [1:0] LANE = n;

            // This lane's byte is the `nth` of the four. It is in the next word if the first is past it.
            wire [1:0] nth_5 = LANE - skew_5;
            wire [ROW_BITS+3:0] last_4 = first_4[ROW_BITS+3:0] + {{ROW_BITS + 2{1'b0}}, ~LANE};
            reg [ROW_BITS+1:0] word_at_5;
            reg [1:0] column_6, column_7;
            reg is_there_6, is_there_7;
            wire [31:0] row_7;
            reg [7:0] byte_8;
            p3_ram #(.AT_BITS(BUFFER_BITS + ROW_BITS)) ram (
                .clk(clk), .write(loads), .write_at(load_at),
                .data({beat[8*n+96+:8], beat[8*n+64+:8], beat[8*n+32+:8], beat[8*n+:8]}),
                .read_at({buffer_5, word_at_5[ROW_BITS+1:2]}), .read(row_7)
            );
            always @(posedge clk) begin
                word_at_5 <= last_4[ROW_BITS+3:2];
                {column_6, column_7} <= {word_at_5[1:0], column_6};
                is_there_6 <= source_5 == SIDEBAND || source_5 == PACKET && bytes_left_5 > $signed({10'd0, nth_5});
                is_there_7 <= is_there_6;
                byte_8 <= is_there_7 ? row_7[8*column_7+:8] : 8'd0;
            end
            assign bytes_8[24-8*n+:8] = byte_8;
            wire unused = &last_4[1:0];
        end
    endgenerate

    // Stages 8 to 10: the rotation, in two parts, and the mask.

    wire [4:0] rotation_7, low_8, high_8;
    wire inverts_9;
    p3_shift #(.WIDTH(5), .CLOCKS(4)) rotation (clk, rotation_3, rotation_7);
    p3_shift #(.WIDTH(10), .CLOCKS(5)) ends (clk, {low_3, high_3}, {low_8, high_8});
    p3_shift #(.CLOCKS(6)) inverts (clk, inverts_3, inverts_9);

    function automatic [31:0] rotated(input [31:0] word, input integer by, input is_wanted);
        rotated = is_wanted ? word << by | word >> (32 - by) : word;
    endfunction

    reg [31:0] other_8, word_9, mask_9;
    reg [4:0] rotation_8;
    reg [1:0] rotation_9;
    wire [31:0] word_8 = bytes_8 | other_8;
    wire [31:0] rotated_9 = rotated(rotated(word_9, 2, rotation_9[1]), 1, rotation_9[0]);
    wire [31:0] from_low, to_high;
    generate
        for (n = 0; n < 32; n = n + 1) begin : mask
            // These are tables of 32 bits, as a comparison would take a carry chain for each bit.
            localparam [31:0] AT_MOST = ~(32'hfffffffe << n), AT_LEAST = 32'hffffffff << n;
            assign {from_low[n], to_high[n]} = {AT_MOST[low_8], AT_LEAST[high_8]};
        end
    endgenerate
    always @(posedge clk) begin
        other_8 <= source_7 == SCRATCH ? scratch_7 : source_7 == SUM ? sum_7 : 32'd0;
        rotation_8 <= rotation_7 + {skew_7, 3'd0};
        word_9 <= rotated(rotated(rotated(word_8, 16, rotation_8[4]), 8, rotation_8[3]), 4, rotation_8[2]);
        rotation_9 <= rotation_8[1:0];
        mask_9 <= from_low & to_high;
        value_10 <= mask_9 & (inverts_9 ? ~rotated_9 : rotated_9);
        key_10 <= rotated_9[15:0];
    end
endmodule

`default_nettype wire
