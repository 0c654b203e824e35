/* The first stage: the labels that end here come off, and an entry is found for what is left. */
#pragma once

#include "egress.h"

/* A processor loses the race for a packet 1+1 sink only when another wins it. */
#define SINK_ATTEMPTS 32

/* The class that replaces the client's own, if the uniform label over it was marked anew on its
 * way; else NO_CLASS. */
INLINE __u8 remarked(struct packet *packet, __u8 own)
{
	struct classes *classes = packet->marked ? classes_at(packet->marked_classes) : 0;
	if (!classes || exp_of(classes, own) == packet->marked_exp)
		return NO_CLASS;
	return dscp_of(classes, packet->marked_exp);
}

/* Whether this is the first copy of its packet (Y.1720 Appendix II). The state's low half is the
 * next number expected; bit n of its high half says that the nth before that was accepted. */
STEP is_first_copy(__u32 id, __u32 number, __u32 window)
{
	__u64 *state = bpf_map_lookup_elem(&sequences, &id);
	if (!state)
		return false;
	for (int attempt = 0; attempt < SINK_ATTEMPTS; attempt++) {
		__u64 old = *(volatile __u64 *)state;
		__u32 next = old, seen = old >> 32, age = next - 1 - number;
		if (seen && age < window) {
			if (age >= 32 || seen >> age & 1)
				return false;
			seen |= 1U << age;
		} else {
			seen = (-age < 32 ? seen << -age : 0) | 1;
			next = number + 1;
		}
		if (__sync_val_compare_and_swap(state, old, (__u64)seen << 32 | next) == old)
			return true;
	}
	return false;
}

/* Decides whether a packet may leave an LSP that ends here. */
STEP terminate(struct __sk_buff *skb, struct packet *packet, struct way *way, struct entry *entry)
{
	if (!packet || !way || !entry)
		return DROP_KERNEL;
	/* The daemon answers a packet whose number has been taken off, unless it had a router alert. */
	bool numbered = entry->action == DEDUPLICATE && !packet->is_oam && (packet->ifindex || way->alert);
	__be32 number = 0;
	if (numbered) {
		if (!load(skb, packet->payload, &number, 1))
			return DROP_MALFORMED;
		packet->payload += 4;
		read_payload(skb, packet, way);
	}
	if (!admit(packet, entry, true))
		return DROP_SUPPRESSED;
	if (numbered && !is_first_copy(entry->group, bpf_ntohl(number), entry->words[0]))
		return DROP_DUPLICATE;
	if (entry->action == SELECTOR && !is_probe(packet) &&
	    !selection_of(entry).word != !(entry->flags & PROTECTION_SIDE))
		return DROP_NOT_SELECTED;
	return GO_ON;
}

INLINE struct entry *label_entry(__u32 space, __u32 label)
{
	struct key key = { space, label };
	struct entry *entry = bpf_map_lookup_elem(&entries, &key);
	if (entry || space == PLATFORM_SPACE)
		return entry;
	key.space = PLATFORM_SPACE;
	return bpf_map_lookup_elem(&entries, &key);
}

/* Takes off the top label. GO_ON means that it ended here, FOUND_ENTRY that `*onward` replaces it. */
INLINE int take_label(struct __sk_buff *skb, struct packet *packet, struct way *way,
		      struct entry **onward)
{
	struct settings *all = settings();
	__u32 *top = top_of(way);
	if (!all || !top)
		return DROP_KERNEL;
	__u32 label = LABEL(*top), exp = EXP(*top), ttl = TTL(*top);
	way->depth--;

	struct entry *entry = 0;
	__u8 model = all->model, class_map = 0;
	if (label >= FIRST_UNRESERVED) {
		entry = label_entry(packet->space, label);
		if (!entry)
			return is_probe(packet) ? PUNT_NO_ENTRY : DROP_NO_ENTRY;
		model = entry->model;
		class_map = entry->classes;
	} else if (label == OAM_ALERT && !way->depth) {
		return PUNT_OAM;
	} else if (label == ROUTER_ALERT && way->depth) {
		/* If it is our own, the daemon has seen it and sends it on (RFC 3032 §2.1). */
		way->alert = 1 + exp;
		return packet->ifindex ? PUNT_ROUTER_ALERT : GO_ON;
	} else if (label != IPV4_EXPLICIT_NULL && label != IPV6_EXPLICIT_NULL) {
		return DROP_RESERVED_LABEL;
	}
	packet->space = PLATFORM_SPACE;
	packet->expired |= ttl <= 1;

