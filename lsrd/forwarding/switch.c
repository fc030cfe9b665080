/* The eBPF engine: the common cases of switch.py, as tc filters.
 *
 * `from_link` and `from_satellite` take labelled frames. `steered` takes IP packets at the far end
 * of the hairpin (see hairpin.py), and `shortcut` those that need not cross it. Anything rare is
 * passed up untouched to switch.py, which has the same tables. ebpf.py fills the maps and must
 * agree on their layout.
 *
 * No header is included, so that any clang can build this with nothing else installed.
 */

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#define be16 __builtin_bswap16
#define be32 __builtin_bswap32

/* The kernel's interface. */

struct __sk_buff {
	u32 len, pkt_type, mark, queue_mapping, protocol, vlan_present, vlan_tci, vlan_proto;
	u32 priority, ingress_ifindex, ifindex, tc_index, cb[5], hash, tc_classid, data, data_end;
	u32 unused[23], gso_size;
};

enum { TC_CONTINUE = -1, TC_OK = 0, TC_DROP = 2 };
enum { HASH = 1, ARRAY = 2, PERCPU_ARRAY = 6, LPM_TRIE = 11 };
enum { PACKET_HOST = 0, NO_PREALLOC = 1, IF_ABSENT = 1, AS_INGRESS = 1, AFTER_MAC = 1 };

static void *(*const lookup)(void *map, const void *key) = (void *)1;
static long (*const update)(void *map, const void *key, const void *value, u64 how) = (void *)2;
static long (*const l4_csum_replace)(struct __sk_buff *, u32 at, u64, u64, u64 size) = (void *)11;
static long (*const vlan_push)(struct __sk_buff *, u16 protocol, u16 tag) = (void *)18;
static long (*const vlan_pop)(struct __sk_buff *) = (void *)19;
static long (*const redirect)(u32 interface, u64 flags) = (void *)23;
static long (*const pull_data)(struct __sk_buff *, u32 length) = (void *)39;
static long (*const adjust_room)(struct __sk_buff *, int change, u32 where, u64 flags) = (void *)50;

#define MAP(name, kind, key_type, value_type, size, flags) \
	struct { \
		int (*type)[kind], (*max_entries)[size], (*map_flags)[flags]; \
		key_type *key; \
		value_type *value; \
	} name SECTION(".maps")

/* Frames. */

enum { ETH_IPV4 = 0x0800, ETH_VLAN = 0x8100, ETH_MPLS = 0x8847 };
enum { LABEL_SHIFT = 12, TC_SHIFT = 9, TC_MASK = 0xE00, BOTTOM = 0x100, TTL_MASK = 0xFF };
enum { EXPLICIT_NULL = 0, ROUTER_ALERT = 1, DEEPEST_PUSH = 4 };
enum { QID_PRIORITY = 0x4C530000, QID_SOURCE = 0x02514944 }; /* as in wire/mpls.py */

struct ethernet {
	u16 destination[3], source[3], type;
};

struct ipv4 {
	u8 version_and_size, tos;
	u16 length, id, fragment;
	u8 ttl, protocol;
	u16 checksum;
	u32 source, destination;
};

/* Tables. */

enum outcome {
	PUSH, SWAP, POP, FALLBACK, UNLABELLED,
	UNKNOWN_LABEL, UNKNOWN_SOURCE, STACKED_FALLBACK, NO_LABEL, UNRESOLVED, SEND_FAILED,
	OUTCOMES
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
};

struct label_key {
	u32 label;
	u32 interface; /* 0, and no source, for a platform-wide label */
	u16 source[4];
};

struct prefix_key {
	u32 length, destination;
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
	u32 tagged;
};

struct treatment {
	u8 tcs[64];  /* by DSCP */
	u16 qids[8]; /* by TC; 0 for the entry's own */
};

struct fallback {
	u16 active, detour;
};

struct plumbing {
	u32 near, far;
	u16 near_address[4];
	u32 incomplete; /* a map was full, so only switch.py knows all entries */
};

MAP(labels, HASH, struct label_key, struct entry, 1, NO_PREALLOC);
MAP(prefixes, LPM_TRIE, struct prefix_key, struct entry, 1, NO_PREALLOC);
MAP(rules, LPM_TRIE, struct rule_key, struct entry, 1, NO_PREALLOC);
MAP(queues, HASH, u32, struct count, 1 << 16, NO_PREALLOC);
MAP(adjacencies, ARRAY, u32, struct adjacency, 1 << 16, 0);
MAP(fallbacks, ARRAY, u32, struct fallback, 1 << 16, 0);
MAP(treatments, ARRAY, u32, struct treatment, 1 << 12, 0);
MAP(plumbing, ARRAY, u32, struct plumbing, 1, 0);
MAP(outcomes, PERCPU_ARRAY, u32, u64, OUTCOMES, 0);

