/* vxlan.p3 by hand, for the headers that its comment names. It makes the same checks, fills in the same
 * result and keeps the same counters, and leaves out the other protocols that the library knows. */
#include "p3_result.h"
#include <bpf/bpf_endian.h>
#include <linux/if_ether.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/tcp.h>
#include <linux/udp.h>

struct counters {
    __u64 statuses[5], layers[8];
};

struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, struct counters);
} counters SEC(".maps");

struct parse {
    void *data, *data_end;
    __u32 offset, end;
    struct p3_result *result;
    struct counters *counters;
};

/* What a step gives when the parse goes on. Any other value is a status. */
#define NEXT -1

/* Points `header` at the parse's offset, or ends the step. */
#define TAKE(header, size)                                                                         \
    if (p->offset + (size) > p->end)                                                               \
        return P3_TRUNCATED;                                                                       \
    if (p->offset > 0x3fff)                                                                        \
        return P3_BEYOND_WINDOW;                                                                   \
    header = p->data + p->offset;                                                                  \
    if ((void *)header + (size) > p->data_end)                                                     \
        return P3_BEYOND_WINDOW;

#define RECORD(layer, number, taken, size)                                                         \
    *head = taken, layer->offset = p->offset, layer->length = size, p->offset += size;             \
    p->counters->layers[number]++;

typedef typeof(((struct p3_result *)0)->l2) link_layer;
typedef typeof(((struct p3_result *)0)->l3) network_layer;
typedef typeof(((struct p3_result *)0)->l4) transport_layer;

static __always_inline __u64 mac(const __u8 *bytes)
{
    return (__u64)bpf_ntohs(*(__u16 *)bytes) << 32 | bpf_ntohl(*(__u32 *)(bytes + 2));
}

static __always_inline void end_at(struct parse *p, __u32 size)
{
    if (size != 0 && p->offset + size < p->end)
        p->end = p->offset + size;
}

static __always_inline int link(struct parse *p, link_layer *layer, __u8 *head, int number, __u16 *type)
{
    struct ethhdr *ethernet;
    TAKE(ethernet, 14);
    layer->type = *type = bpf_ntohs(ethernet->h_proto);
    layer->src_mac = mac(ethernet->h_source), layer->dst_mac = mac(ethernet->h_dest);
    RECORD(layer, number, P3_L2_ETHERNET, 14);
    return NEXT;
}

static __always_inline int tag(struct parse *p, __u8 *head, __u16 *type)
{
    __u16 *words;
    TAKE(words, 4);
    typeof(p->result->tag) *layer = &p->result->tag;
    layer->vlan_id = bpf_ntohs(words[0]) & 0xfff, layer->priority = bpf_ntohs(words[0]) >> 13;
    *type = bpf_ntohs(words[1]);
    RECORD(layer, 1, P3_TAG_VLAN, 4);
    return NEXT;
}

static __always_inline int network(struct parse *p, network_layer *layer, __u8 *head, int number, __u16 type)
{
    if (type == ETH_P_IP) {
        struct iphdr *ip;
        TAKE(ip, 20);
        __u32 size = ip->ihl * 4, total = bpf_ntohs(ip->tot_len);
        if (ip->version != 4)
            return p->result->reason = P3_REASON_BAD_VERSION, P3_REJECTED;
        if (size < 20 || (total != 0 && total < size))
            return P3_MALFORMED;
        if (p->offset + size > p->end)
            return P3_TRUNCATED;
        end_at(p, total);
        layer->next = ip->protocol, layer->ttl = ip->ttl;
        layer->src[0] = bpf_ntohl(ip->saddr), layer->dst[0] = bpf_ntohl(ip->daddr);
        layer->src[1] = layer->dst[1] = 0;
        RECORD(layer, number, P3_L3_IPV4, size);
        return ip->frag_off & bpf_htons(0x1fff) ? P3_OK : NEXT;
    }
    if (type != ETH_P_IPV6)
        return P3_OK;
    struct ipv6hdr *ip;
    TAKE(ip, 40);
    if (ip->version != 6)
        return p->result->reason = P3_REASON_BAD_VERSION, P3_REJECTED;
    end_at(p, ip->payload_len ? 40 + bpf_ntohs(ip->payload_len) : 0);
    __u64 *words = (__u64 *)&ip->saddr;
    layer->next = ip->nexthdr, layer->ttl = ip->hop_limit;
    layer->src[1] = bpf_be64_to_cpu(words[0]), layer->src[0] = bpf_be64_to_cpu(words[1]);
    layer->dst[1] = bpf_be64_to_cpu(words[2]), layer->dst[0] = bpf_be64_to_cpu(words[3]);
    RECORD(layer, number, P3_L3_IPV6, 40);
    return NEXT;
}

