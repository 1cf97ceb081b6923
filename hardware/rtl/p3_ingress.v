// Gathers a packet's first WINDOW bytes from its beats, and offers them once its last has come.

`default_nettype none

module p3_ingress #(
    parameter WINDOW     = 256,
    parameter DATA_BYTES = 64,
    parameter USER_BITS  = 8
) (
    input wire clk,
    input wire reset,

    input  wire                    in_valid,
    input  wire [8*DATA_BYTES-1:0] in_data,
    input  wire [  DATA_BYTES-1:0] in_keep,
    input  wire                    in_last,
    input  wire [   USER_BITS-1:0] in_user,

    input  wire                 ready,   // takes a beat, and hands on what was offered
    output reg                  valid,
    output reg  [ 8*WINDOW-1:0] window,  // stale past the packet's end
    output reg  [         11:0] length,  // exact up to WINDOW, and above it for a longer packet
    output reg  [USER_BITS-1:0] user     // that of the first beat
);
    localparam [11:0] FULL = WINDOW[11:0], BEAT = DATA_BYTES[11:0];

    reg first;
    wire [11:0] so_far = first ? 12'd0 : length;

    function automatic [11:0] kept(input [DATA_BYTES-1:0] keep);
        integer i;
        begin
            kept = 12'd0;
            for (i = 0; i < DATA_BYTES; i = i + 1) if (keep[i]) kept = i[11:0] + 12'd1;
        end
    endfunction

    integer at;
    always @(posedge clk) begin
        if (ready) valid <= in_valid && in_last;
        if (ready && in_valid) begin
            for (at = 0; at < WINDOW; at = at + DATA_BYTES)
                if (so_far == at[11:0]) window[8*at+:8*DATA_BYTES] <= in_data;
            if (so_far <= FULL) length <= so_far + (in_last ? kept(in_keep) : BEAT);
            if (first) user <= in_user;
            first <= in_last;
        end
        if (reset) {valid, first} <= 2'b01;
    end
endmodule

`default_nettype wire
