// One copy of the program, for two engines: its steps and its branches, in two banks.
//
// The host has no port of its own. For each access it takes one turn from the first engine, whose packet
// then goes round once without a step. That frees the steps' port, and BRANCH_STAGE clocks later the
// branches' port.
`default_nettype none

module p3_compact_program #(
    parameter STEP_BITS   = 10,
    parameter BRANCH_BITS = 9
) (
    input wire clk,

    // For each engine, the first lowest. An address has the bank on top.
    input  wire [  2*(STEP_BITS+1)-1:0] step_at,
    output wire [            2*128-1:0] steps,
    input  wire [2*(BRANCH_BITS+1)-1:0] branch_at,
    output wire [            2*192-1:0] branches,
    output wire                         turn_is_taken,
    input  wire [                  1:0] banks_in_use,   // by any packet in any engine

    input  wire        bus_access,
    input  wire        bus_write,
    input  wire        bus_branches,  // or else the steps
    input  wire [16:0] bus_at,        // the bank, and the word in the table
    input  wire [31:0] bus_data,
    output wire        bus_done,
    output reg  [31:0] bus_read
);
    localparam BRANCH_STAGE = 7, LAST = BRANCH_STAGE + 3;

    // Bit N is set while the turn that the host took is at stage N.
    reg [LAST:0] turn;
    reg was_accessed;
    always @(posedge clk) begin
        was_accessed <= bus_access;
        turn <= bus_access ? {turn[LAST-1:0], !was_accessed} : {LAST + 1{1'b0}};
    end
    assign turn_is_taken = turn[0];
    assign bus_done = turn[LAST];

    reg bank, is_in_range;
    reg [15:0] word;
    reg [31:0] data;
    reg [3:0] write_step;
    reg [5:0] write_branch;
    wire is_step = bus_at[15:0] >> (STEP_BITS + 2) == 16'd0;
    wire is_branch = bus_at[15:0] >> (BRANCH_BITS + 3) == 16'd0 && bus_at[2:0] < 3'd6;
    wire writes_step = bus_access && bus_write && !bus_branches && is_step && !was_accessed;
    wire writes_branch = bus_access && bus_write && bus_branches && is_in_range && turn[BRANCH_STAGE-1];
    always @(posedge clk) begin
        {bank, word, data} <= {bus_at, bus_data};
        is_in_range <= bus_branches ? is_branch : is_step;
        write_step <= {3'd0, writes_step} << bus_at[1:0];
        write_branch <= {5'd0, writes_branch} << word[2:0];
    end

    p3_compact_table #(.WORDS(4), .WIDTHS({32'd0, 8'd26, 8'd27, 8'd18, 8'd27}), .AT_BITS(STEP_BITS + 1)) step_table (
        .clk(clk), .write(write_step), .data(data),
        .first_at(turn[0] ? {bank, word[2+:STEP_BITS]} : step_at[0+:STEP_BITS+1]), .first(steps[0+:128]),
        .second_at(step_at[STEP_BITS+1+:STEP_BITS+1]), .second(steps[128+:128])
    );

    p3_compact_table #(.WORDS(6), .WIDTHS({16'd0, {2{8'd26}}, {4{8'd32}}}), .AT_BITS(BRANCH_BITS + 1)) branch_table (
        .clk(clk), .write(write_branch), .data(data),
        .first_at(turn[BRANCH_STAGE] ? {bank, word[3+:BRANCH_BITS]} : branch_at[0+:BRANCH_BITS+1]),
        .first(branches[0+:192]),
        .second_at(branch_at[BRANCH_BITS+1+:BRANCH_BITS+1]), .second(branches[192+:192])
    );

    wire [127:0] step = steps[0+:128];
    wire [255:0] branch = {64'd0, branches[0+:192]};
    always @(posedge clk) begin
        if (bus_branches ? turn[BRANCH_STAGE+2] : turn[2])
            bus_read <= bus_branches ? branch[32*word[2:0]+:32] : step[32*word[1:0]+:32];
        if (!bus_access || !is_in_range) bus_read <= 32'd0;
    end

    wire unused = &{word, banks_in_use};
`ifdef FORMAL
    // hardware/prove shows that this always holds.
    reg was_reset = 1'b0;
    always @(posedge clk) was_reset <= 1'b1;
    always @* if (was_reset && |{write_step, write_branch}) assert (!banks_in_use[bank]);
`endif
endmodule

`default_nettype wire
