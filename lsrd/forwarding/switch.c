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

struct bpf_spin_lock {
	u32 val;
};

enum { TC_CONTINUE = -1, TC_OK = 0, TC_DROP = 2, TC_STOLEN = 4 };
enum { HASH = 1, ARRAY = 2, PERCPU_ARRAY = 6, LPM_TRIE = 11 };
enum { PACKET_HOST = 0, NO_PREALLOC = 1, IF_ABSENT = 1, AS_INGRESS = 1, AFTER_MAC = 1 };

static void *(*const lookup)(void *map, const void *key) = (void *)1;
static long (*const update)(void *map, const void *key, const void *value, u64 how) = (void *)2;
static u64 (*const ktime_get_ns)(void) = (void *)5;
static long (*const l4_csum_replace)(struct __sk_buff *, u32 at, u64, u64, u64 size) = (void *)11;
static long (*const clone_redirect)(struct __sk_buff *, u32 interface, u64 flags) = (void *)13;
static long (*const vlan_push)(struct __sk_buff *, u16 protocol, u16 tag) = (void *)18;
static long (*const vlan_pop)(struct __sk_buff *) = (void *)19;
static long (*const redirect)(u32 interface, u64 flags) = (void *)23;
static long (*const load_bytes)(struct __sk_buff *, u32 at, void *to, u32 length) = (void *)26;
static long (*const pull_data)(struct __sk_buff *, u32 length) = (void *)39;
static long (*const adjust_room)(struct __sk_buff *, int change, u32 where, u64 flags) = (void *)50;
static long (*const spin_lock)(struct bpf_spin_lock *) = (void *)93;
static long (*const spin_unlock)(struct bpf_spin_lock *) = (void *)94;

#define MAP(name, kind, key_type, value_type, size, flags) \
	struct { \
		int (*type)[kind], (*max_entries)[size], (*map_flags)[flags]; \
		key_type *key; \
		value_type *value; \
	} name SECTION(".maps")

/* Frames. */

enum { ETH_IPV4 = 0x0800, ETH_VLAN = 0x8100, ETH_IPV6 = 0x86DD, ETH_MPLS = 0x8847 };
enum { LABEL_SHIFT = 12, TC_SHIFT = 9, TC_MASK = 0xE00, BOTTOM = 0x100, TTL_MASK = 0xFF };
enum { IPV4_NULL = 0, ROUTER_ALERT = 1, IPV6_NULL = 2, DEEPEST_PUSH = 4 };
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

struct ipv6 {
	u8 version_and_class, class_and_flow;
	u16 flow, length;
	u8 protocol, ttl;
	u32 source[4], destination[4];
};

/* Tables. */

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
	u32 label;
	u32 interface; /* 0, and no source, for a platform-wide label */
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
	u32 tagged;
};

struct treatment {
	u8 tcs[64];  /* by DSCP */
	u16 qids[8]; /* by TC; 0 for the entry's own */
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
};

MAP(labels, HASH, struct label_key, struct entry, 1, NO_PREALLOC);
MAP(prefixes, LPM_TRIE, struct prefix_key, struct entry, 1, NO_PREALLOC);
MAP(ipv6_prefixes, LPM_TRIE, struct ipv6_key, struct entry, 1, NO_PREALLOC);
MAP(paths, HASH, struct path_key, struct entry, 1, NO_PREALLOC);
MAP(rules, LPM_TRIE, struct rule_key, struct entry, 1, NO_PREALLOC);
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

INLINE int is_ipv6(void *ip)
{
	return *(u8 *)ip >> 4 == 6;
}

/* These three touch only as much of an IPv6 header as an IPv4 header is long. */

INLINE u8 ttl_of(struct ipv4 *ip)
{
	u8 six = ((volatile struct ipv6 *)ip)->ttl, four = ((volatile struct ipv4 *)ip)->ttl;
	return is_ipv6(ip) ? six : four;
}

INLINE u8 dscp_of(struct ipv4 *ip)
{
	return (is_ipv6(ip) ? ip->version_and_size << 2 | ip->tos >> 6 : ip->tos >> 2) & 63;
}

