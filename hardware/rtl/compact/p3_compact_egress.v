// Collects results from the engines in the order in which their packets came, and says what to count.
//
// A result takes one clock to start, and one for each beat. A beat is asked for at stage 0, and is here
// at stage 4. A signal's name ends with the stage that it is valid in.
`default_nettype none

module p3_compact_egress #(
    parameter ENGINES     = 4,
    parameter BUFFER_BITS = 4,
    parameter BEAT_BITS   = 5,
    parameter ID_BITS     = 8
) (
    input wire clk,
    input wire reset,

    // What must be remembered of each packet that is submitted.
    input wire               submit,
    input wire [ID_BITS-1:0] submit_id,
    input wire               submit_is_probe,
    input wire               submit_has_tables,
    input wire               submit_bank,

    input  wire [          ENGINES-1:0] is_ready,
    input  wire [ENGINES*BEAT_BITS-1:0] last_beats,
    output reg  [        BEAT_BITS-1:0] beat_1,
    input  wire [      ENGINES*129-1:0] results_3,
    output reg  [          ENGINES-1:0] is_taken_1,

    output wire        counts_4,
    output wire [11:0] tag_4,
    output wire        bank_4,
    output wire        leaves_bank_4,

    output wire               valid,
    input  wire               pop,
    output wire [      127:0] data,
    output wire               starts_record,
    output wire               last,
    output wire [ID_BITS-1:0] id,
    output wire               is_probe
);
    localparam ENGINE_BITS = ENGINES > 1 ? $clog2(ENGINES) : 1;
    localparam [31:0] LAST_ENGINE = ENGINES - 1;
    localparam [2:0] REJECTED = 5;

    reg is_reading, is_last_0;
    reg [ENGINE_BITS-1:0] engine_0;
    reg [BEAT_BITS-1:0] beat_0, beats_left_0;
    wire has_room;
    wire reads_0 = is_reading && has_room, ends_0 = reads_0 && is_last_0;

    // A packet's ticket is there long before its result.
    wire [ID_BITS+2:0] ticket_0;
    wire unused_room, has_ticket;
    p3_fifo #(.WIDTH(ID_BITS + 3), .AT_BITS($clog2(ENGINES) + BUFFER_BITS)) tickets (
        .clk(clk), .reset(reset), .has_room(unused_room), .valid(has_ticket), .out(ticket_0), .pop(ends_0),
        .push(submit), .in({submit_id, submit_is_probe, submit_has_tables, submit_bank})
    );

    wire [BEAT_BITS-1:0] last_beat = last_beats[BEAT_BITS*engine_0+:BEAT_BITS];
    reg [4:1] is_read;
    always @(posedge clk) begin
        if (!is_reading) begin
            is_reading <= has_ticket && is_ready[engine_0] && !is_taken_1[engine_0];
            {beat_0, beats_left_0, is_last_0} <= {{BEAT_BITS{1'b0}}, last_beat, last_beat == 0};
        end
        if (reads_0) {beat_0, beats_left_0, is_last_0} <= {beat_0 + 1'b1, beats_left_0 - 1'b1, beats_left_0 == 1};
        beat_1 <= beat_0;
        is_taken_1 <= {ENGINES{1'b0}};
        if (ends_0) begin
            is_reading <= 1'b0;
            is_taken_1[engine_0] <= 1'b1;
            engine_0 <= engine_0 == LAST_ENGINE[ENGINE_BITS-1:0] ? {ENGINE_BITS{1'b0}} : engine_0 + 1'b1;
        end
        is_read <= {is_read[3:1], reads_0};
        if (reset) begin
            is_taken_1 <= {ENGINES{1'b0}};
            {is_reading, engine_0, is_read} <= {ENGINE_BITS + 5{1'b0}};
        end
    end

    wire [ENGINE_BITS-1:0] engine_3;
    wire [ID_BITS-1:0] id_4;
    wire is_probe_4, has_tables_4, is_last_4;
    p3_shift #(.WIDTH(ENGINE_BITS), .CLOCKS(3)) to_3 (clk, engine_0, engine_3);
    p3_shift #(.WIDTH(ID_BITS + 4), .CLOCKS(4)) to_4 (
        clk, {ticket_0, is_last_0}, {id_4, is_probe_4, has_tables_4, bank_4, is_last_4}
    );

    reg [128:0] result_4;
    integer e;
    always @(posedge clk) begin
        result_4 <= results_3[0+:129];
        for (e = 1; e < ENGINES; e = e + 1) if (engine_3 == e[ENGINE_BITS-1:0]) result_4 <= results_3[129*e+:129];
    end

    // A record and a reject count under their tags, and any other summary under its status.
    wire [2:0] status_4 = result_4[24:22];
    assign counts_4 = is_read[4] && (result_4[128] || is_last_4);
    assign tag_4 = is_last_4 && status_4 != REJECTED ? {9'd0, status_4} : result_4[11:0];
    assign leaves_bank_4 = is_read[4] && is_last_4 && has_tables_4;

    p3_fifo #(.WIDTH(ID_BITS + 131), .AT_BITS(4), .SLACK(5)) beats (
        .clk(clk), .reset(reset), .has_room(has_room), .valid(valid), .pop(pop),
        .push(is_read[4]), .in({id_4, is_probe_4, is_last_4, result_4}),
        .out({id, is_probe, last, starts_record, data})
    );
endmodule

`default_nettype wire
