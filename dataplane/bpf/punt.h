/* Handing packets to user space. Each queue has a rate of its own, so none can crowd out another. */
#pragma once

#include "egress.h"

#define SECOND 1000000000ULL
/* A ring's records have a size that is fixed at compile time. */
#define SMALL 104
#define ORDINARY 1600
#define JUMBO 9728
#define DONT_FRAGMENT 0x4000

INLINE bool within_rate(__u32 queue, __u64 now, __u64 per_second, __u64 burst)
{
	/* When the queue would fall idle at its rate. Processors race for it, which only blurs the
	 * limit. */
	__u64 *idle_at = bpf_map_lookup_elem(&punt_clocks, &queue);
	if (!idle_at || *idle_at > now + burst * (SECOND / per_second))
		return false;
	*idle_at = (*idle_at > now ? *idle_at : now) + SECOND / per_second;
	return true;
}

INLINE bool enqueue(struct __sk_buff *skb, void *queue, struct punt *punt, const __u32 room)
{
	__u64 captured = skb->len - ETH_HLEN;
	captured = opaque(captured < room ? captured : room) - 1;
	if (opaque(captured) >= room)
		return false;
	struct punt *record = bpf_ringbuf_reserve(queue, sizeof(*record) + room, 0);
	if (!record)
		return false;
	captured = opaque(captured);
	*record = *punt;
	record->captured = captured + 1;
	if (captured < room)
		bpf_skb_load_bytes(skb, ETH_HLEN, record + 1, captured + 1);
	bpf_ringbuf_submit(record, 0);
	return true;
}

/* What becomes of a packet that is too big. The daemon fragments IPv4 without DF, but only what a
 * queue holds whole, and it would make one datagram of an offloaded packet's several. */
STEP oversize(struct __sk_buff *skb, struct packet *packet)
{
	if (!packet)
		return DROP_KERNEL;
	if (packet->version != 4 || packet->ip.halves[3] & bpf_htons(DONT_FRAGMENT))
		return PUNT_TOO_BIG;
	bool is_offloaded = packet->segments > 1;
	if (is_offloaded && take_detour(skb, packet))
		return SENT;
	if (packet->length > JUMBO || (is_offloaded && packet->protocol != IPPROTO_TCP))
		return DROP_KERNEL;
	return PUNT_TOO_BIG;
}

/* Gives the outcome to count: the punt's, or DROP_PUNT_LIMIT. */
STEP punt(struct __sk_buff *skb, struct packet *packet, int outcome)
{
	if (!packet)
		return DROP_KERNEL;
	struct punt punt = {
		.time = bpf_ktime_get_ns(),
		.ifindex = packet->ifindex,
		.mtu = packet->mtu,
		.outcome = outcome,
		.depth = packet->depth,
		.payload = packet->payload,
	};
	bool queued;
	if (packet->is_oam)
		queued = within_rate(OAM_QUEUE, punt.time, 200000, 3000) &&
			 enqueue(skb, &oam_queue, &punt, SMALL);
	else if (packet->is_echo)
		queued = within_rate(ECHO_QUEUE, punt.time, 1000, 32) &&
			 (packet->length <= ORDINARY ? enqueue(skb, &echo_queue, &punt, ORDINARY) :
						       enqueue(skb, &echo_queue, &punt, JUMBO));
	else
		queued = within_rate(EXCEPTION_QUEUE, punt.time, 10000, 128) &&
			 (packet->length <= ORDINARY ? enqueue(skb, &exception_queue, &punt, ORDINARY) :
						       enqueue(skb, &exception_queue, &punt, JUMBO));
	return queued ? outcome : DROP_PUNT_LIMIT;
}
