// Two banks of 32-bit counters in block RAM, of which one may count in each clock. They wrap, and nothing
// clears them: a reader takes differences. A signal's name ends with the stage that it is valid in.
//
// A count reads at stage 0 and writes at stage 3, so what it reads lacks the counts just ahead of it. It
// makes up for those at stages 1 and 2 by adding more than 1, and takes the value of one at stage 3.
`default_nettype none

module p3_compact_counters #(
    parameter TAG_BITS = 9
) (
    input wire clk,

    input wire                counts,
    input wire                bank,
    input wire [TAG_BITS-1:0] tag,

    // A read goes the same way, in a clock with no count.
    input  wire        bus_access,
    input  wire [16:0] bus_at,
    output wire        bus_done,
    output wire [31:0] bus_read
);
    (* no_rw_check *) reg [31:0] totals[0:(2 << TAG_BITS) - 1];
    integer i;
    initial for (i = 0; i < 2 << TAG_BITS; i = i + 1) totals[i] = 32'd0;

    reg [3:0] is_count = 4'd0;
    reg [3:0] is_read;
    reg has_asked, is_in_range;
    reg [TAG_BITS:0] at_0, at_1, at_2, at_3;
    reg [31:0] stored_1, stored_2, written_1, written_2, total_3;
    reg [1:0] more_1, more_2;
    reg is_written_1, is_written_2;

    wire asks = bus_access && !has_asked && !counts;
    wire [3:1] is_same = is_count[3:1] & {at_3 == at_0, at_2 == at_0, at_1 == at_0};

    always @(posedge clk) begin
        is_count <= {is_count[2:0], counts};
        is_read <= bus_access ? {is_read[2:0], asks} : 4'd0;
        has_asked <= bus_access && (has_asked || asks);
        is_in_range <= bus_access && bus_at[15:0] >> TAG_BITS == 16'd0;
        at_0 <= counts ? {bank, tag} : {bus_at[16], bus_at[TAG_BITS-1:0]};
        {at_1, at_2, at_3} <= {at_0, at_1, at_2};

        stored_1 <= totals[at_0];
        {is_written_1, written_1} <= {is_same[3], total_3};
        more_1 <= {1'b0, is_count[0]} + {1'b0, is_same[1]} + {1'b0, is_same[2]};
        {stored_2, is_written_2, written_2, more_2} <= {stored_1, is_written_1, written_1, more_1};
        total_3 <= (is_written_2 ? written_2 : stored_2) + {30'd0, more_2};
        if (is_count[3]) totals[at_3] <= total_3;
    end

    assign bus_done = is_read[3];
    assign bus_read = is_in_range ? total_3 : 32'd0;
endmodule

`default_nettype wire
