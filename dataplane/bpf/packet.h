/* A packet on its way through the programs, and how it is read. */
#pragma once

#include <linux/in.h>

#include "maps.h"

/* The verifier checks a global function once, apart from its callers, which keeps the programs far
 * from its limits. The price is that every pointer argument has to be tested, and the call itself:
 * what shortcut.h needs is inline. A chain of calls has 512 bytes of stack, and Linux 6.1 rounds
 * each frame up to 32: a chain that a later kernel takes may be too deep there. */
#define STEP __noinline int
#define INLINE static __always_inline

enum { IPV4_EXPLICIT_NULL, ROUTER_ALERT, IPV6_EXPLICIT_NULL, IMPLICIT_NULL, OAM_ALERT = 14 };
#define FIRST_UNRESERVED 16

#define LABEL(shim) ((shim) >> 12)
#define EXP(shim) ((shim) >> 9 & 7)
#define BOTTOM 0x100
#define TTL(shim) ((shim) & 0xFF)
#define SHIM(label, exp, ttl) ((label) << 12 | (exp) << 9 | (ttl))

#define NO_CLASS 0xFF
#define CS6 48
#define CONTROL_PRIORITY 7

/* What arrived. */
struct packet {
	union {
		__u8 bytes[40];
		__u16 halves[20];
		__u32 words[10];
	} ip;
	__u32 length;   /* without the Ethernet header */
	__u32 longest;  /* the payload's length; of an offloaded packet, that of its segments */
	__u32 segments;
	__u32 ifindex;  /* 0 if it is this router's own */
	__u32 space;    /* where to look for the top label, before the platform's space */
	__u16 mtu;      /* for PUNT_TOO_BIG */
	__u8 depth;
	__u8 payload;   /* where it starts, after the Ethernet header */
	__u8 version;   /* of the payload; 0 if it is not IP */
	__u8 protocol;
	__u8 is_oam;
	__u8 is_echo;
	__u8 counted;   /* on its first pass, before a detour */
	__u8 side_sent; /* a bridge has sent one copy, and the other only adds to its labels */
	/* What the labels that ended here hand to the header under them. */
	__u8 expired;
	__u8 marked;
	__u8 marked_classes;
	__u8 marked_exp;
};

/* The headers as they are to leave. Only a bridge makes a second. */
struct way {
	__u32 stack[MAX_DEPTH]; /* innermost first, in host order, without the bottom bit */
	__u32 via;
	__u32 sequence;
	__u16 branch;
	__u8 depth;
	__u8 ttl;        /* for a label pushed in the uniform model */
	__u8 class;
	__u8 pipe_class; /* of a pipe that ended here, which decides the queue */
	__u8 ip_ttl;
	__u8 ip_dscp;
	__u8 alert;      /* 1 + the EXP of a router alert label to put back on top */
	__u8 swapping;   /* 1 + the EXP of the label that the next entry replaces */
	__u8 keep_ttl;   /* a probe's TTL holds in any model */
	__u8 side;
	__u8 bridged;
	__u8 sequenced;
};

/* Keeps the compiler from moving a bounds check away from the access that needs it. */
INLINE __u64 opaque(__u64 value)
{
	asm volatile("" : "+r"(value));
	return value;
}

INLINE struct settings *settings(void)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(&router, &zero);
}

/* 0 is the preconfigured map. */
INLINE struct classes *classes_at(__u32 index)
{
	if (index--)
		return bpf_map_lookup_elem(&class_maps, &index);
	struct settings *all = settings();
	return all ? &all->classes : 0;
}

INLINE __u8 exp_of(struct classes *classes, __u8 dscp)
{
	return classes->exp[opaque(dscp) & 63];
}

INLINE __u8 dscp_of(struct classes *classes, __u8 exp)
{
	return classes->dscp[opaque(exp) & 7];
}

INLINE __u32 *top_of(struct way *way)
{
	__u64 index = opaque((__u64)way->depth - 1);
	return index < MAX_DEPTH ? &way->stack[opaque(index)] : 0;
}

INLINE __u32 word_of(struct entry *entry, __u64 index)
{
	index = opaque(index);
	return index < LEG_WORDS ? entry->words[opaque(index)] : IMPLICIT_NULL;
}

INLINE bool is_probe(struct packet *packet)
{
	return packet->is_oam || packet->is_echo;
}

INLINE __u32 ip_header_length(struct packet *packet)
{
	return packet->version == 4 ? (packet->ip.bytes[0] & 0xF) * 4 : 40;
}

INLINE __u8 ip_dscp(struct packet *packet)
{
	return bpf_ntohs(packet->ip.halves[0]) >> (packet->version == 4 ? 2 : 6) & 63;
}

/* Gives a popped label's TTL to what it carried (G.8110 Tables 5 and 7), but never raises it. */
INLINE void copy_ttl_down(struct way *way, __u8 ttl)
{
	__u32 *client = top_of(way);
	if (client && ttl < TTL(*client))
		*client = (*client & ~0xFF) | ttl;
	else if (!client && ttl < way->ip_ttl)
		way->ip_ttl = ttl;
}

/* Counts the packet, unless the entry is suppressed. */
INLINE bool admit(struct packet *packet, struct entry *entry, bool count)
{
	if (entry->flags & SUPPRESSED &&
	    (!is_probe(packet) || (entry->flags & BLOCKED && packet->ifindex && entry->legs)))
		return false;
	if (count && !packet->counted) {
		__sync_fetch_and_add(&entry->packets, packet->segments);
		__sync_fetch_and_add(&entry->bytes, packet->length);
	}
	return true;
}

