/* The common packet: IP that arrives with one label or none, and leaves with one or none.
 *
 * A call, to a step or to a helper, costs more than most steps do, above all where the processor's
 * returns are guarded against speculation. So this makes the general path's decisions inline, and
 * writes to the packet directly. Only the ingress program may use it: the kernel unshares the headers
 * of every packet that enters a program which can write so.
 */
#pragma once

#include "ingress.h"

/* The frame, if `size` octets after its Ethernet header can be reached directly. */
INLINE struct ethhdr *frame_of(struct __sk_buff *skb, const __u32 size)
{
	void *data = (void *)(long)skb->data;
	return data + ETH_HLEN + size <= (void *)(long)skb->data_end ? data : 0;
}

/* `strip`, for one label. */
INLINE bool strip_one(struct __sk_buff *skb, __be16 protocol)
{
	struct ethhdr *ethernet = frame_of(skb, 4);
	if (!ethernet)
		return false;
	__u16 *tag = (void *)(ethernet + 1);
	ethernet->h_proto = bpf_htons(ETH_P_8021Q);
	/* Nothing reads the tag's ID, so it makes up for the type in a checksum that the hardware gave. */
	tag[0] = fold(tag[0] + tag[1] + (__u16)~protocol);
	tag[1] = protocol;
	return pop_tags(skb, 1);
}

/* `reshape`, for one label at most. */
INLINE bool reshape_one(struct __sk_buff *skb, struct packet *packet, struct way *way)
{
	bool has_room = packet->payload;
	if (has_room && (!way->depth || skb->gso_size)) {
		if (!strip_one(skb, ip_ethertype(packet)))
			return false;
		has_room = false;
	}
	if (way->depth && !has_room && bpf_skb_change_head(skb, 4, 0))
		return false;
	packet->payload = 4 * way->depth;
	set_priority(skb, packet, way);
	if (!update_ip(packet, way))
		return true;
	__u16 *header = (void *)(long)skb->data + ETH_HLEN + (opaque(packet->payload) & 4);
	if (packet->version == 6 || (void *)(header + 6) > (void *)(long)skb->data_end)
		return store_ip(skb, packet);
	header[0] = packet->ip.halves[0];
	header[4] = packet->ip.halves[4];
	header[5] = packet->ip.halves[5];
	return true;
}

/* Whether all that an entry does just now is to put on one label, or none. */
INLINE bool is_plain(struct entry *entry)
{
	if (entry->flags || entry->stride > 2)
		return false;
	return entry->action == FORWARD || (entry->action == PROTECTED && !selection_of(entry).is_backup);
}

/* The plain entry that sends a packet to a neighbour: `entry`, or the tunnel that it only names. */
INLINE struct entry *plain_entry(struct way *way, struct entry *entry)
{
	if (entry->tunnel_legs) {
		if (way->swapping || entry->legs > 1 || entry->stride > 1 || !is_plain(entry))
			return 0;
		entry = tunnel_entry(entry->words[0]);
	}
	return entry && !entry->tunnel_legs && is_plain(entry) ? entry : 0;
}

/* `egress`, from `first` to the plain entry `last`. */
INLINE int send_plain(struct __sk_buff *skb, struct packet *packet, struct way *way,
		      struct entry *first, struct entry *last)
{
	__u32 level = first->tunnel_legs;
	if (level)
		admit(packet, first, true);
	admit(packet, last, true);
	__u32 word = leg_of_flow(skb, packet, way, last, level) * last->stride;
	way->via = word_of(last, word);
	if (put_labels(way, last, word + 1, last->stride > 1) != GO_ON)
		return DROP_TOO_DEEP;
	struct next_hop *hop = next_hop_of(way);
	int outcome = check_link(packet, way, hop);
	if (outcome != GO_ON)
		return outcome;

	struct ethhdr *ethernet = reshape_one(skb, packet, way) ? frame_of(skb, 4) : 0;
	if (!ethernet)
		return DROP_KERNEL;
	__builtin_memcpy(__builtin_assume_aligned(ethernet, 2), __builtin_assume_aligned(hop->macs, 2),
			 2 * ETH_ALEN);
	ethernet->h_proto = way->depth ? bpf_htons(ETH_P_MPLS_UC) : ip_ethertype(packet);
	if (way->depth)
		*(__be32 *)(ethernet + 1) = bpf_htonl(way->stack[0] | BOTTOM);
	bpf_redirect(hop->ifindex, 0);
	return SENT;
}

/* `forward`, for a packet that has arrived with one label at most. */
INLINE int shortcut(struct __sk_buff *skb, struct packet *packet, struct way *way)
{
	struct entry *entry = 0;
	int outcome = way->depth ? take_label(skb, packet, way, &entry) : GO_ON;
	if (outcome == GO_ON)
		outcome = match_prefix(packet, way, &entry);
	bool is_common = packet->version && packet->payload <= 4 && frame_of(skb, 8);
	if (entry) {
		struct entry *last = is_common ? plain_entry(way, entry) : 0;
		return last ? send_plain(skb, packet, way, entry, last) : egress(skb, packet, way, entry);
	}
	if (outcome != DELIVER || !packet->depth)
		return outcome;
	if (!is_common)
		return deliver(skb, packet, way);
	return reshape_one(skb, packet, way) ? DELIVER : DROP_KERNEL;
}
