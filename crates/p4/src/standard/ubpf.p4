// What a parser can use of the user-space eBPF model.

#include <core.p4>

enum ubpf_action { ABORT, DROP, PASS, REDIRECT }

struct standard_metadata {
    bit<32> input_port;  bit<32> packet_length;
    ubpf_action output_action;  bit<32> output_port;
    bool clone;  bit<32> clone_port;
}
