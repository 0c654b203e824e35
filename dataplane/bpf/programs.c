/* MPLS forwarding on the tc hook.
 *
 * The stages, and most names, are those of the forwarder in mpls/src/forwarder, against which these
 * programs are tested byte for byte. A packet that is not ours gets TC_ACT_UNSPEC, so that other
 * filters still see it. Linux 6.1's verifier is the oldest that has to accept this.
 */

#include <linux/pkt_cls.h>

#include "punt.h"
#include "shortcut.h"

#define PACKET_HOST 0
#define NEW_WAY { .pipe_class = NO_CLASS, .branch = ANY_BRANCH }

INLINE int conclude(struct __sk_buff *skb, struct packet *packet, __u32 outcome)
{
	if (outcome == PUNT_TOO_BIG)
		outcome = oversize(skb, packet);
	if (outcome == SENT)
		return TC_ACT_REDIRECT;
	if (outcome == DELIVER)
		return TC_ACT_UNSPEC;
	__u32 counted = outcome >= PUNT_OAM ? punt(skb, packet, outcome) : outcome;
	__u64 *counter = bpf_map_lookup_elem(&outcomes, &counted);
	if (counter)
		++*counter;
	return TC_ACT_SHOT;
}

INLINE bool is_ip(__u32 protocol)
{
	return protocol == bpf_htons(ETH_P_IP) || protocol == bpf_htons(ETH_P_IPV6);
}

/* Whether the packet came by an MPLS interface. If so, this sets its label space. */
INLINE bool accepts_labels(struct packet *packet)
{
	__u32 ifindex = packet->ifindex, *is_plain = bpf_map_lookup_elem(&plain_ports, &ifindex);
	if (is_plain && *is_plain)
		return true;
	__u32 *has_own_space = bpf_map_lookup_elem(&interfaces, &ifindex);
	if (has_own_space && *has_own_space)
		packet->space = ifindex;
	return has_own_space;
}

/* Packets that arrive. */
SEC("classifier")
int sb_ingress(struct __sk_buff *skb)
{
	__u32 protocol = skb->protocol, ifindex = skb->ifindex;
	bool labelled = protocol == bpf_htons(ETH_P_MPLS_UC);
	/* A tagged frame comes by again, on its VLAN's interface. */
	if (skb->pkt_type != PACKET_HOST || skb->vlan_present || !(labelled || is_ip(protocol)))
		return TC_ACT_UNSPEC;

	struct packet packet = { .ifindex = ifindex };
	struct way way = NEW_WAY;
	int outcome = parse(skb, &packet, &way, protocol);
	if (labelled || packet.is_echo) {
		if (!accepts_labels(&packet))
			outcome = labelled ? DROP_NOT_MPLS_INTERFACE : DELIVER;
	} else {
		struct settings *all = settings();
		packet.counted = all && all->detour_out == ifindex;
	}
	if (outcome == GO_ON)
		outcome = packet.depth <= 1 ? shortcut(skb, &packet, &way) : forward(skb, &packet, &way);
	return conclude(skb, &packet, outcome);
}

/* Packets that leave, of which those that this router made itself may belong in an LSP. */
SEC("classifier")
int sb_egress(struct __sk_buff *skb)
{
	__u32 handled = skb->tc_index, protocol = skb->protocol;
	if ((handled & 0xFF00) == HANDLED) {
		skb->priority = handled & 0xFF;
		skb->tc_index = 0;
		/* Under a macvlan or a bridge is another device, whose program would route it again. */
		if (!skb->ingress_ifindex && is_ip(protocol))
			skb->mark = MARK_ADDRESSED;
		return TC_ACT_UNSPEC;
	}
	if (skb->mark == MARK_ADDRESSED || skb->vlan_present || !is_ip(protocol))
		return TC_ACT_UNSPEC;
	/* What the kernel routes into the detour came by an interface that has no ingress program. */
	struct settings *all = settings();
	if (skb->ingress_ifindex && !(all && all->detour_in == skb->ifindex))
		return TC_ACT_UNSPEC;

	struct packet packet = {};
	struct way way = NEW_WAY;
	if (parse(skb, &packet, &way, protocol) != GO_ON || packet.is_echo)
		return TC_ACT_UNSPEC;
	if (way.ip_dscp >= CS6 && skb->priority < CONTROL_PRIORITY)
		skb->priority = CONTROL_PRIORITY;
	return conclude(skb, &packet, route(skb, &packet, &way));
}

/* Takes the first `size` bytes of an injected packet's request, and reads the packet. */
INLINE int take_request(struct __sk_buff *skb, struct packet *packet, struct way *way, void *request,
			const __u32 size)
{
	__be16 protocol;
	__u32 end = skb->len - sizeof(struct request);
	if (bpf_skb_load_bytes(skb, ETH_ALEN, &protocol, 2) ||
	    bpf_skb_load_bytes(skb, end, request, size) || bpf_skb_change_tail(skb, end, 0))
		return DROP_KERNEL;
	return parse(skb, packet, way, protocol);
}

/* A function of its own, so that the request takes no stack from the deeper path of `forward`. */
STEP probe(struct __sk_buff *skb, struct packet *packet, struct way *way)
{
	if (!packet || !way)
		return DROP_KERNEL;
	struct request request;
	int outcome = take_request(skb, packet, way, &request, sizeof(request));
	if (outcome != GO_ON)
		return outcome;
	struct entry *entry = request.prefix.bits ? bpf_map_lookup_elem(&prefixes, &request.prefix) :
						    bpf_map_lookup_elem(&entries, &request.key);
	way->ttl = request.ttl;
	way->keep_ttl = true;
	way->branch = request.branch;
	way->class = packet->version ? way->ip_dscp : CS6;
	return entry && entry->legs ? egress(skb, packet, way, entry) : DROP_NO_ENTRY;
}

/* Packets that the daemon writes to the loopback device. Each has a request at its end, and its
 * real ethertype and whether it is a probe where the source address would be. */
SEC("classifier")
int sb_inject(struct __sk_buff *skb)
{
	struct packet packet = {};
	struct way way = NEW_WAY;
	__u8 is_probe;
	if (skb->mark != MARK_ADDRESSED || bpf_skb_load_bytes(skb, ETH_ALEN + 2, &is_probe, 1))
		return TC_ACT_UNSPEC;

	int outcome;
	if (is_probe)
		outcome = probe(skb, &packet, &way);
	else if ((outcome = take_request(skb, &packet, &way, &packet.space, 4)) == GO_ON)
		outcome = forward(skb, &packet, &way);
	return conclude(skb, &packet, outcome == DELIVER ? HAND_BACK : outcome);
}

char LICENSE[] SEC("license") = "Dual MIT/Apache-2.0";
