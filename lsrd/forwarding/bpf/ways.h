/* Where a packet goes once its entry is found. */

INLINE u32 mix(u32 hash, u32 word)
{
	hash = (hash ^ be32(word)) * 0x9E3779B1;
	return hash ^ hash >> 16;
}

/* As in wire/ip.py. */
APART u32 flow_hash(struct __sk_buff *skb, u32 at)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	u32 words[11], hash = hairpin ? hairpin->seed : 0;
	struct ipv4 *ip = (struct ipv4 *)words;
	if (load_bytes(skb, at, words, 24))
		return 0;
	if (ip->version_and_size >> 4 == 4) {
		int whole = ip->version_and_size == 0x45 && !(be16(ip->fragment) & FRAGMENTED);
		hash = mix(mix(hash, words[3]), words[4]);
		return whole && (ip->protocol == TCP || ip->protocol == UDP) ? mix(hash, words[5]) : hash;
	}
	if (!is_ipv6(ip) || load_bytes(skb, at, words, sizeof words))
		return 0;
#pragma unroll
	for (int n = 2; n < 10; n++)
		hash = mix(hash, words[n]);
	u8 protocol = ((struct ipv6 *)words)->protocol;
	return protocol == TCP || protocol == UDP ? mix(hash, words[10]) : hash;
}

INLINE struct entry *numbered_path(struct entry *entry, u32 number)
{
	struct path_key key = {entry->group, number};
	struct entry *other = number ? lookup(&paths, &key) : 0;
	return other ? other : entry;
}

/* Which of an entry's paths a packet takes. It has IP at this offset, unless that is 0. */
INLINE struct entry *path_of(struct entry *entry, struct __sk_buff *skb, u32 at)
{
	u32 count = entry->paths, number = 0;
	if (entry->repair) {
		struct fallback *repair = item(&fallbacks, entry->repair);
		number = repair ? repair->active : 0;
	} else if (count > 1 && at) {
		number = flow_hash(skb, at) % count;
	}
	return numbered_path(entry, number);
}

/* With more paths than this, diversions.py gives a FEC a route. */
enum { MOST_FOLLOWED = 16, ANY_ADDRESS = -1 };

INLINE u64 as_number(u16 *address)
{
	return address[0] | (u32)address[1] << 16 | (u64)address[2] << 32;
}

INLINE int leads_to(struct entry *path, u32 interface, u64 address)
{
	struct adjacency *to = item(&adjacencies, path->adjacency);
	return to && to->interface == interface &&
	       (address == ANY_ADDRESS || address == as_number(to->addresses));
}

/* The number in a group of the path to that next hop, or 0. */
APART int find_path(u32 group, u32 count, u32 interface, u64 address)
{
#pragma nounroll
	for (u32 number = 1; number < MOST_FOLLOWED && number < count; number++) {
		struct path_key key = {group, number};
		struct entry *path = lookup(&paths, &key);
		if (path && leads_to(path, interface, address))
			return number;
	}
	return 0;
}

/* Where an entry sends a packet just now. */
struct way {
	struct adjacency *adjacency; /* null: to the kernel */
	u32 depth;
	int falls_back;
	u32 number; /* the adjacency's */
};

INLINE struct way way_of(struct entry *entry)
{
	struct fallback *fallback = entry->fallback ? item(&fallbacks, entry->fallback) : 0;
	if (fallback && fallback->active) {
		struct adjacency *detour = item(&adjacencies, fallback->detour);
		return (struct way){detour && detour->interface ? detour : 0, 0, 1, fallback->detour};
	}
	u32 number = entry->adjacency;
	return (struct way){number ? item(&adjacencies, number) : 0, entry->depth, 0, number};
}