INLINE void set_ttl(struct ipv4 *ip, u8 ttl)
{
	if (is_ipv6(ip)) {
		((volatile struct ipv6 *)ip)->ttl = ttl;
		return;
	}
	u32 sum = be16(ip->checksum) + 0xFFFF + (ip->ttl << 8) - (ttl << 8);
	ip->checksum = be16(sum % 0xFFFF);
	ip->ttl = ttl;
}

INLINE u32 mix(u32 hash, u32 word)
{
	hash = (hash ^ be32(word)) * 0x9E3779B1;
	return hash ^ hash >> 16;
}

/* As in wire/ip.py. */
INLINE u32 flow_hash(struct __sk_buff *skb, u32 at)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	u32 words[11], hash = hairpin ? hairpin->seed : 0;
	struct ipv4 *ip = (struct ipv4 *)words;
	if (load_bytes(skb, at, words, 24))
		return 0;
	if (ip->version_and_size >> 4 == 4) {
		int whole = ip->version_and_size == 0x45 && !(be16(ip->fragment) & 0x3FFF);
		hash = mix(mix(hash, words[3]), words[4]);
		return whole && (ip->protocol == 6 || ip->protocol == 17) ? mix(hash, words[5]) : hash;
	}
	if (!is_ipv6(ip) || load_bytes(skb, at, words, sizeof words))
		return 0;
#pragma unroll
	for (int n = 2; n < 10; n++)
		hash = mix(hash, words[n]);
	u8 protocol = ((struct ipv6 *)words)->protocol;
	return protocol == 6 || protocol == 17 ? mix(hash, words[10]) : hash;
}

/* Which of an entry's paths a packet takes. It has IP at this offset, unless that is 0. */
INLINE struct entry *path_of(struct entry *entry, struct __sk_buff *skb, u32 at)
{
	u32 count = entry->paths;
	struct path_key key = {entry->group, 0};
	if (entry->repair) {
		struct fallback *repair = item(&fallbacks, entry->repair);
		key.number = repair ? repair->active : 0;
	} else if (count > 1 && at) {
		key.number = flow_hash(skb, at) % count;
	}
	struct entry *other = key.number ? lookup(&paths, &key) : 0;
	return other ? other : entry;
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

INLINE int address(struct __sk_buff *skb, struct adjacency *to, u16 type, u32 qid,
		   enum outcome outcome)
{
	struct ethernet *ethernet = frame(skb, sizeof *ethernet);
	if (!ethernet)
		return -1;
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
	return 0;
}

INLINE int transmit(struct __sk_buff *skb, struct adjacency *to, u16 type, u32 qid,
		    enum outcome outcome)
{
	if (address(skb, to, type, qid, outcome))
		return finish(SEND_FAILED, TC_DROP);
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
INLINE int pass_up(struct __sk_buff *skb, u32 interface)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	struct ethernet *ethernet = frame(skb, sizeof *ethernet);
	if (!hairpin || !ethernet)
		return finish(SEND_FAILED, TC_DROP);
	ethernet->destination[0] = 0;
	ethernet->destination[1] = be16(interface >> 16);
	ethernet->destination[2] = be16(interface);
	return redirect(hairpin->far, AS_INGRESS);
}

INLINE int is_incomplete(void)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	return hairpin && hairpin->incomplete;
}

/* The kernel resizes IP packets only, and has no helper to set a packet's protocol. But popping a
 * VLAN tag sets it from the frame. The first tag pushed is kept out of the frame, so it takes two.
 * This is a side effect, which ebpf.py tries out before it relies on it. A count of -1 makes room.
 */
INLINE int remove_labels(struct __sk_buff *skb, int count, u16 type)
{
	struct ethernet *ethernet = frame(skb, sizeof *ethernet);
	if (!ethernet)
		return -1;
	ethernet->type = be16(type);
	return vlan_push(skb, be16(ETH_VLAN), 0) || vlan_push(skb, be16(ETH_VLAN), 0) ||
	       vlan_pop(skb) || vlan_pop(skb) || adjust_room(skb, -4 * count, AFTER_MAC, 0);
}

INLINE int is_ip(struct ipv4 *ip, u32 octets)
{
	if (is_ipv6(ip))
		return sizeof(struct ipv6) + be16(((struct ipv6 *)ip)->length) <= octets;
	u32 length = be16(ip->length), size = (ip->version_and_size & 0xF) * 4;
	return ip->version_and_size >> 4 == 4 && size >= sizeof *ip && size <= length &&
	       length <= octets;
}

