// What a parser can use of PSA, with the widths of its software targets.

#include <portable.p4>

#define __PSA_P4__

P3_NUMBER(CloneSessionId, 16)  P3_NUMBER(CloneSessionIdInHeader, 16)
P3_NUMBER(EgressInstance, 16)  P3_NUMBER(EgressInstanceInHeader, 16)

const PortId_t PSA_PORT_CPU = 0xffff_fffd;
const PortId_t PSA_PORT_RECIRCULATE = 0xffff_fffa;

enum PSA_PacketPath_t { NORMAL, NORMAL_UNICAST, NORMAL_MULTICAST, CLONE_I2E, CLONE_E2E, RESUBMIT, RECIRCULATE }
enum PSA_MeterColor_t { RED, GREEN, YELLOW }

struct psa_ingress_parser_input_metadata_t { PortId_t ingress_port; PSA_PacketPath_t packet_path; }
struct psa_egress_parser_input_metadata_t { PortId_t egress_port; PSA_PacketPath_t packet_path; }

PortId_t psa_PortId_header_to_int(in PortIdInHeader_t port) { return port; }
PortIdInHeader_t psa_PortId_int_to_header(in PortId_t port) { return port; }