	struct classes *classes = classes_at(class_map);
	if (!classes)
		return DROP_KERNEL;
	__u8 class = remarked(packet, dscp_of(classes, exp));
	if (class != NO_CLASS)
		exp = exp_of(classes, class);
	way->class = dscp_of(classes, exp);

	if (entry && entry->legs) {
		if (packet->expired)
			return PUNT_TTL_EXPIRED;
		way->ttl = ttl - 1;
		way->swapping = 1 + exp;
		*onward = entry;
		return FOUND_ENTRY;
	}
	packet->marked = model == UNIFORM;
	packet->marked_classes = class_map;
	packet->marked_exp = exp;
	int outcome = GO_ON;
	if (entry && entry->action != POP)
		outcome = terminate(skb, packet, way, entry);
	else if (entry && !admit(packet, entry, true))
		outcome = DROP_SUPPRESSED;
	/* Undecremented: the next level, or the kernel, counts this hop. */
	if (model == UNIFORM)
		copy_ttl_down(way, ttl);
	else if (model == PIPE && way->pipe_class == NO_CLASS)
		way->pipe_class = way->class;
	return outcome;
}

/* Whether the packet stays out of LSPs whatever the prefixes say: it is for a group or for this
 * link, or it is RSVP, which every router on its way must see. */
INLINE bool is_hop_by_hop(struct packet *packet)
{
	__u8 *ip = packet->ip.bytes;
	if (packet->protocol == IPPROTO_RSVP)
		return true;
	if (packet->version == 4)
		return ip[16] >= 224 || (ip[16] == 169 && ip[17] == 254);
	return ip[24] == 0xFF || (ip[24] == 0xFE && (ip[25] & 0xC0) == 0x80);
}

/* Looks up an IP packet that has no label, or none left. With FOUND_ENTRY, `*onward` takes it. */
INLINE int match_prefix(struct packet *packet, struct way *way, struct entry **onward)
{
	if (!packet->version)
		return DROP_MALFORMED;
	if (packet->is_echo)
		return PUNT_ECHO;
	__u8 class = remarked(packet, way->ip_dscp);
	if (class != NO_CLASS)
		way->ip_dscp = class;
	way->class = way->ip_dscp;
	if (is_hop_by_hop(packet))
		return DELIVER;

	struct prefix_key key = { 32 + 32, packet->version, { packet->ip.words[4] } };
	if (packet->version == 6) {
		key.bits = 32 + 128;
		__builtin_memcpy(key.address, &packet->ip.words[6], 16);
	}
	struct entry *entry = bpf_map_lookup_elem(&prefixes, &key);
	if (packet->expired && !(entry && entry->origin == ORIGIN_LOCAL))
		return PUNT_TTL_EXPIRED;
	if (!entry || !entry->legs)
		return DELIVER;
	if (packet->depth || packet->ifindex) {
		if (way->ip_ttl <= 1)
			return PUNT_TTL_EXPIRED;
		way->ip_ttl--;
	}
	way->ttl = way->ip_ttl;
	*onward = entry;
	return FOUND_ENTRY;
}

STEP switch_label(struct __sk_buff *skb, struct packet *packet, struct way *way)
{
	struct entry *entry = 0;
	int outcome = packet && way ? take_label(skb, packet, way, &entry) : DROP_KERNEL;
	return entry ? egress(skb, packet, way, entry) : outcome;
}

STEP route(struct __sk_buff *skb, struct packet *packet, struct way *way)
{
	struct entry *entry = 0;
	int outcome = packet && way ? match_prefix(packet, way, &entry) : DROP_KERNEL;
	return entry ? egress(skb, packet, way, entry) : outcome;
}

/* Both stages, for any packet. */
INLINE int forward(struct __sk_buff *skb, struct packet *packet, struct way *way)
{
	int outcome = GO_ON;
	for (int level = 0; level < MAX_DEPTH && way->depth && outcome == GO_ON; level++)
		outcome = switch_label(skb, packet, way);
	if (outcome == GO_ON)
		outcome = route(skb, packet, way);
	return outcome == DELIVER && packet->depth ? deliver(skb, packet, way) : outcome;
}