INLINE int is_null(u32 label)
{
	return label == IPV4_NULL || label == IPV6_NULL;
}

/* An MPLS echo request, or else something that the kernel would not route. */
INLINE int is_for_loopback(struct ipv4 *ip)
{
	return !is_ipv6(ip) && *(u8 *)&ip->destination == 127;
}

INLINE u32 seen_of(struct pair *pair, u32 block)
{
	u32 slot = block % BLOCKS;
	return pair->slots[slot].block == block ? pair->slots[slot].seen : 0;
}

INLINE int keeps(struct pair *pair, u32 number)
{
	u64 now = ktime_get_ns();
	spin_lock(&pair->lock);
	int kept, stalled = !pair->kept_at || now > pair->kept_at + pair->timeout;
	if (pair->kind == IN_ORDER) {
		if ((kept = number - pair->number < pair->window || stalled))
			pair->number = number + 1;
	} else {
		u32 own = number + pair->shift;
		kept = own - pair->number + LOSSLESS_WINDOW < 2 * LOSSLESS_WINDOW && pair->kept_at &&
		       !(seen_of(pair, own / BLOCK) >> own % BLOCK & 1);
		if (!kept && (kept = stalled)) {
			own = pair->number += 2 * BLOCKS * BLOCK;
			pair->shift = own - number;
		}
		if (kept) {
			u32 block = own / BLOCK, slot = block % BLOCKS;
			pair->slots[slot].seen = seen_of(pair, block) | 1u << own % BLOCK;
			pair->slots[slot].block = block;
			if (own - pair->number < LOSSLESS_WINDOW)
				pair->number = own;
		}
	}
	if (kept)
		pair->kept_at = now;
	spin_unlock(&pair->lock);
	return kept;
}

/* The tail of packet 1+1: a label, a number, and IP. */
INLINE int select_copy(struct __sk_buff *skb, struct entry *entry, u32 interface)
{
	u32 octets = skb->len - sizeof(struct ethernet);
	struct pair *pair = item(&pairs, entry->pair);
	struct ethernet *ethernet = frame(skb, sizeof *ethernet + 8 + sizeof(struct ipv4));
	if (!ethernet || !pair || pair->kind == IN_PYTHON)
		return pass_up(skb, interface);
	u32 *stack = (u32 *)(ethernet + 1), top = be32(stack[0]);
	if (!(top & BOTTOM) || !is_ip((struct ipv4 *)(stack + 2), octets - 8))
		return pass_up(skb, interface);
	u16 type = is_ipv6(stack + 2) ? ETH_IPV6 : ETH_IPV4;
	if (!keeps(pair, be32(stack[1])))
		return finish(DUPLICATE, TC_DROP);
	if (remove_labels(skb, 2, type))
		return finish(SEND_FAILED, TC_DROP);
	if (!(ethernet = frame(skb, sizeof *ethernet + sizeof(struct ipv4))))
		return finish(SEND_FAILED, TC_DROP);
	set_ttl((struct ipv4 *)(ethernet + 1), top & TTL_MASK);
	add(&entry->count, octets, POP);
	return finish(POP, TC_OK);
}

