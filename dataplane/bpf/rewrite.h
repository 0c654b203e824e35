/* Writing a way's headers into the packet, which happens once, when its fate is known. */
#pragma once

#include "packet.h"

/* In `tc_index`, with a priority in the low byte: the egress program is to let the packet go, and
 * to restore the priority, which IP forwarding overwrites. */
#define HANDLED 0x5B00

INLINE void set_priority(struct __sk_buff *skb, struct packet *packet, struct way *way)
{
	__u32 priority = (way->pipe_class == NO_CLASS ? way->class : way->pipe_class) >> 3;
	if (priority >= CONTROL_PRIORITY)
		priority = CONTROL_PRIORITY - 1;
	if (packet->is_oam)
		priority = CONTROL_PRIORITY;
	skb->priority = priority;
	skb->tc_index = HANDLED | priority;
}

INLINE __u32 header_length(struct way *way)
{
	return 4 * (way->depth + way->sequenced);
}

/* Takes `words` words from behind the Ethernet header, and sets skb->protocol.
 *
 * No helper pops a label or sets the protocol, but popping a VLAN tag does both, so the words are
 * dressed as tags. bpf_skb_adjust_room would mark an offloaded packet as suspect, and once it was
 * labelled again the next device to check it would drop it. */
STEP strip(struct __sk_buff *skb, __u32 words, __u32 protocol)
{
	const __be16 tag = bpf_htons(ETH_P_8021Q);
	long failed = 0;
	for (__u32 index = 0; index <= MAX_DEPTH + 1 && opaque(index) <= words; index++) {
		__be16 type = index < words ? tag : protocol;
		/* The Ethernet header is no part of a checksum that the hardware gave. */
		failed |= bpf_skb_store_bytes(skb, 2 * ETH_ALEN + 4 * index, &type, 2,
					      index ? BPF_F_RECOMPUTE_CSUM : 0);
	}
	/* The kernel keeps one tag beside the frame, so it takes two more before it sees any in it. */
	failed |= bpf_skb_vlan_push(skb, tag, 0);
	failed |= bpf_skb_vlan_push(skb, tag, 0);
	for (__u32 index = 0; index < MAX_DEPTH + 3 && opaque(index) < words + 2; index++)
		failed |= bpf_skb_vlan_pop(skb);
	return failed ? DROP_KERNEL : GO_ON;
}

INLINE bool store_ip(struct __sk_buff *skb, struct packet *packet, struct way *way)
{
	__u8 *ip = packet->ip.bytes;
	__u16 *halves = packet->ip.halves;
	__u32 start = ETH_HLEN + packet->payload;
	if (way->ip_ttl == (packet->version == 4 ? ip[8] : ip[7]) && way->ip_dscp == ip_dscp(packet))
		return true;
	if (packet->version == 6) {
		ip[0] = 0x60 | way->ip_dscp >> 2;
		ip[1] = way->ip_dscp << 6 | (ip[1] & 0x3F);
		ip[7] = way->ip_ttl;
		return !bpf_skb_store_bytes(skb, start, ip, 8, BPF_F_RECOMPUTE_CSUM);
	}
	/* RFC 1624. */
	__u32 sum = (__u16)~halves[5] + (__u16)~halves[0] + (__u16)~halves[4];
	ip[1] = way->ip_dscp << 2 | (ip[1] & 3);
	ip[8] = way->ip_ttl;
	sum += halves[0] + halves[4];
	sum = (sum & 0xFFFF) + (sum >> 16);
	halves[5] = ~(sum + (sum >> 16));
	return !bpf_skb_store_bytes(skb, start, ip, 12, 0);
}

/* Makes room for the way's labels, and writes its TTL and DSCP into the IP header. */
STEP reshape(struct __sk_buff *skb, struct packet *packet, struct way *way)
{
	if (!packet || !way)
		return DROP_KERNEL;
	__u32 have = packet->payload, want = header_length(way);
	/* The kernel can segment an offloaded packet if it takes it for IP behind a long link-layer
	 * header. So the old labels come off, and the new ones go on as part of that header. */
	bool bare = !want || (skb->gso_size && packet->version);
	__u32 excess = bare ? have : have > want ? have - want : 0;
	if (packet->side_sent)
		excess = 0;

	__be16 protocol = bpf_htons(!bare ? ETH_P_MPLS_UC : packet->version == 6 ? ETH_P_IPV6 : ETH_P_IP);
	if ((excess || (!want && skb->protocol != protocol)) && strip(skb, excess / 4, protocol) != GO_ON)
		return DROP_KERNEL;
	have -= excess;
	/* Growing with bpf_skb_adjust_room would have the labels segmented as if they were IP. */
	if (want > have && bpf_skb_change_head(skb, want - have, 0))
		return DROP_KERNEL;
	packet->payload = want;
	return !packet->version || store_ip(skb, packet, way) ? GO_ON : DROP_KERNEL;
}

/* Writes the Ethernet header, the labels and any packet 1+1 number into the room made for them. */
STEP address(struct __sk_buff *skb, struct packet *packet, struct way *way, struct next_hop *hop,
	     __u32 number)
{
	if (!packet || !way || !hop)
		return DROP_KERNEL;
	struct {
		__u16 alignment;
		__u16 macs[ETH_ALEN];
		__be16 protocol;
		__be32 words[MAX_DEPTH + 1];
	} header = {};
	__builtin_memcpy(header.macs, __builtin_assume_aligned(hop->macs, 4), 2 * ETH_ALEN);
	__u64 depth = opaque(way->depth);
	if (depth > MAX_DEPTH)
		return DROP_KERNEL;
	header.protocol = bpf_htons(depth ? ETH_P_MPLS_UC : packet->version == 6 ? ETH_P_IPV6 : ETH_P_IP);
#pragma unroll
	for (__u32 at = 0; at <= MAX_DEPTH; at++) {
		__u64 index = opaque(depth - 1 - at);
		__u32 word = number;
		if (index < MAX_DEPTH)
			word = way->stack[opaque(index)] | (index ? 0 : BOTTOM);
		header.words[at] = bpf_htonl(word);
		if (opaque(index) >= MAX_DEPTH)
			break;
	}
	__u64 length = ETH_HLEN + 4 * ((opaque(depth) & 15) + (way->sequenced & 1));
	if (length > ETH_HLEN + sizeof(header.words))
		return DROP_KERNEL;
	set_priority(skb, packet, way);
	return bpf_skb_store_bytes(skb, 0, header.macs, length, 0) ? DROP_KERNEL : GO_ON;
}
