// A RAM with one port to write and one to read. What is read is there two clocks after its address: a
// block RAM takes most of the first to answer, so it goes straight into a register.
//
// A word that is read in the clock of its write may be anything.
`default_nettype none

module p3_ram #(
    parameter WIDTH   = 32,
    parameter AT_BITS = 9
) (
    input wire clk,

    input wire               write,
    input wire [AT_BITS-1:0] write_at,
    input wire [  WIDTH-1:0] data,

    input  wire [AT_BITS-1:0] read_at,
    output reg  [  WIDTH-1:0] read
);
    (* no_rw_check *) reg [WIDTH-1:0] words[0:(1 << AT_BITS) - 1];
    reg [WIDTH-1:0] answer;

    always @(posedge clk) begin
        if (write) words[write_at] <= data;
        answer <= words[read_at];
        read <= answer;
    end
endmodule

`default_nettype wire