INLINE void *item(void *array, u32 index)
{
	return lookup(array, &index);
}

/* The first `length` octets of the frame, if they are at hand. Any helper may move them. */
INLINE void *frame(struct __sk_buff *skb, u32 length)
{
	void *start = (void *)(long)*(volatile u32 *)&skb->data;
	void *end = (void *)(long)*(volatile u32 *)&skb->data_end;
	return start + length <= end ? start : 0;
}

INLINE void *pulled_frame(struct __sk_buff *skb, u32 length)
{
	void *start = frame(skb, length);
	if (start || pull_data(skb, length))
		return start;
	return frame(skb, length);
}

INLINE int finish(enum outcome outcome, int verdict)
{
	u64 *total = item(&outcomes, outcome);
	if (total)
		++*total;
	return verdict;
}

INLINE void add(struct count *count, u32 octets, enum outcome outcome)
{
	__sync_fetch_and_add(&count->packets, 1);
	__sync_fetch_and_add(&count->octets, octets);
	if (outcome == FALLBACK)
		__sync_fetch_and_add(&count->fallback_packets, 1);
}

INLINE void set_ttl(struct ipv4 *ip, u8 ttl)
{
	u32 sum = be16(ip->checksum) + 0xFFFF + (ip->ttl << 8) - (ttl << 8);
	ip->checksum = be16(sum % 0xFFFF);
	ip->ttl = ttl;
}

/* Where an entry sends a packet just now. */
struct way {
	struct adjacency *adjacency; /* null: to the kernel */
	u32 depth;
	int falls_back;
};

INLINE struct way way_of(struct entry *entry)
{
	struct fallback *fallback = entry->fallback ? item(&fallbacks, entry->fallback) : 0;
	if (fallback && fallback->active) {
		struct adjacency *detour = item(&adjacencies, fallback->detour);
		return (struct way){detour && detour->interface ? detour : 0, 0, 1};
	}
	return (struct way){entry->adjacency ? item(&adjacencies, entry->adjacency) : 0, entry->depth};
}

INLINE u32 queue_of(struct entry *entry, u32 tc)
{
	struct treatment *treatment = entry->qid ? item(&treatments, entry->treatment) : 0;
	u32 qid = treatment ? treatment->qids[tc & 7] : 0;
	return qid ? qid : entry->qid;
}

INLINE int transmit(struct __sk_buff *skb, struct adjacency *to, u16 type, u32 qid,
		    enum outcome outcome)
{
	struct ethernet *ethernet = frame(skb, sizeof *ethernet);
	if (!ethernet)
		return finish(SEND_FAILED, TC_DROP);
	__builtin_memcpy(ethernet, to->addresses, sizeof to->addresses);
	ethernet->type = be16(type);
	if (qid && outcome != FALLBACK) {
		skb->priority = QID_PRIORITY + qid;
		if (to->tagged) {
			ethernet->source[0] = be16(QID_SOURCE >> 16);
			ethernet->source[1] = be16(QID_SOURCE & 0xFFFF);
			ethernet->source[2] = be16(qid);
		}
		struct count *count = item(&queues, qid);
		if (!count) {
			u32 key = qid;
			update(&queues, &key, &(struct count){}, IF_ABSENT);
			count = item(&queues, qid);
		}
		if (count)
			add(count, skb->len - sizeof *ethernet, outcome);
	}
	return finish(outcome, redirect(to->interface, 0));
}

/* Give an IP packet to the kernel, to go by the main table and not be steered again. */
INLINE int route(struct __sk_buff *skb, enum outcome outcome)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	struct ethernet *ethernet = frame(skb, sizeof *ethernet);
	if (!hairpin || !ethernet)
		return finish(SEND_FAILED, TC_DROP);
	__builtin_memcpy(ethernet->destination, hairpin->near_address, sizeof ethernet->destination);
	return finish(outcome, redirect(hairpin->near, AS_INGRESS));
}

/* Pass a labelled frame up to switch.py, with its interface where its destination was. */
INLINE int pass_up(struct __sk_buff *skb)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	struct ethernet *ethernet = frame(skb, sizeof *ethernet);
	if (!hairpin || !ethernet)
		return finish(SEND_FAILED, TC_DROP);
	ethernet->destination[0] = 0;
	ethernet->destination[1] = be16(skb->ifindex >> 16);
	ethernet->destination[2] = be16(skb->ifindex);
	return redirect(hairpin->far, AS_INGRESS);
}

INLINE int is_incomplete(void)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	return hairpin && hairpin->incomplete;
}

