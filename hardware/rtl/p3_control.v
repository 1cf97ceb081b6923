// The AXI4-Lite port and its registers, for either core. It serves one access at a time, and turns
// those to the selected row into accesses on the table bus. docs/hardware.md has the register map.

`default_nettype none

module p3_control #(
    parameter [31:0] CORE_ID = "P3PC"
) (
    input wire        clk,
    input wire        reset,
    input wire [31:0] geometry,  // the parameter that the low four bits of `bus_at` name

    input  wire        awvalid,
    output wire        awready,
    input  wire [11:0] awaddr,
    input  wire        wvalid,
    output wire        wready,
    input  wire [31:0] wdata,
    input  wire [ 3:0] wstrb,
    output wire        bvalid,
    input  wire        bready,
    output wire [ 1:0] bresp,
    input  wire        arvalid,
    output wire        arready,
    input  wire [11:0] araddr,
    output wire        rvalid,
    input  wire        rready,
    output reg  [31:0] rdata,
    output wire [ 1:0] rresp,

    output wire       switch_now,
    input  wire       running,
    input  wire       active,
    input  wire [1:0] writable,

    output wire        probe_packet,
    output wire        probe_inputs,
    output wire        probe_send,
    input  wire        probe_busy,
    input  wire [31:0] probe_summary,

    // The table bus. An access stands until `bus_done`, which comes with what is read.
    output wire        bus_access,
    output wire        bus_write,
    output wire [ 7:0] bus_stage,
    output wire [ 3:0] bus_table,
    output wire [16:0] bus_at,     // bank, row, word
    output wire [31:0] bus_data,
    input  wire        bus_done,
    input  wire [31:0] bus_read
);
    localparam [31:0] CORE_VERSION = 1;
    // Registers, by word.
    localparam [9:0] ID = 0, VERSION = 1, MARK = 2, BANKS = 3, SELECT = 4, REFUSED = 5;
    localparam [9:0] PROBE = 6, SUMMARY = 7, GEOMETRY = 16;
    // The quarters of the page that follow them.
    localparam [1:0] ROW = 1, PACKET = 2, INPUTS = 3;
    localparam [1:0] IDLE = 0, DECODE = 1, TABLE = 2, REPLY = 3;

    reg [1:0] state;
    reg writing, whole_word, failed;
    reg [9:0] address;
    reg [31:0] data, mark, refused;
    reg [24:0] select;

    wire [1:0] quarter = address[9:8];
    wire bank = select[24];
    wire read_only = bus_table == 4'd2 || bus_table == 4'd3 || bus_table == 4'd7;
    wire allowed = whole_word && (
        quarter == ROW ? writable[bank] && !read_only
        : quarter == PACKET || quarter == INPUTS || address == PROBE ? !probe_busy
        // A reset clears the mark, so tables that were checked before it cannot be switched to.
        : address == BANKS ? mark != 32'd0
        : address == MARK || address == SELECT);
    wire store = state == DECODE && writing && allowed;

    assign {awready, wready} = {2{state == DECODE && writing}};
    assign arready = state == DECODE && !writing;
    assign bvalid = state == REPLY && writing;
    assign rvalid = state == REPLY && !writing;
    assign bresp = {failed, 1'b0};
    assign rresp = 2'b00;

    assign switch_now = store && address == BANKS;
    assign probe_packet = store && quarter == PACKET;
    assign probe_inputs = store && quarter == INPUTS;
    assign probe_send = store && address == PROBE;

    assign bus_access = state == TABLE;
    assign bus_write = writing;
    assign bus_stage = select[15:8];
    assign bus_table = select[19:16];
    assign bus_at = {bank, select[7:0], address[7:0]};
    assign bus_data = data;

    reg [31:0] register;
    always @*
        case (address)
            ID: register = CORE_ID;
            VERSION: register = CORE_VERSION;
            MARK: register = mark;
            BANKS: register = {28'd0, writable, running, active};
            SELECT: register = {7'd0, select};
            REFUSED: register = refused;
            PROBE: register = {31'd0, probe_busy};
            SUMMARY: register = probe_summary;
            default: register = address[9:4] == GEOMETRY[9:4] ? geometry : 32'd0;
        endcase

    // When a read and a write both wait, they take turns.
    wire write_next = awvalid && wvalid && !(arvalid && writing);
    wire unused = &{awaddr[1:0], araddr[1:0]};

    always @(posedge clk) begin
        case (state)
            IDLE:
            if (write_next || arvalid) begin
                writing <= write_next;
                address <= write_next ? awaddr[11:2] : araddr[11:2];
                data <= wdata;
                whole_word <= &wstrb;
                state <= DECODE;
            end
            DECODE: begin
                if (store && address == MARK) mark <= data;
                if (store && address == SELECT) select <= data[24:0];
                if (writing && !allowed) refused <= refused + 32'd1;
                failed <= !allowed;
                rdata <= register;
                state <= quarter == ROW && (allowed || !writing) ? TABLE : REPLY;
            end
            TABLE: begin
                rdata <= bus_read;
                if (bus_done) state <= REPLY;
            end
            default: if (writing ? bready : rready) state <= IDLE;
        endcase
        if (reset) {state, writing, mark, refused, select} <= {IDLE, 90'd0};
    end
endmodule

`default_nettype wire
