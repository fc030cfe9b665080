/* Packets that arrive on a link: swap and pop.
 *
 * What is not ours, and what is popped for the kernel to route, goes on to the host's other filters.
 */

enum { COUNTED_FALLBACK = 0x4C53 }; /* in skb->tc_index, which outlasts the kernel's routing */

/* If the kernel takes no labels from this link, it is about to drop the packet. */
INLINE int not_ours(struct link *link, enum outcome outcome)
{
	return link->shared ? TC_CONTINUE : finish(outcome, TC_CONTINUE);
}

/* It comes back with its offloads done. Only on Ethernet would it still have its source then. */
INLINE int finish_offloads(struct __sk_buff *skb, struct link *link)
{
	return cross(skb, link->bare || link->own ? TO_PYTHON : TO_LINK, 0);
}

enum { IS_IP = 1, IS_ECHO = 2 };

/* What is under the one or two labels that end at this offset: its flags, and above them a type. */
APART u32 inspect(struct __sk_buff *skb, u32 at, u32 bottom)
{
	void *start = frame(skb, sizeof(struct ethernet) + 8 + sizeof(struct ipv4));
	if (!bottom || !start)
		return ETH_IPV4 << 16;
	struct ipv4 *ip = start + sizeof(struct ethernet) + 4 + ((at - sizeof(struct ethernet) - 4) & 4);
	if ((void *)(ip + 1) > (void *)FIELD(skb, data_end) || !is_ip(ip, length_of(skb) - at))
		return ETH_IPV4 << 16;
	if (is_ipv6(ip))
		return ETH_IPV6 << 16 | IS_IP;
	return ETH_IPV4 << 16 | IS_IP | IS_ECHO * is_for_loopback(ip);
}

/* The size, with its labels, of each packet that a run of TCP will be cut into. 0 if unknown. */
APART u32 segment_size(struct __sk_buff *skb, u32 at, u32 bottom)
{
	struct ipv4 ip;
	u8 words;
	if (!(inspect(skb, at, bottom) & IS_IP) || load_bytes(skb, at, &ip, sizeof ip) ||
	    protocol_of(&ip) != TCP)
		return 0;
	at += is_ipv6(&ip) ? sizeof(struct ipv6) : (ip.version_and_size & 0xF) * 4;
	if (load_bytes(skb, at + 12, &words, 1))
		return 0;
	return at - sizeof(struct ethernet) + (words >> 4) * 4 + skb->gso_size;
}

/* The entry that the terminal which sent it has for a label. */
INLINE struct entry *from_terminal(struct __sk_buff *skb, u32 label)
{
	struct label_key key = {label, interface_of(skb)};
	if (load_bytes(skb, __builtin_offsetof(struct ethernet, source), key.source, 6))
		return 0;
	return lookup(&terminal_labels, &key);
}

INLINE int labelled(struct __sk_buff *skb, struct link *link)
{
	u32 octets = length_of(skb) - sizeof(struct ethernet);
	int removed = 1;
	struct ethernet *ethernet = pulled_frame(skb, sizeof *ethernet + 8 + sizeof(struct ipv4));
	if (!ethernet)
		return pass_up(skb);
	u32 *stack = (u32 *)(ethernet + 1), top = be32(stack[0]), ttl = top & TTL_MASK;
	if (is_null(top >> LABEL_SHIFT) && !(top & BOTTOM)) {
		top = be32(*++stack);
		removed = 2;
	}
	u32 label = top >> LABEL_SHIFT, bottom = top & BOTTOM, at = sizeof *ethernet + 4 * removed;
	if (label <= IPV6_NULL && !bottom)
		return pass_up(skb);

	struct entry *entry = 0, *path = 0;
	if (link->satellite) {
		if (!from_terminal(skb, ANY_LABEL)) {
			if (is_incomplete())
				return pass_up(skb);
			return item(&labels, label) ? finish(UNKNOWN_SOURCE, TC_DROP) :
						      not_ours(link, UNKNOWN_SOURCE);
		}
		if (!(entry = from_terminal(skb, label)) && is_incomplete())
			return pass_up(skb);
	}
	struct way way = {};
	if (!is_null(label)) {
		entry = entry ? entry : item(&labels, label);
		if (ttl <= 1 && inspect(skb, at, bottom) & IS_ECHO)
			return pass_up(skb);
		if (!entry)
			return is_incomplete() ? pass_up(skb) : not_ours(link, UNKNOWN_LABEL);
		if ((entry->group || entry->pair) && is_incomplete())
			return pass_up(skb);
		if (entry->pair)
			return select_copy(skb, entry);
		path = path_of(entry, skb, bottom ? at : 0);
		way = way_of(path);
	}
	enum outcome outcome = way.falls_back ? FALLBACK : way.depth ? SWAP : POP;
	int to_ip = bottom && !way.depth;
	u32 payload = to_ip ? inspect(skb, at, bottom) : ETH_IPV4 << 16, type = payload >> 16;
	u32 size = skb->gso_size ? segment_size(skb, at, bottom) : octets;
	if (!size)
		return finish_offloads(skb, link);
	if (!bottom && (way.falls_back || !way.adjacency))
		return finish(way.falls_back ? STACKED_FALLBACK : NO_LABEL, TC_DROP);
	if (way.adjacency && !way.adjacency->interface)
		return finish(UNRESOLVED, TC_DROP);
	removed -= way.depth;
	if (way.depth > 2 || (to_ip && !(payload & IS_IP)) ||
	    (payload & IS_ECHO && (!way.adjacency || way.falls_back)))
		return pass_up(skb);
	if (way.adjacency) {
		if (ttl-- <= 1 || size - 4 * removed > room_of(way.adjacency, !to_ip))
			return pass_up(skb);
		/* The kernel can finish plain IP, and labels that are as it made them. */
		int reshaped = removed || way.adjacency->bare || way.adjacency->destination;
		if (!to_ip && reshaped && is_unfinished(skb))
			return finish_offloads(skb, link);
	}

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
	if (path && way.adjacency) {
		if (prepare(skb, &way, to_ip ? type : ETH_MPLS, path, top >> TC_SHIFT))
			return finish(SEND_FAILED, TC_DROP);
		return start_again(skb, &way, outcome);
	}
	if (way.falls_back)
		skb->tc_index = COUNTED_FALLBACK;
	return finish(outcome, to_kernel(skb));
}