/* Copies `count` words from `offset` octets behind the Ethernet header, if the packet has them. */
INLINE bool load(struct __sk_buff *skb, __u32 offset, __u32 *to, const int count)
{
	__u32 *from = (void *)(long)skb->data + ETH_HLEN + (opaque(offset) & 0xFC);
	if ((void *)(from + count) > (void *)(long)skb->data_end)
		return !bpf_skb_load_bytes(skb, ETH_HLEN + offset, to, 4 * count);
#pragma unroll
	for (int index = 0; index < count; index++)
		to[index] = ((volatile __u32 *)from)[index];
	return true;
}

INLINE void end_stack(struct packet *packet, struct way *way, __u32 depth, __u32 shim)
{
	way->stack[0] = shim & ~BOTTOM;
	packet->depth = way->depth = depth;
	packet->payload = 4 * depth;
	packet->is_oam = LABEL(shim) == OAM_ALERT;
}

STEP read_stack(struct __sk_buff *skb, struct packet *packet, struct way *way)
{
	if (!packet || !way)
		return DROP_KERNEL;
	for (__u32 depth = 1; depth <= MAX_DEPTH; depth++) {
		__u32 shim;
		if (bpf_skb_load_bytes(skb, ETH_HLEN + 4 * (depth - 1), &shim, 4))
			return DROP_MALFORMED;
		shim = bpf_ntohl(shim);
		for (__u32 over = depth - 1; over > 0; over--)
			*(volatile __u32 *)&way->stack[over] = way->stack[over - 1];
		if (shim & BOTTOM) {
			end_stack(packet, way, depth, shim);
			return GO_ON;
		}
		way->stack[0] = shim;
	}
	return DROP_TOO_DEEP;
}

/* Reads what lies at `packet->payload`. */
INLINE void read_payload(struct __sk_buff *skb, struct packet *packet, struct way *way)
{
	__u32 start = packet->payload;
	__u8 *ip = packet->ip.bytes;
	__u32 *words = packet->ip.words;
	packet->longest = packet->length - packet->payload;
	packet->segments = 1;
	packet->version = packet->is_echo = 0;
	if (packet->is_oam || !load(skb, start, words, 5))
		return;

	if (ip[0] >= 0x45 && ip[0] <= 0x4F) {
		packet->version = 4;
		packet->protocol = ip[9];
		packet->is_echo = ip[16] == 127;
		way->ip_ttl = ip[8];
	} else if (ip[0] >> 4 == 6 && load(skb, start + 20, words + 5, 5)) {
		packet->version = 6;
		packet->protocol = ip[6];
		packet->is_echo = !words[6] && !words[7] && words[8] == bpf_htonl(0xFFFF) && ip[36] == 127;
		way->ip_ttl = ip[7];
	} else {
		return;
	}
	way->ip_dscp = ip_dscp(packet);

	__u32 segment = skb->gso_size;
	if (segment) {
		__u32 headers = ip_header_length(packet);
		__be32 data_offset = bpf_htonl(2 << 28); /* UDP's two words */
		if (packet->protocol == IPPROTO_TCP)
			load(skb, start + headers + 12, &data_offset, 1);
		headers += (bpf_ntohl(data_offset) >> 28) * 4;
		if (headers + segment < packet->longest) {
			packet->segments = (packet->longest - headers + segment - 1) / segment;
			packet->longest = headers + segment;
		}
	}
}

/* The ethertype is the frame's: skb->protocol is stale after a push. */
INLINE int parse(struct __sk_buff *skb, struct packet *packet, struct way *way, __be16 protocol)
{
	bool labelled = protocol == bpf_htons(ETH_P_MPLS_UC);
	packet->length = skb->len - ETH_HLEN;
	if (labelled) {
		__u32 shim;
		int outcome = GO_ON;
		if (load(skb, 0, &shim, 1) && bpf_ntohl(shim) & BOTTOM)
			end_stack(packet, way, 1, bpf_ntohl(shim));
		else if ((outcome = read_stack(skb, packet, way)) != GO_ON)
			return outcome;
	}
	read_payload(skb, packet, way);
	return labelled || packet->version == (protocol == bpf_htons(ETH_P_IP) ? 4 : 6) ? GO_ON : DELIVER;
}

INLINE __u32 mix(__u32 hash, __u32 word)
{
	__u32 product = (hash ^ word) * 0x9E3779B1;
	return product ^ product >> 15;
}

/* A hash that is the same for all packets of a flow (G.8110 Appendix I). */
STEP flow_hash(struct __sk_buff *skb, struct packet *packet, struct way *way)
{
	struct settings *all = settings();
	if (!packet || !way || !all)
		return 0;
	__u32 hash = all->hash_seed, ports;
	if (!packet->version) {
		for (__u32 index = 0; index < MAX_DEPTH && index < way->depth; index++)
			if (LABEL(way->stack[index]) >= FIRST_UNRESERVED)
				return mix(hash, LABEL(way->stack[index]));
		return mix(hash, 0);
	}
	bool has_ports = packet->protocol == IPPROTO_TCP || packet->protocol == IPPROTO_UDP ||
			 packet->protocol == IPPROTO_SCTP;
	if (packet->version == 4) {
		hash = mix(mix(hash, bpf_ntohl(packet->ip.words[3])), bpf_ntohl(packet->ip.words[4]));
		has_ports &= !(packet->ip.halves[3] & bpf_htons(0x3FFF));
	} else {
		for (int index = 2; index < 10; index++)
			hash = mix(hash, bpf_ntohl(packet->ip.words[index]));
	}
	if (has_ports && load(skb, packet->payload + ip_header_length(packet), &ports, 1))
		hash = mix(hash, bpf_ntohl(ports));
	return mix(hash, packet->protocol);
}
