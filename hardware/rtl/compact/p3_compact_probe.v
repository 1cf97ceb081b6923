// A packet that the host writes, to be parsed between two of the stream's, and its result. Both are kept
// 32 bits wide, so each beat takes several clocks.
`default_nettype none

module p3_compact_probe (
    input wire clk,
    input wire reset,

    input  wire        write_packet,
    input  wire        write_user,
    input  wire        send,
    output reg         busy,
    output reg  [31:0] summary,

    output reg          packet_valid,
    input  wire         packet_ready,
    output reg  [127:0] packet_data,
    output reg  [ 15:0] packet_keep,
    output reg          packet_last,
    output reg  [127:0] packet_user,

    input  wire         result_valid,
    output reg          result_ready,
    input  wire [127:0] result_data,
    input  wire         result_last,

    input  wire        bus_access,
    input  wire [ 7:0] bus_word,
    input  wire [31:0] bus_data,
    output wire        bus_done,
    output wire [31:0] bus_read
);
    // The packet. The host's writes are taken a clock late, which its next access cannot overtake.

    reg writes_packet, writes_user, sends;
    reg [7:0] word;
    reg [31:0] data;
    always @(posedge clk)
        {writes_packet, writes_user, sends, word, data} <= {write_packet, write_user, send && !reset, bus_word, bus_data};

    reg [7:0] read_at;
    wire [31:0] packet_word;
    p3_ram #(.AT_BITS(8)) packet (
        .clk(clk), .write(writes_packet), .write_at(word), .data(data), .read_at(read_at), .read(packet_word)
    );

    // A beat's words are asked for while bits 0 to 3 of this are set, and come two clocks later.
    reg [5:0] filling;
    reg [11:0] left;
    wire is_taken = packet_valid && packet_ready;
    integer i;
    always @(posedge clk) begin
        for (i = 0; i < 4; i = i + 1) if (writes_user && word == i[7:0]) packet_user[32*i+:32] <= data;
        filling <= {filling[4:0], sends || is_taken && !packet_last};
        if (|filling[3:0]) read_at <= read_at + 8'd1;
        if (|filling[5:2]) packet_data <= {packet_word, packet_data[127:32]};
        packet_keep <= |left[11:4] ? 16'hffff : ~(16'hffff << left[3:0]);
        packet_last <= left <= 12'd16;
        if (filling[5]) packet_valid <= 1'b1;
        if (is_taken) {packet_valid, left} <= {1'b0, left - 12'd16};
        if (sends) {read_at, left} <= {8'd0, data[11:0]};
        if (reset) {filling, packet_valid} <= 7'd0;
    end

    // The result.

    reg [7:0] write_at, stored_at;
    reg [31:0] result_word;
    reg stores;
    wire [1:0] lane = write_at[1:0];
    wire copies = result_valid && !result_ready;
    always @(posedge clk) begin
        {stores, stored_at, result_word} <= {copies, write_at, result_data[32*lane+:32]};
        if (copies) write_at <= write_at + 8'd1;
        result_ready <= copies && lane == 2'd3;
        if (result_ready && result_last) {busy, summary} <= {1'b0, result_data[31:0]};
        if (sends) {busy, write_at} <= {1'b1, 8'd0};
        if (reset) {busy, result_ready} <= 2'b00;
    end

    wire [31:0] kept_word;
    p3_ram #(.AT_BITS(8)) result (
        .clk(clk), .write(stores), .write_at(stored_at), .data(result_word), .read_at(word), .read(kept_word)
    );

    reg [2:0] waited;
    always @(posedge clk) waited <= bus_access ? {waited[1:0], 1'b1} : 3'd0;
    assign bus_done = bus_access && waited[2];
    assign bus_read = waited[2] ? kept_word : 32'd0;
endmodule

`default_nettype wire
