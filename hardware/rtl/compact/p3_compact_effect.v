// Does what a step asks with its sum, and decides whether the parse goes on: stages 11 to 13. A signal's
// name ends with the stage that it is valid in. hardware/src/compact/machine.rs says the same in Rust.
`default_nettype none

module p3_compact_effect #(
    parameter BEAT_BITS = 5,
    parameter WINDOW    = 256
) (
    input wire clk,

    input wire [ 2:0] effect_11,
    input wire [11:0] tag_11,
    input wire [ 9:0] size_11,
    input wire        needs_size_11,
    input wire [31:0] sum_11,
    input wire        is_beyond_11,
    input wire        has_tables_12,
    input wire        bank_12,

    // The packet's state, before and after. The engine says what each part means.
    input  wire [          9:0] offset_10,
    input  wire [          9:0] limit_10,
    input  wire [          9:0] end_10,
    input  wire [          9:0] next_offset_12,
    input  wire [          9:0] next_limit_12,
    input  wire [BEAT_BITS-1:0] record_11,
    input  wire [BEAT_BITS+1:0] word_11,
    output reg  [          9:0] end_13,
    output reg  [          9:0] next_offset_13,
    output reg  [          9:0] next_limit_13,
    output reg  [BEAT_BITS-1:0] record_13,
    output reg  [BEAT_BITS+1:0] word_13,
    output reg                  is_over_13,

    output reg saves_13,

    // A word for the result, in each lane that `lanes` has. Those above the first get 0.
    output reg [          3:0] lanes_13,
    output reg [BEAT_BITS-1:0] beat_13,
    output reg [         31:0] data_13,
    output reg                 starts_record_13
);
    localparam [2:0] STORE = 1, SAVE = 2, CHECK = 3, END = 4, COMMIT = 5, FINISH = 6, REJECT = 7;
    localparam [2:0] OK = 0, TRUNCATED = 1, MALFORMED = 2, BEYOND_WINDOW = 3, NO_TABLES = 4, REJECTED = 5;
    localparam [9:0] FAR = 1023;

    // Stages 10 to 12: every comparison, each by itself.

    reg [9:0] offset_11, limit_11, end_11, left_11;
    reg [10:0] datagram_end_11;
    always @(posedge clk) begin
        {offset_11, limit_11, end_11} <= {offset_10, limit_10, end_10};
        left_11 <= limit_10 - offset_10;
        datagram_end_11 <= {1'b0, offset_10} + {1'b0, end_10};
    end

    wire [9:0] length_11 = sum_11[9:0];
    reg [7:0] does_12;
    reg [11:0] tag_12;
    reg [31:0] sum_12;
    reg [9:0] offset_12, end_12, layer_end_12, narrowed_12;
    reg [BEAT_BITS-1:0] record_12, next_record_12;
    reg [BEAT_BITS+1:0] word_12;
    reg is_far_12, is_short_12, is_below_size_12, is_past_end_12, has_end_12, is_past_limit_12;
    reg is_beyond_12, is_cut_12, is_full_12;
    always @(posedge clk) begin
        does_12 <= 8'd1 << effect_11;
        tag_12 <= effect_11 == SAVE ? 12'd0 : tag_11;
        {sum_12, offset_12, end_12, record_12, word_12} <= {sum_11, offset_11, end_11, record_11, word_11};
        is_beyond_12 <= is_beyond_11;
        is_far_12 <= |sum_11[31:10];
        is_short_12 <= size_11 > left_11;
        is_below_size_12 <= needs_size_11 && length_11 < size_11;
        is_past_end_12 <= length_11 > end_11;
        has_end_12 <= end_11 != FAR;
        is_past_limit_12 <= length_11 > left_11;
        // The limit is one more than the window if the packet is any longer.
        is_cut_12 <= limit_11[$clog2(WINDOW)] && limit_11[0];
        // The last beat is kept for the summary.
        is_full_12 <= effect_11 == STORE ? &word_11[BEAT_BITS+1:2] : effect_11 == COMMIT && &record_11;
        layer_end_12 <= offset_11 + length_11;
        narrowed_12 <= datagram_end_11 < {1'b0, limit_11} ? datagram_end_11[9:0] : limit_11;
        next_record_12 <= word_11[BEAT_BITS+1:2] + {{BEAT_BITS - 1{1'b0}}, |word_11[1:0]};
    end

    // Stage 12: the verdict. The first reason to end counts.

    wire is_malformed = does_12[CHECK] && sum_12[31]
        || does_12[COMMIT] && (is_far_12 ? has_end_12 : is_below_size_12 || is_past_end_12);
    wire is_too_long = does_12[COMMIT] && (is_far_12 || is_past_limit_12);
    wire is_over = is_beyond_12 || is_short_12 || is_malformed || is_too_long || is_full_12
        || does_12[FINISH] || does_12[REJECT];
    wire [2:0] too_short = is_cut_12 ? BEYOND_WINDOW : TRUNCATED;
    wire [2:0] status = !has_tables_12 ? NO_TABLES
        : is_beyond_12 ? BEYOND_WINDOW
        : is_short_12 ? too_short
        : is_malformed ? MALFORMED
        : is_too_long ? too_short
        : is_full_12 ? BEYOND_WINDOW
        : does_12[REJECT] ? REJECTED : OK;

    wire [6:0] beats = {{7 - BEAT_BITS{1'b0}}, record_12};
    wire [31:0] summary = {beats[5:0], bank_12, status, next_offset_12, tag_12};
    wire [31:0] record = {sum_12[9:0], offset_12, tag_12};
    wire has_no_words = word_12 == {record_12, 2'd1};

    always @(posedge clk) begin
        is_over_13 <= is_over;
        saves_13 <= does_12[SAVE];

        // A packet that is over has no more use for its state.
        end_13 <= does_12[END] ? sum_12[9:0] | {10{is_far_12}} : does_12[COMMIT] ? FAR : end_12;
        next_offset_13 <= does_12[COMMIT] ? layer_end_12 : next_offset_12;
        next_limit_13 <= does_12[COMMIT] ? narrowed_12 : next_limit_12;
        record_13 <= does_12[COMMIT] ? next_record_12 : record_12;
        word_13 <= does_12[COMMIT] ? {next_record_12, 2'd1} : word_12 + {{BEAT_BITS + 1{1'b0}}, does_12[STORE]};

        // A record's first word comes last, and a summary takes the place of the record that was under way.
        lanes_13 <= is_over ? 4'b1111
            : does_12[COMMIT] ? {{3{has_no_words}}, 1'b1}
            : does_12[STORE] ? 4'b1111 << word_12[1:0] : 4'b0000;
        beat_13 <= does_12[STORE] && !is_over ? word_12[BEAT_BITS+1:2] : record_12;
        data_13 <= is_over ? summary : does_12[COMMIT] ? record : sum_12;
        starts_record_13 <= does_12[COMMIT] && !is_over;
    end

    wire unused = &{does_12[0], beats[6]};
endmodule

`default_nettype wire
