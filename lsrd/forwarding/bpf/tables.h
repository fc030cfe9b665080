/* The maps. ebpf.py fills them, and must agree on their layout. */

enum outcome {
	PUSH, SWAP, POP, FALLBACK, UNLABELLED,
	UNKNOWN_LABEL, UNKNOWN_SOURCE, STACKED_FALLBACK, NO_LABEL, UNRESOLVED, SEND_FAILED,
	DUPLICATE, OUTCOMES
};

struct count {
	u64 packets, octets, fallback_packets;
};

struct entry {
	struct count count;
	u32 labels[DEEPEST_PUSH];
	u16 qid, treatment;
	u16 adjacency; /* 0: the kernel routes it */
	u16 fallback;
	u8 depth;
	u8 length;     /* of the prefix */
	u8 has_action; /* else only its rules count, and then shorter prefixes */
	u8 has_rules;
	u32 group;     /* of its other paths */
	u32 paths;
	u16 repair;    /* the switch that sends packets by the first of the group instead */
	u16 pair;
};

struct path_key {
	u32 group, number;
};

struct label_key {
	u32 label, interface;
	u16 source[4];
};

struct prefix_key {
	u32 length, destination;
};

struct ipv6_key {
	u32 length, destination[4];
};

struct rule_key {
	u32 length, destination;
	u8 destination_length, dscp, unused[2];
	u32 source;
};

enum { ANY_DSCP = 64, ANY_LABEL = 1 << 20 };

struct adjacency {
	u32 interface; /* 0 while unresolved */
	u32 mtu;
	u16 addresses[6];
	u16 tagged, bare;
	u32 source, destination; /* of the UDP that its labels go in; 0 for none */
};

/* An interface that carries labels. */
struct link {
	u16 address[3];
	u8 satellite;
	u8 bare;    /* it has no Ethernet header */
	u8 shared;  /* the kernel's own MPLS takes packets from it too */
	u8 present, unused[2];
	u32 own, subnet, mask; /* where labels come in UDP: to what address, and from where */
};

enum { LOW_INDEXES = 1024 };

struct treatment {
	u8 tcs[64];  /* by DSCP */
	u16 qids[8]; /* by TC; 0 for the entry's own */
	u8 phbs[8];  /* by TC */
};

struct fallback {
	u16 active, detour;
};

enum { IN_PYTHON, NUMBERING, IN_ORDER, LOSSLESS };
enum { BLOCK = 32, BLOCKS = 2048, LOSSLESS_WINDOW = (BLOCKS - 1) * BLOCK };

/* One end of packet 1+1, as in pairs.py. */
struct pair {
	struct bpf_spin_lock lock;
	u32 kind, window;
	u32 number; /* the next to give, the one expected, or the highest seen */
	u64 timeout, kept_at;
	u32 shift, unused;
	struct {
		u32 block, seen;
	} slots[BLOCKS];
};

struct plumbing {
	u32 near, far;
	u16 near_address[4];
	u32 incomplete; /* a map was full, so only switch.py knows all entries */
	u32 seed;
	u64 copied_at;
};

MAP(labels, HASH, u32, struct entry, 1, NO_PREALLOC);
MAP(terminal_labels, HASH, struct label_key, struct entry, 1, NO_PREALLOC);
MAP(prefixes, LPM_TRIE, struct prefix_key, struct entry, 1, NO_PREALLOC);
MAP(ipv6_prefixes, LPM_TRIE, struct ipv6_key, struct entry, 1, NO_PREALLOC);
MAP(paths, HASH, struct path_key, struct entry, 1, NO_PREALLOC);
MAP(rules, LPM_TRIE, struct rule_key, struct entry, 1, NO_PREALLOC);
MAP(links, ARRAY, u32, struct link, LOW_INDEXES, 0);
MAP(high_links, HASH, u32, struct link, 1 << 13, NO_PREALLOC);
MAP(queues, HASH, u32, struct count, 1 << 16, NO_PREALLOC);
MAP(adjacencies, ARRAY, u32, struct adjacency, 1 << 16, 0);
MAP(fallbacks, ARRAY, u32, struct fallback, 1 << 16, 0);
MAP(treatments, ARRAY, u32, struct treatment, 1 << 12, 0);
MAP(pairs, ARRAY, u32, struct pair, 256, 0);
MAP(plumbing, ARRAY, u32, struct plumbing, 1, 0);
MAP(outcomes, PERCPU_ARRAY, u32, u64, OUTCOMES, 0);

INLINE void *item(void *array, u32 index)
{
	return lookup(array, &index);
}

/* Every packet of a link asks this, and an array answers without a call. */
INLINE struct link *link_at(u32 interface)
{
	struct link *link = item(&links, interface);
	return !link ? item(&high_links, interface) : link->present ? link : 0;
}

INLINE int finish(enum outcome outcome, int verdict)
{
	u64 *total = item(&outcomes, outcome);
	if (total)
		++*total;
	return verdict;
}

INLINE int is_incomplete(void)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	return hairpin && hairpin->incomplete;
}

INLINE void add(struct count *count, u32 octets, enum outcome outcome)
{
	__sync_fetch_and_add(&count->packets, 1);
	__sync_fetch_and_add(&count->octets, octets);
	if (outcome == FALLBACK)
		__sync_fetch_and_add(&count->fallback_packets, 1);
}
