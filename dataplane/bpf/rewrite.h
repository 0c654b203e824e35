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

INLINE __be16 ip_ethertype(struct packet *packet)
{
	return bpf_htons(packet->version == 6 ? ETH_P_IPV6 : ETH_P_IP);
}

/* Takes off `count` VLAN tags that the kernel has not been told of. It keeps one tag beside the
 * frame, so it takes two more before it sees any in it. */
INLINE bool pop_tags(struct __sk_buff *skb, __u32 count)
{
	long failed = bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0);
	failed |= bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0);
	for (__u32 index = 0; index < MAX_DEPTH + 3 && opaque(index) < count + 2; index++)
		failed |= bpf_skb_vlan_pop(skb);
	return !failed;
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
	return !failed && pop_tags(skb, words) ? GO_ON : DROP_KERNEL;
}

/* The ones' complement sum of the halves. */
INLINE __u16 fold(__u32 sum)
{
	sum = (sum & 0xFFFF) + (sum >> 16);
	return sum + (sum >> 16);
}

/* Puts the way's TTL and DSCP into the copy of the IP header, and says whether that changed it. */
INLINE bool update_ip(struct packet *packet, struct way *way)
{
	__u8 *ip = packet->ip.bytes;
	__u16 *halves = packet->ip.halves;
	if (way->ip_ttl == (packet->version == 4 ? ip[8] : ip[7]) && way->ip_dscp == ip_dscp(packet))
		return false;
	if (packet->version == 6) {
		ip[0] = 0x60 | way->ip_dscp >> 2;
		ip[1] = way->ip_dscp << 6 | (ip[1] & 0x3F);
		ip[7] = way->ip_ttl;
		return true;
	}
	/* RFC 1624. */
	__u32 sum = (__u16)~halves[5] + (__u16)~halves[0] + (__u16)~halves[4];
	halves[0] = (halves[0] & bpf_htons(0xFF03)) | bpf_htons(way->ip_dscp << 2 & 0xFF);
	halves[4] = (halves[4] & bpf_htons(0x00FF)) | bpf_htons(way->ip_ttl << 8);
	halves[5] = ~fold(sum + halves[0] + halves[4]);
	return true;
}

/* Only IPv4's header has a checksum that keeps the packet's sum as it was. */
INLINE bool store_ip(struct __sk_buff *skb, struct packet *packet)
{
	__u64 flags = packet->version == 6 ? BPF_F_RECOMPUTE_CSUM : 0;
	return !bpf_skb_store_bytes(skb, ETH_HLEN + packet->payload, packet->ip.bytes, 12, flags);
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

	__be16 protocol = bare ? ip_ethertype(packet) : bpf_htons(ETH_P_MPLS_UC);
	if ((excess || (!want && skb->protocol != protocol)) && strip(skb, excess / 4, protocol) != GO_ON)
		return DROP_KERNEL;
	have -= excess;
	/* Growing with bpf_skb_adjust_room would have the labels segmented as if they were IP. */
	if (want > have && bpf_skb_change_head(skb, want - have, 0))
		return DROP_KERNEL;
	packet->payload = want;
	return !packet->version || !update_ip(packet, way) || store_ip(skb, packet) ? GO_ON : DROP_KERNEL;
}

/* Leaves a packet whose labels have all ended to the kernel. */
INLINE int deliver(struct __sk_buff *skb, struct packet *packet, struct way *way)
{
	set_priority(skb, packet, way);
	return reshape(skb, packet, way) == GO_ON ? DELIVER : DROP_KERNEL;
}

/* Writes the Ethernet header, the labels and any packet 1+1 number into the room made for them. */
STEP address(struct __sk_buff *skb, struct packet *packet, struct way *way, struct next_hop *hop,
	     __u32 number)
{
	if (!packet || !way || !hop)
		return DROP_KERNEL;
	struct {
		__u16 alignment;
		__be16 protocol;
		__be32 words[MAX_DEPTH + 1];
	} header = {};
	__u64 depth = opaque(way->depth);
	if (depth > MAX_DEPTH)
		return DROP_KERNEL;
	header.protocol = depth ? bpf_htons(ETH_P_MPLS_UC) : ip_ethertype(packet);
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
	__u64 length = 2 + 4 * ((opaque(depth) & 15) + (way->sequenced & 1));
	if (length > 2 + sizeof(header.words) || bpf_skb_store_bytes(skb, 0, hop->macs, 2 * ETH_ALEN, 0))
		return DROP_KERNEL;
	set_priority(skb, packet, way);
	return bpf_skb_store_bytes(skb, 2 * ETH_ALEN, &header.protocol, length, 0) ? DROP_KERNEL : GO_ON;
}
