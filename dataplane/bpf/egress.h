/* The second stage: from an entry, through any tunnels, to a neighbour. */
#pragma once

#include "rewrite.h"

INLINE bool push(struct way *way, __u32 label, __u32 exp)
{
	if (label == IMPLICIT_NULL)
		return true;
	__u64 depth = opaque(way->depth);
	if (depth >= MAX_DEPTH)
		return false;
	way->stack[depth] = SHIM(label, exp, way->ttl);
	way->depth = depth + 1;
	return true;
}

/* Puts on the `count` labels that start at the entry's word `first`. */
INLINE int put_labels(struct way *way, struct entry *entry, __u32 first, __u32 count)
{
	struct classes *classes = classes_at(entry->classes);
	if (!classes)
		return DROP_KERNEL;
	if (way->swapping) {
		__u32 own = count ? word_of(entry, first) : IMPLICIT_NULL, exp = way->swapping - 1;
		if (!push(way, own, exp))
			return DROP_TOO_DEEP;
		if (own == IMPLICIT_NULL && entry->model == UNIFORM) {
			copy_ttl_down(way, way->ttl);
			struct classes *usual = classes_at(0);
			__u32 *client = top_of(way);
			if (client && usual && LABEL(*client) != OAM_ALERT)
				*client = SHIM(LABEL(*client), exp_of(usual, way->class), TTL(*client));
			else if (!client && exp_of(classes, way->ip_dscp) != exp)
				way->ip_dscp = way->class;
		}
		if (count <= 1)
			return GO_ON;
		first++, count--;
	}
	/* The rest are new levels. */
	for (__u32 index = 0; index < MAX_DEPTH && index < count; index++) {
		__u32 label = word_of(entry, opaque(first) + index);
		if (label == IMPLICIT_NULL)
			continue;
		if (entry->model != UNIFORM && !way->keep_ttl)
			way->ttl = entry->pipe_ttl;
		__u8 exp = exp_of(classes, way->class);
		way->class = dscp_of(classes, exp);
		if (!push(way, label, exp))
			return DROP_TOO_DEEP;
	}
	return GO_ON;
}

STEP put_leg(struct way *way, struct entry *entry, __u32 first, __u32 count)
{
	return way && entry ? put_labels(way, entry, first, count) : DROP_KERNEL;
}

INLINE __u32 leg_of_flow(struct __sk_buff *skb, struct packet *packet, struct way *way,
			 struct entry *entry, __u32 level)
{
	return entry->legs > 1 ? (__u64)mix(flow_hash(skb, packet, way), level) * entry->legs >> 32 : 0;
}

INLINE struct entry *tunnel_entry(__u32 id)
{
	struct key key = { TUNNEL_SPACE, id };
	return bpf_map_lookup_elem(&entries, &key);
}

INLINE union selection selection_of(struct entry *entry)
{
	struct key key = { entry->epoch, entry->group };
	volatile __u64 *word = bpf_map_lookup_elem(&groups, &key);
	return (union selection){ .word = word ? *word : 0 };
}

/* Chooses one of an entry's legs, puts its labels on, and sets `way->via`. */
STEP step(struct __sk_buff *skb, struct packet *packet, struct way *way, struct entry *entry,
	  __u32 level)
{
	if (!packet || !way || !entry)
		return DROP_KERNEL;
	/* The entries up to the bridge have counted the packet on its first way. */
	if (!admit(packet, entry, !way->side || way->bridged))
		return DROP_SUPPRESSED;

	__u32 leg = 0;
	if (way->branch != ANY_BRANCH) {
		leg = (__u32)way->branch % entry->legs;
	} else if (entry->action == BRIDGE) {
		way->bridged = true;
		leg = way->side;
	} else if (entry->action == PROTECTED) {
		union selection selection = selection_of(entry);
		if (selection.is_backup) {
			__u32 merge = LEG_WORDS - BACKUP_SLOTS + selection.slot % BACKUP_SLOTS;
			struct classes *usual = classes_at(0);
			way->via = selection.next_hop;
			bool fits = usual && put_leg(way, entry, merge, 1) == GO_ON &&
				    push(way, selection.label, exp_of(usual, way->class));
			return fits ? GO_ON : DROP_TOO_DEEP;
		}
	} else {
		leg = leg_of_flow(skb, packet, way, entry, level);
	}
	if (entry->flags & SEQUENCED && !packet->is_oam) {
		way->sequenced = true;
		way->sequence = entry->group;
	}
	__u32 first = leg * entry->stride;
	way->via = word_of(entry, first);
	if (put_leg(way, entry, first + 1, entry->stride - 1) != GO_ON)
		return DROP_TOO_DEEP;
	return entry->tunnel_legs >> (leg & 7) & 1 ? INTO_TUNNEL : GO_ON;
}

