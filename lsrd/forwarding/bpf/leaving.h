/* IP packets that the kernel has routed, filtered and translated: push. */

/* A Path is addressed to the tail, and under a label would pass the next router by. */
INLINE int is_own_rsvp(struct __sk_buff *skb, struct ipv4 *ip)
{
	return !skb->ingress_ifindex && protocol_of(ip) == RSVP;
}

/* A packet of a blocked ES-LSP goes on by the kernel's route. */
INLINE int let_fall(struct __sk_buff *skb, struct entry *entry, u32 octets, int verdict)
{
	if (skb->tc_index == COUNTED_FALLBACK)
		return verdict;
	add(&entry->count, octets, FALLBACK);
	return finish(FALLBACK, verdict);
}

INLINE int is_too_big(struct way *way, u32 octets)
{
	return octets + 4 * way->depth > room_of(way->adjacency, way->depth);
}

/* The way has an adjacency, and the frame fits it and is finished. One that is `on_its_way` out of
 * that interface need not start again.
 */
INLINE int push(struct __sk_buff *skb, struct entry *entry, struct entry *path, struct way *way,
		struct ipv4 *ip, int on_its_way)
{
	struct adjacency *to = way->adjacency;
	struct treatment *treatment = item(&treatments, path->treatment);
	enum outcome outcome = way->falls_back ? FALLBACK : way->depth ? PUSH : UNLABELLED;
	u32 octets = length_of(skb) - sizeof(struct ethernet), depth = way->depth;
	u32 tc = treatment ? treatment->tcs[dscp_of(ip)] : 0, tc_and_ttl = tc << TC_SHIFT | ttl_of(ip);
	u16 type = depth ? ETH_MPLS : is_ipv6(ip) ? ETH_IPV6 : ETH_IPV4;
	if (depth) {
		/* With room made at the very front, the kernel still knows where the IP header is, so
		 * the host's shapers class the packet as they would without its labels.
		 */
		if (to->bare || to->destination ? adjust_room(skb, 4 * depth, AFTER_MAC, 0) :
						  change_head(skb, 4 * depth, 0))
			return finish(SEND_FAILED, TC_DROP);
		struct ethernet *ethernet = frame(skb, sizeof *ethernet + 4 * DEEPEST_PUSH);
		if (!ethernet)
			return finish(SEND_FAILED, TC_DROP);
		u32 *stack = (u32 *)(ethernet + 1);
#pragma unroll
		for (u32 n = 0; n < DEEPEST_PUSH; n++)
			if (n < depth)
				stack[n] = be32(path->labels[n] << LABEL_SHIFT | tc_and_ttl |
						(n + 1 == depth ? BOTTOM : 0));
	}
	add(&entry->count, octets, outcome);
	if (prepare(skb, way, type, path, tc))
		return finish(SEND_FAILED, TC_DROP);
	return on_its_way ? finish(outcome, TC_CONTINUE) : start_again(skb, way, outcome);
}

/* ICMP may never reach a sender of TCP, and the host's own datagrams are not sent again. Both
 * crossed this link before there were labels, and may go on doing so if they are too big for them.
 */
INLINE int is_spared(struct __sk_buff *skb, struct ipv4 *ip)
{
	return protocol_of(ip) == TCP ||
	       (!skb->ingress_ifindex && (is_ipv6(ip) || be16(ip->fragment) & DONT_FRAGMENT));
}

enum { COPY_GAP = 500000 }; /* nanoseconds */

/* Now and then a copy of one that is spared goes to switch.py, which tells its sender the MTU. */
INLINE void copy_up(struct __sk_buff *skb, struct plumbing *hairpin, struct ipv4 *ip)
{
	struct envelope *envelope = frame(skb, sizeof *envelope);
	u64 now = ktime_get_ns();
	if (!envelope || now < hairpin->copied_at + COPY_GAP ||
	    !(is_ipv6(ip) ? length_of(skb) - sizeof(struct ethernet) > SMALLEST_IPV6_MTU :
			    be16(ip->fragment) & DONT_FRAGMENT))
		return;
	hairpin->copied_at = now;
	envelope->path &= be16((u16)~SPARED);
	clone_redirect(skb, hairpin->far, AS_INGRESS);
}

/* At a link's egress. A packet gets a label only from the next hop that the kernel has chosen, so
 * the host's policy rules and its choice among equal paths stand.
 */
INLINE int leave(struct __sk_buff *skb)
{
	if (skb->cb[0] == SENT_BY_US) {
		skb->cb[0] = 0;
		return TC_CONTINUE;
	}
	if (is_from_python(skb))
		return TC_CONTINUE;
	if ((skb->protocol != be16(ETH_IPV4) && skb->protocol != be16(ETH_IPV6)) || skb->vlan_present)
		return TC_CONTINUE;
	struct link *link = link_at(interface_of(skb));
	if (!link || is_incomplete())
		return TC_CONTINUE;
	u32 at = link->bare ? 0 : sizeof(struct ethernet), octets = length_of(skb) - at;
	u64 next_hop = ANY_ADDRESS;
	if (at) { /* It may be of an interface on top of this one, or bridged. */
		struct ethernet *ethernet = frame(skb, sizeof *ethernet);
		if (!ethernet || ethernet->type != skb->protocol ||
		    !same_address(ethernet->source, link->address))
			return TC_CONTINUE;
		next_hop = as_number(ethernet->destination);
	}
	struct ipv4 ip;
	if (read_header(skb, at, (u32 *)&ip, sizeof ip) || is_own_rsvp(skb, &ip))
		return TC_CONTINUE;
	struct entry *entry = classify(skb, &ip, at, 32);
	if (!entry)
		return TC_CONTINUE;
	u32 number = 0;
	if (!leads_to(entry, interface_of(skb), next_hop)) {
		if (!entry->adjacency && entry->fallback)
			return let_fall(skb, entry, octets, TC_CONTINUE);
		if (entry->paths < 2 ||
		    !(number = find_path(entry->group, entry->paths, interface_of(skb), next_hop)))
			return TC_CONTINUE;
	}
	struct entry *path = numbered_path(entry, number);
	struct way way = way_of(path);
	if (!way.adjacency)
		return let_fall(skb, entry, octets, TC_CONTINUE);
	if (!at && add_ethernet(skb))
		return finish(SEND_FAILED, TC_DROP);
	if (entry->pair || entry->repair)
		return cross(skb, TO_ENGINE, 0);
	if (!at || is_too_big(&way, octets) || (way.depth && is_unfinished(skb)))
		return cross(skb, TO_ENGINE, (number + 1) | SPARED * is_spared(skb, &ip));
	/* The qdisc's length for it is set already, and a modem's rate must count the labels. */
	int is_exact = link->satellite || way.adjacency->destination;
	return push(skb, entry, path, &way, &ip, !is_exact && !way.falls_back);
}

