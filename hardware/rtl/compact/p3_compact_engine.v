// An engine: a ring of 14 stages, each with a packet of its own or none. A packet takes one step of the
// program each time round, so the engine takes a step in every clock and no step waits for another.
// A signal's name ends with the stage that it is valid in.
//
//   0-2   fetch the step        7-9    fetch its branch       11-13  have its effect
//   3-10  read its field        10-11  add; match the cases   13-0   let a waiting packet in
`default_nettype none

module p3_compact_engine #(
    parameter BUFFER_BITS  = 4,
    parameter STEP_BITS    = 10,
    parameter BRANCH_BITS  = 9,
    parameter SCRATCH_BITS = 5,
    parameter BEAT_BITS    = 5,
    parameter WINDOW       = 256
) (
    input wire clk,
    input wire reset,

    // A packet's beats go to the buffers in turn, and it is then submitted.
    input wire                      load,
    input wire [   BUFFER_BITS-1:0] load_buffer,
    input wire [$clog2(WINDOW)-4:0] load_row,
    input wire [             127:0] load_data,
    input wire                      submit,
    input wire [               9:0] submit_length,
    input wire                      submit_names_header,
    input wire                      submit_has_tables,
    input wire                      submit_bank,

    output wire [  STEP_BITS:0] step_at_0,
    input  wire                 turn_is_taken_0,
    input  wire [        127:0] step_2,
    output wire [BRANCH_BITS:0] branch_at_7,
    input  wire [        191:0] branch_9,
    output wire [          1:0] banks_in_use,  // by a packet in the ring
    output reg  [          1:0] banks_held,    // a clock ago, by such a packet or by one that waits

    output wire                 result_is_ready,
    output wire [BEAT_BITS-1:0] result_last_beat,
    input  wire [BEAT_BITS-1:0] result_beat,
    output wire [        128:0] result,
    input  wire                 result_is_taken
);
    localparam [9:0] FAR = 1023;
    localparam [2:0] NO_EFFECT = 0, FINISH = 6;
    localparam [1:0] SUM = 3;

    // The packets that wait for a place in the ring.

    wire is_waiting, waiting_names_header, admits, unused_room;
    wire [9:0] waiting_length;
    p3_fifo #(.WIDTH(11), .AT_BITS(BUFFER_BITS)) queue (
        .clk(clk), .reset(reset), .push(submit), .in({submit_length, submit_names_header}), .has_room(unused_room),
        .valid(is_waiting), .out({waiting_length, waiting_names_header}), .pop(admits)
    );

    // Their banks are not in the queue, where they could not all be seen at once. These have a bit for each buffer.
    localparam BUFFERS = 1 << BUFFER_BITS;
    reg [BUFFERS-1:0] last_submitted, next_admitted, wants_bank_0, wants_bank_1;
    wire [BUFFERS-1:0] submitted = {last_submitted[BUFFERS-2:0], last_submitted[BUFFERS-1]};
    wire [BUFFERS-1:0] comes = submit && submit_has_tables ? submitted : {BUFFERS{1'b0}};
    wire [BUFFERS-1:0] goes = admits ? next_admitted : {BUFFERS{1'b0}};
    wire waiting_bank = |(wants_bank_1 & next_admitted);
    wire waiting_has_tables = waiting_bank || |(wants_bank_0 & next_admitted);
    always @(posedge clk) begin
        if (submit) last_submitted <= submitted;
        if (admits) next_admitted <= {next_admitted[BUFFERS-2:0], next_admitted[BUFFERS-1]};
        wants_bank_0 <= wants_bank_0 & ~goes | (submit_bank ? {BUFFERS{1'b0}} : comes);
        wants_bank_1 <= wants_bank_1 & ~goes | (submit_bank ? comes : {BUFFERS{1'b0}});
        banks_held <= banks_in_use | {|wants_bank_1, |wants_bank_0};
        if (reset) begin
            {last_submitted, next_admitted} <= {1'b1, {2 * BUFFERS - 2{1'b0}}, 1'b1};
            {wants_bank_0, wants_bank_1} <= {2 * BUFFERS{1'b0}};
        end
    end

    // A packet's state. In these three, bit N is for the packet at stage N.
    reg [13:0] is_live, has_tables, bank;
    reg [BUFFER_BITS-1:0] buffer_0, next_buffer;
    reg [STEP_BITS-1:0] label_0;  // its next step
    reg [31:0] sum_0;
    reg [9:0] offset_0, limit_0;  // its layer's first byte, and the one past the last that the layer can see
    reg [9:0] next_offset_0, next_limit_0;  // the same for the next layer, once this one is committed
    reg [9:0] end_0;  // where this layer says that its datagram ends
    reg [BEAT_BITS-1:0] record_0;  // where this layer's record starts in the result
    reg [BEAT_BITS+1:0] word_0;  // where its next word goes

    wire [13:0] is_user = is_live & has_tables;
    assign banks_in_use = {|(is_user & bank), |(is_user & ~bank)};

    // Stages 0 to 3: the step. A packet whose turn the host took gets one that changes nothing, and a
    // packet that came while no bank was active gets one that ends it.

    assign step_at_0 = {bank[0], label_0};

    wire turn_is_taken_2;
    wire [STEP_BITS-1:0] label_2;
    wire [9:0] offset_2, limit_2, next_offset_2, next_limit_2;
    p3_shift #(.WIDTH(41 + STEP_BITS), .CLOCKS(2)) to_2 (
        clk,
        {turn_is_taken_0, label_0, offset_0, limit_0, next_offset_0, next_limit_0},
        {turn_is_taken_2, label_2, offset_2, limit_2, next_offset_2, next_limit_2}
    );

    wire acts_2 = has_tables[2] && !turn_is_taken_2, enters_2 = acts_2 && step_2[64+26];
    reg acts_3, inverts_3, keeps_3, is_upper_3, needs_size_3;
    reg [1:0] source_3;
    reg [2:0] effect_3;
    reg [4:0] rotation_3, low_3, high_3;
    reg [9:0] at_3, size_3, offset_3, limit_3, limit_4;
    reg [11:0] tag_3;
    reg [15:0] addend_3;
    reg [STEP_BITS-1:0] next_3;
    reg [BRANCH_BITS-1:0] branch_3;
    always @(posedge clk) begin
        {high_3, low_3, rotation_3, source_3, at_3} <= step_2[0+:27];
        {keeps_3, is_upper_3, addend_3} <= step_2[32+:18];
        {needs_size_3, effect_3, size_3, tag_3} <= step_2[64+:26];
        {inverts_3, branch_3, next_3} <= {step_2[96+25], step_2[96+13+:BRANCH_BITS], step_2[96+:STEP_BITS]};
        acts_3 <= acts_2;
        if (!acts_2) begin
            {high_3, low_3, rotation_3, source_3} <= {5'd0, 5'd1, 5'd0, SUM};
            {keeps_3, is_upper_3, addend_3} <= {2'b10, 16'd0};
            {effect_3, size_3, tag_3} <= {has_tables[2] ? NO_EFFECT : FINISH, 22'd0};
            next_3 <= label_2;
        end
        {offset_3, limit_3} <= enters_2 ? {next_offset_2, next_limit_2} : {offset_2, limit_2};
        limit_4 <= limit_3;
    end

    // Stages 3 to 11: the field, and the sum.

    wire [BUFFER_BITS-1:0] buffer_5, buffer_13;
    wire [31:0] sum_7, sum_9, value_10, data_13;
    wire [15:0] key_10, addend_9;
    wire [11:0] tag_11;
    wire [SCRATCH_BITS-1:0] save_word_13;
    wire is_beyond_10, keeps_9, is_upper_9, saves_13;
    p3_shift #(.WIDTH(BUFFER_BITS), .CLOCKS(5)) buffer_to_5 (clk, buffer_0, buffer_5);
    p3_shift #(.WIDTH(BUFFER_BITS), .CLOCKS(8)) buffer_to_13 (clk, buffer_5, buffer_13);
    p3_shift #(.WIDTH(32), .CLOCKS(7)) sum_to_7 (clk, sum_0, sum_7);
    p3_shift #(.WIDTH(32), .CLOCKS(2)) sum_to_9 (clk, sum_7, sum_9);
    p3_shift #(.WIDTH(18), .CLOCKS(6)) to_9 (clk, {keeps_3, is_upper_3, addend_3}, {keeps_9, is_upper_9, addend_9});
    p3_shift #(.WIDTH(SCRATCH_BITS), .CLOCKS(2)) word_to_13 (clk, tag_11[SCRATCH_BITS-1:0], save_word_13);

    p3_compact_field #(.BUFFER_BITS(BUFFER_BITS), .SCRATCH_BITS(SCRATCH_BITS), .WINDOW(WINDOW)) field (
        .clk(clk), .load(load), .load_buffer(load_buffer), .load_row(load_row), .load_data(load_data),
        .save(is_live[13] && saves_13), .save_buffer(buffer_13), .save_word(save_word_13), .save_data(data_13),
        .buffer_5(buffer_5), .offset_3(offset_3), .limit_4(limit_4), .sum_7(sum_7),
        .source_3(source_3), .at_3(at_3), .rotation_3(rotation_3), .low_3(low_3), .high_3(high_3),
        .inverts_3(inverts_3), .value_10(value_10), .key_10(key_10), .is_beyond_10(is_beyond_10)
    );

    reg [31:0] base_10, sum_11;
    reg is_beyond_11;
    always @(posedge clk) begin
        base_10 <= (keeps_9 ? sum_9 : 32'd0) + (is_upper_9 ? {addend_9, 16'd0} : {{16{addend_9[15]}}, addend_9});
        sum_11 <= base_10 + value_10;
        is_beyond_11 <= is_beyond_10;
    end

    // Stages 7 to 12: the branch.

    wire acts_10;
    wire [STEP_BITS-1:0] next_11, label_12;
    assign branch_at_7[BRANCH_BITS] = bank[7];
    p3_shift #(.WIDTH(BRANCH_BITS), .CLOCKS(4)) branch_to_7 (clk, branch_3, branch_at_7[BRANCH_BITS-1:0]);
    p3_shift #(.CLOCKS(7)) acts_to_10 (clk, acts_3, acts_10);
    p3_shift #(.WIDTH(STEP_BITS), .CLOCKS(8)) next_to_11 (clk, next_3, next_11);

    p3_compact_branch #(.STEP_BITS(STEP_BITS)) branch (
        .clk(clk), .branch_9(branch_9), .has_cases_10(acts_10), .key_10(key_10), .next_11(next_11),
        .label_12(label_12)
    );

    // Stages 10 to 13: the effect.

    wire [2:0] effect_11;
    wire [9:0] size_11, offset_10, limit_10, end_10, next_offset_12, next_limit_12;
    wire [9:0] end_13, next_offset_13, next_limit_13;
    wire [BEAT_BITS-1:0] record_11, record_13, beat_13;
    wire [BEAT_BITS+1:0] word_11, word_13;
    wire [3:0] lanes_13;
    wire needs_size_11, is_over_13, starts_record_13;
    p3_shift #(.WIDTH(20), .CLOCKS(7)) layer_to_10 (clk, {offset_3, limit_3}, {offset_10, limit_10});
    p3_shift #(.WIDTH(10), .CLOCKS(10)) end_to_10 (clk, end_0, end_10);
    p3_shift #(.WIDTH(26), .CLOCKS(8)) effect_to_11 (
        clk, {needs_size_3, effect_3, size_3, tag_3}, {needs_size_11, effect_11, size_11, tag_11}
    );
    p3_shift #(.WIDTH(2 * BEAT_BITS + 2), .CLOCKS(11)) record_to_11 (clk, {record_0, word_0}, {record_11, word_11});
    p3_shift #(.WIDTH(20), .CLOCKS(10)) to_12 (clk, {next_offset_2, next_limit_2}, {next_offset_12, next_limit_12});

    p3_compact_effect #(.BEAT_BITS(BEAT_BITS), .WINDOW(WINDOW)) effect (
        .clk(clk), .effect_11(effect_11), .tag_11(tag_11), .size_11(size_11), .needs_size_11(needs_size_11),
        .sum_11(sum_11), .is_beyond_11(is_beyond_11), .has_tables_12(has_tables[12]), .bank_12(bank[12]),
        .offset_10(offset_10), .limit_10(limit_10), .end_10(end_10), .next_offset_12(next_offset_12),
        .next_limit_12(next_limit_12), .record_11(record_11), .word_11(word_11),
        .end_13(end_13), .next_offset_13(next_offset_13), .next_limit_13(next_limit_13),
        .record_13(record_13), .word_13(word_13), .is_over_13(is_over_13), .saves_13(saves_13),
        .lanes_13(lanes_13), .beat_13(beat_13), .data_13(data_13), .starts_record_13(starts_record_13)
    );

    p3_compact_results #(.BUFFER_BITS(BUFFER_BITS), .BEAT_BITS(BEAT_BITS)) results (
        .clk(clk), .reset(reset), .lanes(is_live[13] ? lanes_13 : 4'd0), .buffer(buffer_13), .beat(beat_13),
        .data(data_13), .starts_record(starts_record_13), .is_summary(is_live[13] && is_over_13),
        .is_ready(result_is_ready), .last_beat(result_last_beat), .read_beat(result_beat), .read(result),
        .is_taken(result_is_taken)
    );

    // From stage 13 to 0: the packet goes round again, or a waiting one takes its place.

    wire [STEP_BITS-1:0] label_13;
    wire [31:0] sum_13;
    wire [9:0] offset_13, limit_13;
    p3_shift #(.WIDTH(STEP_BITS)) label_to_13 (clk, label_12, label_13);
    p3_shift #(.WIDTH(32), .CLOCKS(2)) sum_to_13 (clk, sum_11, sum_13);
    p3_shift #(.WIDTH(20), .CLOCKS(3)) layer_to_13 (clk, {offset_10, limit_10}, {offset_13, limit_13});

    wire goes_on = is_live[13] && !is_over_13;
    assign admits = is_waiting && !goes_on;
    always @(posedge clk) begin
        is_live <= {is_live[12:0], goes_on || is_waiting};
        has_tables <= {has_tables[12:0], goes_on ? has_tables[13] : waiting_has_tables};
        bank <= {bank[12:0], goes_on ? bank[13] : waiting_bank};
        sum_0 <= sum_13;
        if (goes_on) begin
            {buffer_0, label_0, offset_0, limit_0} <= {buffer_13, label_13, offset_13, limit_13};
            {next_offset_0, next_limit_0, end_0} <= {next_offset_13, next_limit_13, end_13};
            {record_0, word_0} <= {record_13, word_13};
        end else begin
            // A program starts at step 0, or at step 1 if `tuser` names the first header.
            {buffer_0, label_0} <= {next_buffer, {STEP_BITS - 1{1'b0}}, waiting_names_header};
            {offset_0, limit_0, next_offset_0, next_limit_0} <= {2{10'd0, waiting_length}};
            {end_0, record_0, word_0} <= {FAR, {2 * BEAT_BITS{1'b0}}, 2'd1};
        end
        if (admits) next_buffer <= next_buffer + 1'b1;
        if (reset) {is_live, next_buffer} <= {14 + BUFFER_BITS{1'b0}};
    end

    wire unused = &step_2;
endmodule

`default_nettype wire