INLINE int labelled(struct __sk_buff *skb, int satellite)
{
	if (skb->pkt_type != PACKET_HOST || skb->vlan_present)
		return TC_CONTINUE;
	u32 octets = skb->len - sizeof(struct ethernet), interface = skb->ifindex;
	int removed = 1;
	struct ethernet *ethernet = pulled_frame(skb, sizeof *ethernet + 8 + sizeof(struct ipv4));
	if (!ethernet)
		return pass_up(skb, interface);
	u32 *stack = (u32 *)(ethernet + 1), top = be32(stack[0]), ttl = top & TTL_MASK;
	if (is_null(top >> LABEL_SHIFT) && !(top & BOTTOM)) {
		top = be32(*++stack);
		removed = 2;
	}
	u32 label = top >> LABEL_SHIFT, bottom = top & BOTTOM;
	int carries_ip = bottom && is_ip((struct ipv4 *)(stack + 1), octets - 4 * removed);
	int is_echo = carries_ip && is_for_loopback((struct ipv4 *)(stack + 1));
	u16 type = carries_ip && is_ipv6(stack + 1) ? ETH_IPV6 : ETH_IPV4;

	struct entry *entry = 0, *path = 0;
	struct label_key own = {ANY_LABEL, interface}, platform = {label};
	if (satellite) {
		__builtin_memcpy(own.source, ethernet->source, sizeof ethernet->source);
		if (!lookup(&labels, &own))
			return is_incomplete() ? pass_up(skb, interface) : finish(UNKNOWN_SOURCE, TC_DROP);
		own.label = label;
		entry = lookup(&labels, &own);
		if (!entry && is_incomplete())
			return pass_up(skb, interface);
	}
	if (label <= IPV6_NULL && !bottom)
		return pass_up(skb, interface);
	struct way way = {};
	if (!is_null(label)) {
		entry = entry ? entry : lookup(&labels, &platform);
		if (is_echo && ttl <= 1)
			return pass_up(skb, interface);
		if (!entry)
			return is_incomplete() ? pass_up(skb, interface) : finish(UNKNOWN_LABEL, TC_DROP);
		if ((entry->group || entry->pair) && is_incomplete())
			return pass_up(skb, interface);
		if (entry->pair)
			return select_copy(skb, entry, interface);
		path = path_of(entry, skb, bottom ? sizeof *ethernet + 4 * removed : 0);
		way = way_of(path);
	}
	enum outcome outcome = way.falls_back ? FALLBACK : way.depth ? SWAP : POP;
	if (!bottom && (way.falls_back || !way.adjacency))
		return finish(way.falls_back ? STACKED_FALLBACK : NO_LABEL, TC_DROP);
	if (way.adjacency && !way.adjacency->interface)
		return finish(UNRESOLVED, TC_DROP);
	int to_ip = bottom && !way.depth;
	removed -= way.depth;
	if (way.depth > 2 || (to_ip && !carries_ip) || (is_echo && (!way.adjacency || way.falls_back)))
		return pass_up(skb, interface);
	if (way.adjacency && (ttl-- <= 1 || octets - 4 * removed > way.adjacency->mtu))
		return pass_up(skb, interface);

	if (removed && remove_labels(skb, removed, type))
		return finish(SEND_FAILED, TC_DROP);
	if (!(ethernet = frame(skb, sizeof *ethernet + sizeof(struct ipv4))))
		return finish(SEND_FAILED, TC_DROP);
	stack = (u32 *)(ethernet + 1);
	if (to_ip)
		set_ttl((struct ipv4 *)stack, ttl);
	else if (path && way.depth == 2) {
		stack[0] = be32(path->labels[0] << LABEL_SHIFT | (top & TC_MASK) | ttl);
		stack[1] = be32(path->labels[1] << LABEL_SHIFT | (top & (TC_MASK | BOTTOM)) | ttl);
	} else if (path && way.depth)
		*stack = be32(path->labels[0] << LABEL_SHIFT | (top & (TC_MASK | BOTTOM)) | ttl);
	else
		((u8 *)stack)[3] = ttl;
	if (entry)
		add(&entry->count, octets, outcome);
	if (!path || !way.adjacency)
		return way.falls_back ? route(skb, outcome) : finish(outcome, TC_OK);
	u32 qid = queue_of(path, top >> TC_SHIFT);
	return transmit(skb, way.adjacency, to_ip ? type : ETH_MPLS, qid, outcome);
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

/* Tunnels take no IPv6, so it has no rules. */
INLINE struct entry *classify_ipv6(struct __sk_buff *skb)
{
	struct ipv6_key key = {128};
	u32 at = sizeof(struct ethernet) + __builtin_offsetof(struct ipv6, destination);
	if (load_bytes(skb, at, key.destination, sizeof key.destination))
		return 0;
	return lookup(&ipv6_prefixes, &key);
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

INLINE int send_copy(struct __sk_buff *skb, struct entry *path, u32 dscp, u32 ttl, u32 number)
{
	struct adjacency *to = item(&adjacencies, path->adjacency);
	struct treatment *treatment = item(&treatments, path->treatment);
	struct ethernet *ethernet = pulled_frame(skb, sizeof *ethernet + 8);
	if (!to || !to->interface || !treatment || !ethernet)
		return 0;
	u32 *stack = (u32 *)(ethernet + 1), tc = treatment->tcs[dscp & 63];
	stack[0] = be32(path->labels[0] << LABEL_SHIFT | tc << TC_SHIFT | BOTTOM | ttl);
	stack[1] = be32(number);
	skb->priority = 0;
	if (address(skb, to, ETH_MPLS, queue_of(path, tc), PUSH))
		return 0;
	clone_redirect(skb, to->interface, 0);
	return 1;
}

INLINE int fits(struct entry *path, u32 octets)
{
	struct adjacency *to = item(&adjacencies, path->adjacency);
	return !to || !to->interface || octets <= to->mtu;
}

/* The head of packet 1+1. */
INLINE int duplicate(struct __sk_buff *skb, struct entry *entry, u32 dscp, u32 ttl)
{
	u32 octets = skb->len - sizeof(struct ethernet);
	struct pair *pair = item(&pairs, entry->pair);
	struct path_key key = {entry->group, 1};
	struct entry *other = lookup(&paths, &key);
	if (!pair || pair->kind == IN_PYTHON)
		return TC_OK;
	/* A number from Python would mean nothing beside ours. The route's MTU keeps this rare. */
	if (!fits(entry, octets + 8) || (other && !fits(other, octets + 8)) ||
	    adjust_room(skb, 8, AFTER_MAC, 0))
		return finish(SEND_FAILED, TC_DROP);
	spin_lock(&pair->lock);
	u32 number = pair->number++;
	spin_unlock(&pair->lock);
	int sent = send_copy(skb, entry, dscp, ttl, number);
	if (other)
		sent |= send_copy(skb, other, dscp, ttl, number);
	if (!sent)
		return finish(UNRESOLVED, TC_DROP);
	add(&entry->count, octets, PUSH);
	return finish(PUSH, TC_STOLEN);
}

/* With TC_OK the packet goes on: across the hairpin, and from there to switch.py's socket. */
INLINE int push(struct __sk_buff *skb, struct ethernet *ethernet)
{
	u32 octets = skb->len - sizeof *ethernet;
	struct ipv4 *ip = (struct ipv4 *)(ethernet + 1);
	u16 type = is_ipv6(ip) ? ETH_IPV6 : ETH_IPV4;
	u8 ttl = ttl_of(ip);
	struct entry *entry = type == ETH_IPV6 ? classify_ipv6(skb) : classify(ip);
	if (entry && entry->pair)
		return duplicate(skb, entry, dscp_of(ip), ttl);
	struct entry *path = entry ? path_of(entry, skb, sizeof *ethernet) : 0;
	struct way way = path ? way_of(path) : (struct way){};
	enum outcome outcome = way.falls_back ? FALLBACK : way.depth ? PUSH : UNLABELLED;
	if (!entry || !path || !way.adjacency) {
		/* The kernel is about to count our hop a second time. */
		set_ttl(ip, ttl < 255 ? ttl + 1 : 255);
		if (entry && way.falls_back)
			add(&entry->count, octets, outcome);
		return route(skb, outcome);
	}
	if (!way.adjacency->interface)
		return finish(UNRESOLVED, TC_DROP);
	if (octets + 4 * way.depth > way.adjacency->mtu)
		return TC_OK;

	struct treatment *treatment = item(&treatments, path->treatment);
	u32 tc = treatment ? treatment->tcs[dscp_of(ip)] : 0;
	u32 tc_and_ttl = tc << TC_SHIFT | ttl;
	if (way.depth) {
		if (adjust_room(skb, 4 * way.depth, AFTER_MAC, 0))
			return finish(SEND_FAILED, TC_DROP);
		if (!(ethernet = frame(skb, sizeof *ethernet + 4 * DEEPEST_PUSH)))
			return finish(SEND_FAILED, TC_DROP);
		u32 *stack = (u32 *)(ethernet + 1);
#pragma unroll
		for (u32 n = 0; n < DEEPEST_PUSH; n++)
			if (n < way.depth)
				stack[n] = be32(path->labels[n] << LABEL_SHIFT | tc_and_ttl |
						(n + 1 == way.depth ? BOTTOM : 0));
	}
	add(&entry->count, octets, outcome);
	u32 qid = queue_of(path, tc);
	return transmit(skb, way.adjacency, way.depth ? ETH_MPLS : type, qid, outcome);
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
