// What a parser can use of v1model.

#include <core.p4>

#define _V1_MODEL_P4_
#define V1MODEL_METER_COLOR_GREEN 0
#define V1MODEL_METER_COLOR_YELLOW 1
#define V1MODEL_METER_COLOR_RED 2

#ifndef V1MODEL_VERSION
#define V1MODEL_VERSION 20180101
#endif

#if V1MODEL_VERSION >= 20200408
typedef bit<9> PortId_t;
#endif

struct standard_metadata_t {
    // Known when the packet arrives.
    bit<9> ingress_port;  bit<32> instance_type;  bit<32> packet_length;  bit<48> ingress_global_timestamp;
    // For the parser and the controls to set.
    bit<3> priority;  bit<9> egress_spec;  bit<16> mcast_grp;
    // Filled in after parsing.
    error parser_error;  bit<1> checksum_error;
    bit<9> egress_port;  bit<16> egress_rid;  bit<48> egress_global_timestamp;
    bit<32> enq_timestamp;  bit<19> enq_qdepth;  bit<32> deq_timedelta;  bit<19> deq_qdepth;
}

extern Checksum16 { bit<16> get<D>(in D data); }

// These change nothing that a parser gives.
extern void assert(in bool holds);
extern void assume(in bool holds);
extern void log_msg(string format);
extern void log_msg<T>(string format, in T values);
