/* Counts each GTP-U tunnel's bytes, and drops Telnet inside one. `p3dev --backend xdp --then` runs it
 * after parsing each packet with gtpu.p3. docs/kernel.md has the commands that build and load it. */
#include "p3_result.h"

struct {
    __uint(type, BPF_MAP_TYPE_LRU_HASH);
    __uint(max_entries, 65536);
    __type(key, __u32);   /* the tunnel's id */
    __type(value, __u64); /* bytes */
} tunnel_bytes SEC(".maps");

SEC("xdp.frags")
int subscribers(struct xdp_md *packet)
{
    const struct p3_result *result = p3_result();
    if (!result || result->status != P3_OK || result->head.tunnel != P3_TUNNEL_GTPU)
        return XDP_PASS;
    if (result->head.inner_l4 == P3_INNER_L4_TCP && result->inner_l4.dport == 23)
        return XDP_DROP;

    __u32 teid = result->tunnel.teid;
    __u64 none = 0;
    bpf_map_update_elem(&tunnel_bytes, &teid, &none, BPF_NOEXIST);
    __u64 *bytes = bpf_map_lookup_elem(&tunnel_bytes, &teid);
    if (bytes)
        __sync_fetch_and_add(bytes, bpf_xdp_get_buff_len(packet));
    return XDP_PASS;
}

char LICENSE[] SEC("license") = "Apache-2.0";