/* An MPLS echo request whose last label the router before us has popped. */
INLINE int is_bare_echo(struct __sk_buff *skb, struct ipv4 *ip, u32 at)
{
	u16 port;
	return is_for_loopback(ip) && ip->protocol == UDP &&
	       !load_bytes(skb, at + (ip->version_and_size & 0xF) * 4 + 2, &port, sizeof port) &&
	       port == be16(ECHO_PORT);
}

/* What has a checksum, or comes in pieces or from afar, goes on to the socket in ports.py. */
INLINE int is_wrapped(struct __sk_buff *skb, struct link *link, struct wrapping *outer, u32 at)
{
	struct ipv4 *ip = &outer->ip;
	return ip->destination == link->own && (ip->source & link->mask) == link->subnet &&
	       ip->version_and_size == 0x45 && ip->protocol == UDP &&
	       !(be16(ip->fragment) & FRAGMENTED) && be16(ip->length) == length_of(skb) - at &&
	       outer->port == be16(MPLS_PORT) && !outer->checksum && !skb->gso_size &&
	       length_of(skb) - at >= sizeof *outer + 8 + sizeof *ip;
}

/* The sender's address stands where its link address would, as in tables.py. */
INLINE int unwrap(struct __sk_buff *skb, u32 sender)
{
	struct ethernet *ethernet;
	if (adjust_room(skb, -(int)sizeof(struct wrapping), AFTER_MAC, 0) || retype(skb, ETH_MPLS) ||
	    !(ethernet = frame(skb, sizeof *ethernet)))
		return -1;
	ethernet->source[0] = 0;
	__builtin_memcpy(&ethernet->source[1], &sender, sizeof sender);
	return 0;
}

enum { UNWRAPPED = -2 };

/* IP is ours only if it is an echo request, or has labels in UDP. Gives a verdict, or UNWRAPPED. */
APART int unlabelled(struct __sk_buff *skb)
{
	struct link *link = link_at(interface_of(skb));
	struct wrapping outer;
	if (!link)
		return TC_CONTINUE;
	u32 at = link->bare ? 0 : sizeof(struct ethernet);
	if (read_header(skb, at, (u32 *)&outer, sizeof outer))
		return TC_CONTINUE;
	int wrapped = link->own && is_wrapped(skb, link, &outer, at);
	if (!wrapped && !is_bare_echo(skb, &outer.ip, at)) {
		limit_segments(skb, at);
		return TC_CONTINUE;
	}
	if ((link->bare && add_ethernet(skb)) || (wrapped && unwrap(skb, outer.ip.source)))
		return finish(SEND_FAILED, TC_DROP);
	return wrapped ? UNWRAPPED : pass_up(skb);
}

INLINE int arrive(struct __sk_buff *skb)
{
	u32 protocol = skb->protocol;
	int is_ip = protocol == be16(ETH_IPV4) || protocol == be16(ETH_IPV6);
	if ((protocol != be16(ETH_MPLS) && !is_ip) || skb->pkt_type != PACKET_HOST || skb->vlan_present)
		return TC_CONTINUE;
	struct link *link = link_at(interface_of(skb));
	if (!link)
		return TC_CONTINUE;
	if (is_ip) {
		struct ethernet *ethernet = frame(skb, sizeof *ethernet + sizeof(struct ipv4));
		if (ethernet && !link->bare && !link->own && !is_for_loopback((void *)(ethernet + 1)))
			return to_kernel(skb);
		int verdict = unlabelled(skb);
		if (verdict != UNWRAPPED)
			return verdict;
	} else if (is_from_python(skb)) {
		return TC_CONTINUE;
	} else if (link->bare && add_ethernet(skb)) {
		return finish(SEND_FAILED, TC_DROP);
	}
	struct link own = *link; /* The verifier would go through it all once for each map. */
	return labelled(skb, &own);
}