INLINE struct next_hop *next_hop_of(struct way *way)
{
	__u32 index = way->via;
	return bpf_map_lookup_elem(&next_hops, &index);
}

/* Checks that the way's next hop is known, and that the packet fits its link. */
INLINE int check_link(struct packet *packet, struct way *way, struct next_hop *hop)
{
	if (!hop || !hop->resolved)
		return DROP_UNRESOLVED;
	if (packet->longest + header_length(way) <= hop->mtu)
		return GO_ON;
	packet->mtu = hop->mtu - header_length(way);
	return PUNT_TOO_BIG;
}

/* Leaves the way's labels complete, and the index of a next hop that can take them in `way->via`. */
INLINE int follow(struct __sk_buff *skb, struct packet *packet, struct way *way, struct entry *entry)
{
	for (__u32 level = 0;; level++) {
		if (level == MAX_NESTING)
			return DROP_TOO_DEEP;
		__u8 depth = way->depth;
		int outcome = step(skb, packet, way, entry, level);
		if (outcome == GO_ON)
			break;
		if (outcome != INTO_TUNNEL)
			return outcome;
		entry = tunnel_entry(way->via);
		if (!entry)
			return DROP_NO_TUNNEL;
		way->keep_ttl &= way->depth == depth;
		way->swapping = 0;
		way->branch = ANY_BRANCH;
	}
	if (!way->depth && (!packet->version || way->sequenced))
		return DROP_MALFORMED;
	if (way->depth && way->alert && !push(way, ROUTER_ALERT, way->alert - 1))
		return DROP_TOO_DEEP;
	return check_link(packet, way, next_hop_of(way));
}

/* Sends the packet itself, or a copy if another way is still to come. */
INLINE int transmit(struct __sk_buff *skb, struct packet *packet, struct way *way, __u32 number,
		    bool copy)
{
	struct next_hop *hop = next_hop_of(way);
	if (!hop || reshape(skb, packet, way) != GO_ON || address(skb, packet, way, hop, number) != GO_ON)
		return DROP_KERNEL;
	packet->side_sent = true;
	if (copy)
		bpf_clone_redirect(skb, hop->ifindex, 0);
	else
		bpf_redirect(hop->ifindex, 0);
	return SENT;
}

/* Sends an offloaded packet through a veth pair that cuts it up, for each segment to be numbered or
 * fragmented by itself. The rest of TCP goes the same way, to stay in order. */
INLINE bool take_detour(struct __sk_buff *skb, struct packet *packet)
{
	struct settings *all = settings();
	if (!all || !all->detour_in || packet->counted || packet->depth || is_probe(packet))
		return false;
	if (!skb->gso_size && packet->protocol != IPPROTO_TCP)
		return false;
	__u8 far_end[ETH_ALEN] = { 0x02, 0x53, 0x42, 0, 0, 1 };
	bpf_skb_store_bytes(skb, 0, far_end, ETH_ALEN, 0);
	skb->tc_index = HANDLED;
	bpf_redirect(all->detour_in, 0);
	return true;
}

STEP egress(struct __sk_buff *skb, struct packet *packet, struct way *way, struct entry *entry)
{
	if (!packet || !way || !entry)
		return DROP_KERNEL;
	struct way second = *way, *other = 0;
	int outcome = follow(skb, packet, way, entry);
	if (way->bridged && outcome != PUNT_TOO_BIG) {
		second.side = 1;
		int its_outcome = follow(skb, packet, &second, entry);
		if (outcome != GO_ON || its_outcome == PUNT_TOO_BIG) {
			outcome = its_outcome;
			*way = second;
		} else if (its_outcome == GO_ON) {
			other = &second;
		}
	}
	if (outcome != GO_ON)
		return outcome;

	__u32 number = 0;
	if (way->sequenced || (other && other->sequenced)) {
		if (take_detour(skb, packet))
			return SENT;
		__u32 id = way->sequenced ? way->sequence : second.sequence;
		__u64 *counter = bpf_map_lookup_elem(&sequences, &id);
		if (counter)
			number = __sync_fetch_and_add(counter, 1);
	}
	if (!other)
		return transmit(skb, packet, way, number, false);
	/* Labels that were just pushed cannot be taken off again, so the shorter stack goes first. */
	bool in_order = header_length(way) <= header_length(other);
	if (transmit(skb, packet, in_order ? way : other, number, true) != SENT)
		return DROP_KERNEL;
	return transmit(skb, packet, in_order ? other : way, number, false);
}
