// Holds an engine's results while they are written, and gives them up in the order of their packets.
`default_nettype none

module p3_compact_results #(
    parameter BUFFER_BITS = 4,
    parameter BEAT_BITS   = 5
) (
    input wire clk,
    input wire reset,

    // `data` goes to the first of `lanes`, and 0 to the others.
    input wire [            3:0] lanes,
    input wire [BUFFER_BITS-1:0] buffer,
    input wire [  BEAT_BITS-1:0] beat,
    input wire [           31:0] data,
    input wire                   starts_record,
    input wire                   is_summary,

    // The oldest result. A beat of it is there two clocks after it is asked for.
    output reg                  is_ready,
    output reg  [BEAT_BITS-1:0] last_beat,
    input  wire [BEAT_BITS-1:0] read_beat,
    output wire [        128:0] read,       // on top, whether it starts a record
    input  wire                 is_taken
);
    reg [(1 << BUFFER_BITS)-1:0] is_whole;
    reg [BEAT_BITS-1:0] last_beats[0:(1 << BUFFER_BITS) - 1];
    reg [BUFFER_BITS-1:0] oldest;

    always @(posedge clk) begin
        if (is_summary) begin
            is_whole[buffer] <= 1'b1;
            last_beats[buffer] <= beat;
        end
        if (is_taken) begin
            is_whole[oldest] <= 1'b0;
            oldest <= oldest + 1'b1;
        end
        is_ready <= is_whole[oldest] && !is_taken;
        last_beat <= last_beats[oldest];
        if (reset) begin
            is_whole <= {1 << BUFFER_BITS{1'b0}};
            {oldest, is_ready} <= {BUFFER_BITS + 1{1'b0}};
        end
    end

    reg [BUFFER_BITS+BEAT_BITS-1:0] write_at;
    reg [3:0] writes;
    reg starts;
    always @(posedge clk) {write_at, writes, starts} <= {buffer, beat, lanes, starts_record};

    wire [4:0] has_lane_below = {lanes, 1'b0};
    wire [3:0] marks;
    genvar n;
    generate
        for (n = 0; n < 4; n = n + 1) begin : lane
            reg [31:0] word;
            always @(posedge clk) word <= has_lane_below[n] ? 32'd0 : data;
            p3_ram #(.WIDTH(33), .AT_BITS(BUFFER_BITS + BEAT_BITS)) ram (
                .clk(clk), .write(writes[n]), .write_at(write_at), .data({starts, word}),
                .read_at({oldest, read_beat}), .read({marks[n], read[32*n+:32]})
            );
        end
    endgenerate
    assign read[128] = marks[0];

    wire unused = &{marks[3:1], has_lane_below[4]};
endmodule

`default_nettype wire