/* The kernel resizes IP packets only, and has no helper to set a packet's protocol. But popping a
 * VLAN tag sets it from the frame. The first tag pushed is kept out of the frame, so it takes two.
 * This is a side effect, which ebpf.py tries out before it relies on it.
 */
INLINE int remove_labels(struct __sk_buff *skb, u32 count)
{
	struct ethernet *ethernet = frame(skb, sizeof *ethernet);
	if (!ethernet)
		return -1;
	ethernet->type = be16(ETH_IPV4);
	return vlan_push(skb, be16(ETH_VLAN), 0) || vlan_push(skb, be16(ETH_VLAN), 0) ||
	       vlan_pop(skb) || vlan_pop(skb) || adjust_room(skb, -4 * (int)count, AFTER_MAC, 0);
}

INLINE int is_ipv4(struct ipv4 *ip, u32 octets)
{
	u32 length = be16(ip->length), size = (ip->version_and_size & 0xF) * 4;
	return ip->version_and_size >> 4 == 4 && size >= sizeof *ip && size <= length &&
	       length <= octets;
}

INLINE int labelled(struct __sk_buff *skb, int satellite)
{
	if (skb->pkt_type != PACKET_HOST || skb->vlan_present)
		return TC_CONTINUE;
	u32 octets = skb->len - sizeof(struct ethernet), removed = 1;
	struct ethernet *ethernet = pulled_frame(skb, sizeof *ethernet + 8 + sizeof(struct ipv4));
	if (!ethernet)
		return pass_up(skb);
	u32 *stack = (u32 *)(ethernet + 1), top = be32(stack[0]), ttl = top & TTL_MASK;
	if (top >> LABEL_SHIFT == EXPLICIT_NULL && !(top & BOTTOM)) {
		top = be32(*++stack);
		removed = 2;
	}
	u32 label = top >> LABEL_SHIFT, bottom = top & BOTTOM;
	int carries_ipv4 = bottom && is_ipv4((struct ipv4 *)(stack + 1), octets - 4 * removed);

	struct entry *entry = 0;
	struct label_key own = {ANY_LABEL, skb->ifindex}, platform = {label};
	if (satellite) {
		__builtin_memcpy(own.source, ethernet->source, sizeof ethernet->source);
		if (!lookup(&labels, &own))
			return is_incomplete() ? pass_up(skb) : finish(UNKNOWN_SOURCE, TC_DROP);
		own.label = label;
		entry = lookup(&labels, &own);
		if (!entry && is_incomplete())
			return pass_up(skb);
	}
	if (label <= ROUTER_ALERT && !bottom)
		return pass_up(skb);
	struct way way = {};
	if (label != EXPLICIT_NULL) {
		entry = entry ? entry : lookup(&labels, &platform);
		if (!entry)
			return is_incomplete() ? pass_up(skb) : finish(UNKNOWN_LABEL, TC_DROP);
		way = way_of(entry);
	}
	enum outcome outcome = way.falls_back ? FALLBACK : way.depth ? SWAP : POP;
	if (!bottom && (way.falls_back || !way.adjacency))
		return finish(way.falls_back ? STACKED_FALLBACK : NO_LABEL, TC_DROP);
	if (way.adjacency && !way.adjacency->interface)
		return finish(UNRESOLVED, TC_DROP);
	int to_ip = bottom && !way.depth;
	removed -= way.depth;
	if (way.depth > 1 || (to_ip && !carries_ipv4))
		return pass_up(skb);
	if (way.adjacency && (ttl-- <= 1 || octets - 4 * removed > way.adjacency->mtu))
		return pass_up(skb);

	if (removed && remove_labels(skb, removed))
		return finish(SEND_FAILED, TC_DROP);
	if (!(ethernet = frame(skb, sizeof *ethernet + sizeof(struct ipv4))))
		return finish(SEND_FAILED, TC_DROP);
	stack = (u32 *)(ethernet + 1);
	if (to_ip)
		set_ttl((struct ipv4 *)stack, ttl);
	else if (entry && way.depth)
		*stack = be32(entry->labels[0] << LABEL_SHIFT | (top & (TC_MASK | BOTTOM)) | ttl);
	else
		((u8 *)stack)[3] = ttl;
	if (entry)
		add(&entry->count, octets, outcome);
	if (!entry || !way.adjacency)
		return way.falls_back ? route(skb, outcome) : finish(outcome, TC_OK);
	u32 qid = queue_of(entry, top >> TC_SHIFT);
	return transmit(skb, way.adjacency, to_ip ? ETH_IPV4 : ETH_MPLS, qid, outcome);
}

SECTION("tc") int from_link(struct __sk_buff *skb)
{
	return labelled(skb, 0);
}

