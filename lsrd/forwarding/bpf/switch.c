/* The eBPF engine: the common cases of switch.py, as tc filters.
 *
 * `from_link` and `from_satellite` take labelled frames. `steered` takes IP packets at the far end
 * of the hairpin (see hairpin.py), and `shortcut` those that need not cross it. Anything rare is
 * passed up untouched to switch.py, which has the same tables.
 */

#include "kernel.h"
#include "frames.h"
#include "tables.h"
#include "ways.h"
#include "pairs.h"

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