/* On a route of ours, after netfilter and before the next hop is resolved. What the engine has no
 * next hop for goes on by that route.
 */
INLINE int divert(struct __sk_buff *skb)
{
	struct ipv4 ip;
	if (load_bytes(skb, 0, &ip, sizeof ip) || is_own_rsvp(skb, &ip))
		return ROUTE_ON;
	u32 path = 0;
	if (!is_incomplete()) {
		struct entry *entry = classify(skb, &ip, 0, 32);
		if (!entry)
			return ROUTE_ON;
		struct way way = way_of(entry);
		if (!way.adjacency)
			return way.falls_back ? let_fall(skb, entry, length_of(skb), ROUTE_ON) : ROUTE_ON;
		if (entry->paths > 1 && leads_to(entry, interface_of(skb), ANY_ADDRESS))
			path = 1;
		else if ((path = find_path(entry->group, entry->paths, interface_of(skb), ANY_ADDRESS)))
			path++;
	}
	return add_ethernet(skb) ? finish(SEND_FAILED, TC_DROP) : cross(skb, TO_ENGINE, path);
}

/* A constant that ebpf.py replaces in each copy of the program. */
#define HOLE(name) ({ u64 value; asm volatile("%0 = %1" : "=r"(value) : "i"(name)); value; })
enum { NEAR_HOLE = 0x4C530001, SOURCE_HOLE, LENGTH_HOLE };

/* On a route that a rule for one source prefix leads to. */
INLINE int divert_matched(struct __sk_buff *skb)
{
	struct envelope *envelope;
	if (add_ethernet(skb) || !(envelope = frame(skb, sizeof *envelope)))
		return TC_DROP;
	u32 source = HOLE(SOURCE_HOLE);
	address_to_engine(skb, envelope, 0);
	envelope->matched_length = HOLE(LENGTH_HOLE);
	__builtin_memcpy(envelope->matched, &source, sizeof source);
	return redirect(HOLE(NEAR_HOLE), 0);
}

/* At both ends of the hairpin. A packet with nothing pending is spared the crossing. With TC_OK it
 * goes on: to the far end, and from there to switch.py's socket or to the kernel.
 */
INLINE int in_hairpin(struct __sk_buff *skb)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	struct envelope *envelope = pulled_frame(skb, sizeof(struct ethernet));
	if (!hairpin || !envelope)
		return TC_OK;
	int is_near = interface_of(skb) == hairpin->near;
	if (envelope->errand == TO_LINK && !is_near)
		return deliver(envelope);
	u32 number = 0, known = 0, matched = 0;
	if (envelope->errand == TO_ENGINE) {
		known = envelope->matched_length;
		__builtin_memcpy(&matched, envelope->matched, sizeof matched);
		number = be16(envelope->path);
		skb->priority = be16(envelope->priority[0]) << 16 | be16(envelope->priority[1]);
	} else if (!same_address((u16 *)envelope, hairpin->near_address)) {
		return TC_OK;
	}
	struct ipv4 ip;
	u32 at = sizeof(struct ethernet), octets = length_of(skb) - at;
	if (hairpin->incomplete || (is_near && is_unfinished(skb)) ||
	    read_header(skb, at, (u32 *)&ip, sizeof ip))
		return TC_OK;
	if (known && !is_ipv6(&ip))
		ip.source = matched;
	struct entry *entry = classify(skb, &ip, at, known ? known : 32), *path = 0;
	if (entry && entry->pair)
		return duplicate(skb, entry, dscp_of(&ip), ttl_of(&ip));
	if (entry)
		path = number ? numbered_path(entry, (number & ~SPARED) - 1) : path_of(entry, skb, at);
	struct way way = path ? way_of(path) : (struct way){};
	if (!entry || !path || !way.adjacency) {
		struct ethernet *ethernet = pulled_frame(skb, sizeof *ethernet + sizeof ip);
		u8 ttl = ttl_of(&ip);
		if (ethernet) /* The kernel is about to count our hop a second time. */
			set_ttl((struct ipv4 *)(ethernet + 1), ttl < 255 ? ttl + 1 : 255);
		if (entry && way.falls_back)
			add(&entry->count, octets, FALLBACK);
		return hand_back(skb, way.falls_back ? FALLBACK : UNLABELLED);
	}
	if (!way.adjacency->interface)
		return finish(UNRESOLVED, TC_DROP);
	if (is_too_big(&way, octets)) {
		way.depth = 0;
		if (!(number & SPARED) || is_too_big(&way, octets))
			return TC_OK;
		copy_up(skb, hairpin, &ip);
	}
	return push(skb, entry, path, &way, &ip, 0);
}
