/* From an IP packet to its entry in the FTN. */

/* So many bits of the source are `known`. */
INLINE struct entry *rule_at(u32 destination, u32 length, u32 source, u32 known, u8 dscp)
{
	u32 mask = 0xFFFFFFFF00000000ull >> (length & 63);
	struct rule_key key = {64 + known, destination & be32(mask), length, dscp, .source = source};
	struct entry *match = lookup(&rules, &key);
	key.dscp = ANY_DSCP;
	return match ? match : lookup(&rules, &key);
}

/* The length of the longest prefix that has a rule or an action for the packet, or -1. */
APART int longest_match(u32 destination, u32 source, u32 known, u32 dscp)
{
	struct prefix_key key = {32, destination};
#pragma nounroll
	for (int tries = 0; tries <= 32; tries++) {
		struct entry *entry = lookup(&prefixes, &key);
		if (!entry)
			break;
		if (entry->has_action || rule_at(destination, entry->length, source, known, dscp))
			return entry->length;
		if (!entry->length)
			break;
		key.length = entry->length - 1;
	}
	return -1;
}

INLINE struct entry *classify_ipv4(struct ipv4 *ip, u32 known)
{
	struct prefix_key key = {32, ip->destination};
	struct entry *entry = lookup(&prefixes, &key);
	if (!entry || !entry->has_rules)
		return entry;
	int length = longest_match(ip->destination, ip->source, known, ip->tos >> 2);
	if (length < 0)
		return 0;
	key.length = length;
	entry = rule_at(ip->destination, length, ip->source, known, ip->tos >> 2);
	return entry ? entry : lookup(&prefixes, &key);
}

/* Tunnels take no IPv6, so it has no rules. The address is at this offset. */
INLINE struct entry *classify_ipv6(struct __sk_buff *skb, u32 at)
{
	struct ipv6_key key = {128};
	if (load_bytes(skb, at, key.destination, sizeof key.destination))
		return 0;
	return lookup(&ipv6_prefixes, &key);
}

/* The entry of the packet at this offset, whose header starts as `ip` does. */
INLINE struct entry *classify(struct __sk_buff *skb, struct ipv4 *ip, u32 at, u32 known)
{
	if (!is_ipv6(ip))
		return classify_ipv4(ip, known);
	return classify_ipv6(skb, at + __builtin_offsetof(struct ipv6, destination));
}
