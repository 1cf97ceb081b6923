// What a parser can use of PNA. Its targets differ in the parser's input, and this has the fields of all.

#include <portable.p4>

#define __PNA_P4__

P3_NUMBER(InterfaceId, 32)      P3_NUMBER(InterfaceIdInHeader, 32)
P3_NUMBER(MirrorSessionId, 16)  P3_NUMBER(MirrorSlotId, 8)
P3_NUMBER(FlowId, 32)           P3_NUMBER(ExpireTimeProfileId, 8)
P3_NUMBER(SecurityAssocId, 32)  P3_NUMBER(PassNumber, 3)

enum PNA_Direction_t { NET_TO_HOST, HOST_TO_NET }
enum PNA_Source_t { FROM_HOST, FROM_NET }

struct pna_main_parser_input_metadata_t {
    PortId_t input_port;
    PNA_Direction_t direction;
    PassNumber_t pass;
    bool loopedback;
    bool recirculated;
}
