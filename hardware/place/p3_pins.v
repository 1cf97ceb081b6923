// The compact core behind three pins, so that it can be placed and timed in any package. Every input
// comes from a register, and every output goes to one and reaches the pin, so nothing is optimised away.
`default_nettype none

module p3_pins (
    input  wire clk,
    input  wire in,
    output wire out
);
    localparam INPUTS = 350, OUTPUTS = 335, FOLDED = OUTPUTS / 3 + 1;

    reg [INPUTS-1:0] i;
    wire [OUTPUTS-1:0] o;
    reg [3*FOLDED-1:0] seen;
    reg [FOLDED-1:0] folded;
    assign out = folded[FOLDED-1];

    always @(posedge clk) begin
        i <= {i[INPUTS-2:0], in};
        seen <= {{3 * FOLDED - OUTPUTS{1'b0}}, o};
        folded <= folded << 1 ^ seen[0+:FOLDED] ^ seen[FOLDED+:FOLDED] ^ seen[2*FOLDED+:FOLDED];
    end

    p3_compact core (
        .aclk(clk), .aresetn(i[349]),
        .s_axis_tvalid(i[0]), .s_axis_tready(o[0]), .s_axis_tdata(i[128:1]), .s_axis_tkeep(i[144:129]),
        .s_axis_tlast(i[145]), .s_axis_tid(i[153:146]), .s_axis_tuser(i[281:154]),
        .m_axis_tvalid(o[1]), .m_axis_tready(i[282]), .m_axis_tdata(o[129:2]), .m_axis_tlast(o[130]),
        .m_axis_tid(o[138:131]), .m_axis_tuser(o[139]),
        .m_packet_tvalid(o[140]), .m_packet_tready(i[283]), .m_packet_tdata(o[268:141]),
        .m_packet_tkeep(o[284:269]), .m_packet_tlast(o[285]), .m_packet_tid(o[293:286]),
        .s_axil_awvalid(i[284]), .s_axil_awready(o[294]), .s_axil_awaddr(i[296:285]),
        .s_axil_wvalid(i[297]), .s_axil_wready(o[295]), .s_axil_wdata(i[329:298]), .s_axil_wstrb(i[333:330]),
        .s_axil_bvalid(o[296]), .s_axil_bready(i[334]), .s_axil_bresp(o[298:297]),
        .s_axil_arvalid(i[335]), .s_axil_arready(o[299]), .s_axil_araddr(i[347:336]),
        .s_axil_rvalid(o[300]), .s_axil_rready(i[348]), .s_axil_rdata(o[332:301]), .s_axil_rresp(o[334:333])
    );
endmodule

`default_nettype wire
