// Which bank new packets take, which banks may be written, and each bank's first header.

`default_nettype none

module p3_banks #(
    parameter IN_FLIGHT = 100  // the most packets that the pipeline holds
) (
    input wire clk,
    input wire reset,

    input  wire       switch_now,  // to what `bus_data` says
    output reg        running,
    output reg        active,
    output wire [6:0] start,
    output wire [1:0] writable,

    input wire entering,  // a packet takes the active bank
    input wire leaving,   // one is done with `left_bank`
    input wire left_bank,

    input  wire        bus_select,
    input  wire        bus_write,
    input  wire        bus_bank,
    input  wire [ 6:0] bus_data,
    output reg  [31:0] bus_read
);
    localparam BITS = $clog2(IN_FLIGHT + 1);

    reg [13:0] starts;

    assign start = starts[7*active+:7];

    genvar b;
    generate
        for (b = 0; b < 2; b = b + 1) begin : bank
            reg [BITS-1:0] packets;
            wire up = entering && active == b, down = leaving && left_bank == b;

            assign writable[b] = packets == 0 && !(running && active == b);

            always @(posedge clk) begin
                if (up != down) packets <= up ? packets + 1'b1 : packets - 1'b1;
                if (bus_select && bus_write && bus_bank == b) starts[7*b+:7] <= bus_data;
                if (reset) packets <= {BITS{1'b0}};
            end
        end
    endgenerate

    always @(posedge clk) begin
        if (switch_now) {running, active} <= bus_data[1:0];
        if (reset) {running, active} <= 2'b00;
        bus_read <= bus_select ? {25'd0, starts[7*bus_bank+:7]} : 32'd0;
    end
endmodule

`default_nettype wire
