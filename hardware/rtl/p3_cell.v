// One cell of a stage: key extraction, the branch table and the command table. A number at the
// end of a name is the clock of the stage in which the signal holds; p3_stage lists them.

`default_nettype none

module p3_cell #(
    parameter DECIDES            = 1,   // 1 in cell A, whose entries also have lengths
    parameter ROWS               = 32,
    parameter KEY_BYTES          = 24,
    parameter KEY_REGISTER_BYTES = 2,
    parameter MOVES              = 4,
    parameter COMPARES           = 2,
    parameter TERMS              = 3,
    parameter REGISTER_BYTES     = 24,
    parameter REACH              = 64
) (
    input wire       clk,
    input wire       reset,
    input wire       advance,
    input wire [7:2] enable,
    input wire [5:3] bank,

    input wire [                          6:0] header2,
    input wire [                          7:0] rows2,      // in use; the others may hold anything
    input wire [              8*KEY_BYTES-1:0] key_from2,
    input wire [                  8*REACH-1:0] view2,
    input wire [        24*REGISTER_BYTES-1:0] previous2,
    input wire [8*REACH+24*REGISTER_BYTES-1:0] source6,

    // The others mean nothing unless a row was found.
    output wire                               found8,
    output wire        [8*REGISTER_BYTES-1:0] registers8,
    output wire        [                 6:0] next8,
    output wire        [                 1:0] bypass8,
    output wire signed [                35:0] length8,
    output wire signed [                35:0] head_length8,

    input  wire [ 2:0] bus_select,  // the commands, the actions and the matches
    input  wire        bus_write,
    input  wire [16:0] bus_at,
    input  wire [31:0] bus_data,
    output wire [31:0] bus_read
);
    localparam ROW_BITS = $clog2(ROWS);
    localparam SOURCE_BITS = 8 * REACH + 24 * REGISTER_BYTES;
    localparam COMMAND_BITS = 8 * REGISTER_BYTES + 32 * MOVES + 128 * COMPARES;
    localparam LENGTH_BITS = 32 + 32 * TERMS;
    localparam ENTRY_BITS = COMMAND_BITS + 2 * DECIDES * LENGTH_BITS;

    reg [8*KEY_BYTES+7:0] key3;
    reg [7:0] rows3, rows4;
    wire hit4;
    wire [ROW_BITS-1:0] row4;
    reg hit5;
    wire [31:0] action5;
    wire [6:0] entry5 = action5[6:0] - 7'd1;
    wire [ENTRY_BITS-1:0] entry6;
    wire [31:0] read_match, read_action, read_entry;
    wire unused = &{action5, entry5};

    assign bus_read = read_match | read_action | read_entry;

    integer at;
    always @(posedge clk) begin
        if (enable[2]) begin
            for (at = 0; at < KEY_REGISTER_BYTES; at = at + 1)
                key3[8*at+:8] <= previous2[8*key_from2[8*at+:8]+:8];
            for (at = KEY_REGISTER_BYTES; at < KEY_BYTES; at = at + 1)
                key3[8*at+:8] <= view2[8*key_from2[8*at+:8]+:8];
            key3[8*KEY_BYTES+:8] <= {1'b0, header2};
            rows3 <= rows2;
        end
        if (enable[3]) rows4 <= rows3;
        if (enable[4]) hit5 <= hit4 && {{(8 - ROW_BITS) {1'b0}}, row4} < rows4;
    end

    p3_ternary #(.ROWS(ROWS), .NIBBLES(2 * KEY_BYTES + 2)) branches (
        .clk(clk), .enable(enable[3]), .bank(bank[3]), .key(key3), .hit(hit4), .row(row4),
        .bus_select(bus_select[0]), .bus_write(bus_write), .bus_at(bus_at), .bus_data(bus_data),
        .bus_read(read_match)
    );

    p3_table #(.ROWS(ROWS), .WORDS(1)) actions (
        .clk(clk), .enable(enable[4]), .bank(bank[4]), .row(row4), .words(action5),
        .bus_select(bus_select[1]), .bus_write(bus_write), .bus_at(bus_at), .bus_data(bus_data),
        .bus_read(read_action)
    );

    p3_table #(.ROWS(ROWS), .WORDS(ENTRY_BITS / 32)) entries (
        .clk(clk), .enable(enable[5]), .bank(bank[5]), .row(entry5[ROW_BITS-1:0]), .words(entry6),
        .bus_select(bus_select[2]), .bus_write(bus_write), .bus_at(bus_at), .bus_data(bus_data),
        .bus_read(read_entry)
    );

    p3_delay #(.WIDTH(10), .CLOCKS(3)) decision (
        .clk(clk), .reset(reset), .advance(advance),
        .in({hit5, action5[17:16], action5[14:8]}), .out({found8, bypass8, next8})
    );

    p3_commands #(
        .MOVES(MOVES), .COMPARES(COMPARES), .FILE_BITS(8 * REGISTER_BYTES), .SOURCE_BITS(SOURCE_BITS)
    ) commands (
        .clk(clk), .enable(enable[7:6]), .words(entry6[COMMAND_BITS-1:0]), .source(source6),
        .registers(registers8)
    );

    generate
        if (DECIDES != 0) begin : lengths
            p3_length #(.TERMS(TERMS), .SOURCE_BITS(SOURCE_BITS)) of_layer (
                .clk(clk), .enable(enable[7:6]), .words(entry6[COMMAND_BITS+:LENGTH_BITS]),
                .source(source6), .bytes(length8)
            );
            p3_length #(.TERMS(TERMS), .SOURCE_BITS(SOURCE_BITS)) of_head (
                .clk(clk), .enable(enable[7:6]), .words(entry6[ENTRY_BITS-1-:LENGTH_BITS]),
                .source(source6), .bytes(head_length8)
            );
        end else begin : no_lengths
            assign {length8, head_length8} = 72'd0;
        end
    endgenerate
endmodule

`default_nettype wire