SECTION("tc") int from_satellite(struct __sk_buff *skb)
{
	return labelled(skb, 1);
}

INLINE struct entry *classify(struct ipv4 *ip)
{
	struct prefix_key key = {32, ip->destination};
	struct rule_key rule = {.length = 96, .source = ip->source};
	u8 dscp = ip->tos >> 2;
#pragma nounroll
	for (int tries = 0; tries <= 32; tries++) {
		struct entry *entry = lookup(&prefixes, &key), *match;
		if (!entry)
			break;
		if (entry->has_rules) {
			u32 mask = 0xFFFFFFFF00000000ull >> (entry->length & 63);
			rule.destination = key.destination & be32(mask);
			rule.destination_length = entry->length;
			rule.dscp = dscp;
			if ((match = lookup(&rules, &rule)))
				return match;
			rule.dscp = ANY_DSCP;
			if ((match = lookup(&rules, &rule)))
				return match;
		}
		if (entry->has_action)
			return entry;
		if (!entry->length)
			break;
		key.length = entry->length - 1;
	}
	return 0;
}

/* A steered packet's frame. Null for one that switch.py sent, or that it must see. */
INLINE struct ethernet *steered_frame(struct __sk_buff *skb)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	struct ethernet *ethernet = pulled_frame(skb, sizeof *ethernet + sizeof(struct ipv4));
	if (!hairpin || !ethernet || hairpin->incomplete)
		return 0;
	return ethernet->destination[2] == hairpin->near_address[2] ? ethernet : 0;
}

/* With TC_OK the packet goes on: across the hairpin, and from there to switch.py's socket. */
INLINE int push(struct __sk_buff *skb, struct ethernet *ethernet)
{
	u32 octets = skb->len - sizeof *ethernet;
	struct ipv4 *ip = (struct ipv4 *)(ethernet + 1);
	struct entry *entry = classify(ip);
	struct way way = entry ? way_of(entry) : (struct way){};
	enum outcome outcome = way.falls_back ? FALLBACK : way.depth ? PUSH : UNLABELLED;
	if (!entry || !way.adjacency) {
		/* The kernel is about to count our hop a second time. */
		set_ttl(ip, ip->ttl < 255 ? ip->ttl + 1 : 255);
		if (entry && way.falls_back)
			add(&entry->count, octets, outcome);
		return route(skb, outcome);
	}
	if (!way.adjacency->interface)
		return finish(UNRESOLVED, TC_DROP);
	if (octets + 4 * way.depth > way.adjacency->mtu)
		return TC_OK;

	struct treatment *treatment = item(&treatments, entry->treatment);
	u32 tc = treatment ? treatment->tcs[ip->tos >> 2] : 0;
	u32 tc_and_ttl = tc << TC_SHIFT | ip->ttl;
	if (way.depth) {
		if (adjust_room(skb, 4 * way.depth, AFTER_MAC, 0))
			return finish(SEND_FAILED, TC_DROP);
		if (!(ethernet = frame(skb, sizeof *ethernet + 4 * DEEPEST_PUSH)))
			return finish(SEND_FAILED, TC_DROP);
		u32 *stack = (u32 *)(ethernet + 1);
#pragma unroll
		for (u32 n = 0; n < DEEPEST_PUSH; n++)
			if (n < way.depth)
				stack[n] = be32(entry->labels[n] << LABEL_SHIFT | tc_and_ttl |
						(n + 1 == way.depth ? BOTTOM : 0));
	}
	add(&entry->count, octets, outcome);
	u32 qid = queue_of(entry, tc);
	return transmit(skb, way.adjacency, way.depth ? ETH_MPLS : ETH_IPV4, qid, outcome);
}

SECTION("tc") int steered(struct __sk_buff *skb)
{
	struct ethernet *ethernet = steered_frame(skb);
	return ethernet ? push(skb, ethernet) : TC_OK;
}

/* Most packets in transit have no offload pending, and can be spared the hairpin. Nothing tells
 * a program of a pending checksum, but the kernel declines to adjust one: so ask it to, on two
 * octets that are put back afterwards.
 */
SECTION("tc") int shortcut(struct __sk_buff *skb)
{
	struct ethernet *ethernet = steered_frame(skb);
	if (!ethernet || skb->gso_size)
		return TC_OK;
	u16 before = ethernet->source[0];
	l4_csum_replace(skb, __builtin_offsetof(struct ethernet, source), 0, 1, sizeof before);
	if (!(ethernet = frame(skb, sizeof *ethernet + sizeof(struct ipv4))))
		return TC_OK;
	int pending = ethernet->source[0] == before;
	ethernet->source[0] = before;
	return pending ? TC_OK : push(skb, ethernet);
}