/* It goes on only for VXLAN. */
static __always_inline int transport(struct parse *p, transport_layer *layer, __u8 *head, int number, __u8 next)
{
    if (next == 6) {
        struct tcphdr *tcp;
        TAKE(tcp, 20);
        __u32 size = tcp->doff * 4;
        if (size < 20)
            return P3_MALFORMED;
        if (p->offset + size > p->end)
            return P3_TRUNCATED;
        layer->sport = bpf_ntohs(tcp->source), layer->dport = bpf_ntohs(tcp->dest);
        layer->tcp_flags = bpf_ntohs(((__u16 *)tcp)[6]) & 0xfff, layer->icmp_type = 0;
        RECORD(layer, number, P3_L4_TCP, size);
        return P3_OK;
    }
    if (next != 17)
        return P3_OK;
    struct udphdr *udp;
    TAKE(udp, 8);
    __u32 size = bpf_ntohs(udp->len);
    if (size != 0 && size < 8)
        return P3_MALFORMED;
    end_at(p, size);
    layer->sport = bpf_ntohs(udp->source), layer->dport = bpf_ntohs(udp->dest);
    layer->tcp_flags = layer->icmp_type = 0;
    RECORD(layer, number, P3_L4_UDP, 8);
    return udp->dest == bpf_htons(4789) ? NEXT : P3_OK;
}

static __always_inline int vxlan(struct parse *p, __u8 *head)
{
    __u32 *words;
    TAKE(words, 8);
    typeof(p->result->tunnel) *layer = &p->result->tunnel;
    layer->vni = bpf_ntohl(words[1]) >> 8, layer->teid = 0;
    RECORD(layer, 4, P3_TUNNEL_VXLAN, 8);
    return NEXT;
}

#define STEP(call)                                                                                 \
    if ((status = call) != NEXT)                                                                   \
        return status;

static __always_inline int layers(struct parse *p, struct p3_result *r)
{
    int status;
    __u16 type;
    STEP(link(p, &r->l2, &r->head.l2, 0, &type));
    if (type == ETH_P_8021Q || type == ETH_P_8021AD)
        STEP(tag(p, &r->head.tag, &type));
    STEP(network(p, &r->l3, &r->head.l3, 2, type));
    STEP(transport(p, &r->l4, &r->head.l4, 3, r->l3.next));
    STEP(vxlan(p, &r->head.tunnel));
    STEP(link(p, (void *)&r->inner_l2, &r->head.inner_l2, 5, &type));
    STEP(network(p, (void *)&r->inner_l3, &r->head.inner_l3, 6, type));
    STEP(transport(p, (void *)&r->inner_l4, &r->head.inner_l4, 7, r->inner_l3.next));
    return P3_OK;
}

SEC("xdp.frags")
int peer(struct xdp_md *packet)
{
    __u32 key = 0;
    struct parse p = { .end = bpf_xdp_get_buff_len(packet), .result = p3_result() };
    p.counters = bpf_map_lookup_elem(&counters, &key);
    if (!p.result || !p.counters)
        return XDP_PASS;
    p.data = (void *)(long)packet->data, p.data_end = (void *)(long)packet->data_end;
    p.result->reason = p.result->next_header = 0;
    *(__u64 *)&p.result->head = 0;
    __u32 status = layers(&p, p.result);
    p.result->status = status, p.result->offset = p.offset;
    p.counters->statuses[status]++;
    return XDP_PASS;
}

char LICENSE[] SEC("license") = "Apache-2.0";
