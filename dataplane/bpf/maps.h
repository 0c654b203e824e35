/* What the programs share with user space. src/abi.rs has the same layouts.
 *
 * A newer daemon loads its programs over these tables while they forward. Whoever changes the form
 * or the meaning of one must see to `FILTER_NAME` in src/programs.rs.
 */
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_DEPTH 12
#define MAX_NESTING 8
#define LEG_WORDS 24
#define BACKUP_SLOTS 4

/* How a step ends. Drops and punts are counted under these numbers. */
enum outcome {
	DROP_NOT_MPLS_INTERFACE,
	DROP_MALFORMED,
	DROP_TOO_DEEP,
	DROP_RESERVED_LABEL,
	DROP_NO_ENTRY,
	DROP_NO_TUNNEL,
	DROP_SUPPRESSED,
	DROP_NOT_SELECTED,
	DROP_DUPLICATE,
	DROP_UNRESOLVED,
	DROP_PUNT_LIMIT,
	DROP_KERNEL,
	PUNT_OAM,
	PUNT_ECHO,
	PUNT_ROUTER_ALERT,
	PUNT_TTL_EXPIRED,
	PUNT_NO_ENTRY,
	PUNT_TOO_BIG,
	COUNTED_OUTCOMES,
	/* An injected packet turned out to be the kernel's, which only a socket can give it to. */
	HAND_BACK = COUNTED_OUTCOMES,
	GO_ON,
	FOUND_ENTRY,
	INTO_TUNNEL,
	DELIVER,
	SENT,
};

enum action { POP, FORWARD, PROTECTED, BRIDGE, SELECTOR, DEDUPLICATE };
enum model { UNIFORM, PIPE, SHORT_PIPE };
enum { ORIGIN_LOCAL };
enum { SUPPRESSED = 1, PROTECTION_SIDE = 2, SEQUENCED = 4, BLOCKED = 8 };

struct entry {
	__u64 packets;
	__u64 bytes;
	__u8 action;
	__u8 model;
	__u8 pipe_ttl;
	__u8 classes;
	__u8 legs;
	__u8 stride;
	__u8 tunnel_legs; /* a bit for each leg that leads into a tunnel */
	__u8 flags;
	__u8 epoch; /* which run of the daemon wrote it */
	__u8 origin;
	__u8 prefix_length;
	__u8 unused;
	__u32 group;
	/* `stride` words a leg: a next hop's index or a tunnel, then labels, innermost first and padded
	 * with implicit null. PROTECTED has its merge labels last, DEDUPLICATE its window first. */
	__u32 words[LEG_WORDS];
};

#define PLATFORM_SPACE 0
#define TUNNEL_SPACE 0xFFFFFFFF

/* For a label, `space` is the platform's or an interface's index. For a group it is an epoch, so
 * that a restarted daemon's groups are not mistaken for those of the entries it inherited. */
struct key {
	__u32 space;
	__u32 id;
};

struct prefix_key {
	__u32 bits; /* those of `version` included */
	__u32 version;
	__u32 address[4];
	/* The trie puts a value straight after its key, and the counters must be aligned: an atomic
	 * addition across two cache lines takes tens of microseconds. */
	__u32 padding;
};

/* One word, so that a packet sees all of a switchover or none of it. */
union selection {
	__u64 word;
	struct {
		__u32 label;
		__u16 next_hop;
		__u8 slot;
		__u8 is_backup;
	};
};

struct next_hop {
	__u32 ifindex;
	__u32 mtu;
	__u8 macs[2 * ETH_ALEN]; /* destination, then source */
	__u8 resolved;
	__u8 version;
	__u8 unused[2];
	__u8 address[16];
};

struct classes {
	__u8 exp[64];
	__u8 dscp[8];
	__u8 as_given[8];
};

struct settings {
	__u32 hash_seed;
	__u32 detour_in; /* the two ends of the veth pair of src/detour.rs */
	__u32 detour_out;
	__u8 model;
	__u8 epoch;
	__u8 unused[2];
	struct classes classes;
};

enum queue { OAM_QUEUE, ECHO_QUEUE, EXCEPTION_QUEUE, QUEUES };

/* Followed in its queue by the packet, without its Ethernet header. */
struct punt {
	__u64 time;
	__u32 ifindex;
	__u16 captured;
	__u16 mtu;
	__u8 outcome;
	__u8 depth;
	__u8 payload;
	__u8 unused[5];
};

/* The trailer of an injected packet. Of one that is no probe, only the key's space counts. */
struct request {
	struct key key;
	struct prefix_key prefix; /* in place of the key, unless it is all zero */
	__u16 branch;
	__u8 ttl;
	__u8 unused;
};

#define ANY_BRANCH 0xFFFF
/* On packets of this router's own that are addressed to a neighbour already. */
#define MARK_ADDRESSED 0x53420001

#define TABLE(name, kind, key_type, value_type, most, flags) \
	struct { \
		__uint(type, BPF_MAP_TYPE_##kind); \
		__uint(key_size, sizeof(key_type)); \
		__uint(value_size, sizeof(value_type)); \
		__uint(max_entries, most); \
		__uint(map_flags, flags); \
	} name SEC(".maps")

#define QUEUE(name, kibibytes) \
	struct { \
		__uint(type, BPF_MAP_TYPE_RINGBUF); \
		__uint(max_entries, kibibytes * 1024); \
	} name SEC(".maps")

/* The loader sizes those given as 1. */
TABLE(entries, HASH, struct key, struct entry, 1, BPF_F_NO_PREALLOC);
TABLE(prefixes, LPM_TRIE, struct prefix_key, struct entry, 1, BPF_F_NO_PREALLOC);
TABLE(groups, HASH, struct key, union selection, 1, BPF_F_NO_PREALLOC);
TABLE(sequences, HASH, __u32, __u64, 16384, BPF_F_NO_PREALLOC);
/* The MPLS interfaces, each with whether its own label space is in use. */
TABLE(interfaces, HASH, __u32, __u32, 4096, BPF_F_NO_PREALLOC);
/* By index, whether it is one of those without such a space. This only saves looking there. */
TABLE(plain_ports, ARRAY, __u32, __u32, 1024, 0);
TABLE(next_hops, ARRAY, __u32, struct next_hop, 4096, 0);
TABLE(class_maps, ARRAY, __u32, struct classes, 255, 0);
TABLE(router, ARRAY, __u32, struct settings, 1, 0);
TABLE(outcomes, PERCPU_ARRAY, __u32, __u64, COUNTED_OUTCOMES, 0);
TABLE(punt_clocks, ARRAY, __u32, __u64, QUEUES, 0);
QUEUE(oam_queue, 512);
QUEUE(echo_queue, 64);
QUEUE(exception_queue, 256);
