/* The kernel's interface. No system header is included, so any clang can build this alone. */

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#define APART __attribute__((noinline)) /* verified once, and not for each way to reach it */
#define be16 __builtin_bswap16
#define be32 __builtin_bswap32

struct __sk_buff {
	u32 len, pkt_type, mark, queue_mapping, protocol, vlan_present, vlan_tci, vlan_proto;
	u32 priority, ingress_ifindex, ifindex, tc_index, cb[5], hash, tc_classid, data, data_end;
	u32 unused[23], gso_size;
};

/* The compiler would keep the address of a field that is read often, which is not allowed. */
#define FIELD(skb, name) ({ \
	u64 value; \
	asm volatile("%0 = *(u32 *)(%1 + %2)" : "=r"(value) \
		     : "r"(skb), "i"(__builtin_offsetof(struct __sk_buff, name)) : "memory"); \
	value; \
})

#define interface_of(skb) ((u32)FIELD(skb, ifindex))
#define length_of(skb) ((u32)FIELD(skb, len))

struct bpf_spin_lock {
	u32 val;
};

enum { TC_CONTINUE = -1, TC_OK = 0, TC_DROP = 2, TC_STOLEN = 4 };
enum { ROUTE_ON = 0 }; /* the verdict of a route's program that leaves the packet alone */
enum { HASH = 1, ARRAY = 2, PERCPU_ARRAY = 6, LPM_TRIE = 11 };
enum { PACKET_HOST = 0, NO_PREALLOC = 1, IF_ABSENT = 1, AS_INGRESS = 1 };
enum { AFTER_MAC = 1, SAME_SEGMENTS = 1 };

static void *(*const lookup)(void *map, const void *key) = (void *)1;
static long (*const update)(void *map, const void *key, const void *value, u64 how) = (void *)2;
static u64 (*const ktime_get_ns)(void) = (void *)5;
static long (*const store_bytes)(struct __sk_buff *, u32 at, void *, u32 length, u64) = (void *)9;
static long (*const l4_csum_replace)(struct __sk_buff *, u32 at, u64, u64, u64 size) = (void *)11;
static long (*const clone_redirect)(struct __sk_buff *, u32 interface, u64 flags) = (void *)13;
static long (*const vlan_push)(struct __sk_buff *, u16 protocol, u16 tag) = (void *)18;
static long (*const vlan_pop)(struct __sk_buff *) = (void *)19;
static long (*const redirect)(u32 interface, u64 flags) = (void *)23;
static long (*const load_bytes)(struct __sk_buff *, u32 at, void *to, u32 length) = (void *)26;
static long (*const pull_data)(struct __sk_buff *, u32 length) = (void *)39;
static long (*const change_head)(struct __sk_buff *, u32 more, u64 flags) = (void *)43;
static long (*const adjust_room)(struct __sk_buff *, int change, u32 where, u64 flags) = (void *)50;
static long (*const spin_lock)(struct bpf_spin_lock *) = (void *)93;
static long (*const spin_unlock)(struct bpf_spin_lock *) = (void *)94;

#define MAP(name, kind, key_type, value_type, size, flags) \
	struct { \
		int (*type)[kind], (*max_entries)[size], (*map_flags)[flags]; \
		key_type *key; \
		value_type *value; \
	} name SECTION(".maps")
