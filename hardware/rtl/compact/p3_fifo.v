// A queue. After `has_room` falls it takes SLACK more pushes, so those may already be on their way.
`default_nettype none

module p3_fifo #(
    parameter WIDTH   = 1,
    parameter AT_BITS = 4,
    parameter SLACK   = 0
) (
    input wire clk,
    input wire reset,

    input  wire             push,
    input  wire [WIDTH-1:0] in,
    output reg              has_room,

    output reg              valid,
    output reg  [WIDTH-1:0] out,
    input  wire             pop
);
    localparam [31:0] ROOMY = (1 << AT_BITS) - SLACK - 1;

    (* no_rw_check *) reg [WIDTH-1:0] words[0:(1 << AT_BITS) - 1];
    reg [AT_BITS:0] pushed, fetched;
    wire [AT_BITS:0] stored = pushed - fetched;

    // A word goes from the RAM to `next`, and from there to `out`.
    reg has_next;
    reg [WIDTH-1:0] next;
    wire out_is_free = !valid || pop;
    wire next_is_free = !has_next || out_is_free;

    always @(posedge clk) begin
        if (push) begin
            words[pushed[AT_BITS-1:0]] <= in;
            pushed <= pushed + 1'b1;
        end
        if (next_is_free) begin
            next <= words[fetched[AT_BITS-1:0]];
            has_next <= pushed != fetched;
            if (pushed != fetched) fetched <= fetched + 1'b1;
        end
        if (out_is_free) {valid, out} <= {has_next, next};
        has_room <= stored < ROOMY[AT_BITS:0];
        if (reset) {pushed, fetched, has_next, valid} <= {2 * AT_BITS + 4{1'b0}};
    end
endmodule

`default_nettype wire
