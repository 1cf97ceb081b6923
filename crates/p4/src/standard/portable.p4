// What PSA and PNA have in common.

#include <core.p4>

#define P3_NUMBER(name, width) typedef bit<width> name##Uint_t; type name##Uint_t name##_t;

P3_NUMBER(PortId, 32)          P3_NUMBER(PortIdInHeader, 32)
P3_NUMBER(MulticastGroup, 32)  P3_NUMBER(MulticastGroupInHeader, 32)
P3_NUMBER(ClassOfService, 8)   P3_NUMBER(ClassOfServiceInHeader, 8)
P3_NUMBER(PacketLength, 16)    P3_NUMBER(PacketLengthInHeader, 16)
P3_NUMBER(Timestamp, 64)       P3_NUMBER(TimestampInHeader, 64)

typedef error ParserError_t;

extern InternetChecksum {
    bit<16> get();
    bit<16> get_state();
    void set_state(in bit<16> state);
    void clear();
    void add<T>(in T data);
    void subtract<T>(in T data);
}

extern Checksum<W> {
    W get();
    void clear();
    void update<T>(in T data);
}

extern void assert(in bool holds);
extern void assume(in bool holds);
