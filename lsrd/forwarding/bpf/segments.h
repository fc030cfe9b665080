/* Keeping TCP's segments small enough for their labels.
 *
 * Most FECs have no route of ours to carry their MTU, so neither the host's own TCP nor its rule for
 * clamping knows of it. The far end's SYN is therefore made to ask for no more than fits.
 */

enum { TCP_HEADER = 20, TCP_FLAGS = 13, TCP_CHECKSUM = 16, SYN = 2 };
enum { END_OF_OPTIONS, NO_OPERATION, SEGMENT_SIZE, AUTHENTICATION = 29, MOST_OPTIONS = 12 };

/* Where a SYN has its maximum segment size. 0 if it has none, or is signed. */
APART u32 find_size(struct __sk_buff *skb, u32 at, u32 end)
{
	u32 found = 0;
#pragma nounroll
	for (int tries = 0; tries < MOST_OPTIONS && at < end; tries++) {
		u8 option[2] = {};
		load_bytes(skb, at, option, sizeof option);
		if (option[0] == AUTHENTICATION)
			return 0;
		if (option[0] == END_OF_OPTIONS)
			break;
		found = option[0] == SEGMENT_SIZE && option[1] == 4 && !(at & 1) ? at + 2 : found;
		at += option[0] == NO_OPERATION ? 1 : option[1];
	}
	return found;
}

/* For an IP packet that has arrived, at this offset. */
APART int limit_segments(struct __sk_buff *skb, u32 at)
{
	struct ipv4 ip;
	u8 words_and_flags[2];
	if (load_bytes(skb, at, &ip, sizeof ip) || protocol_of(&ip) != TCP ||
	    (!is_ipv6(&ip) && be16(ip.fragment) & FRAGMENTED))
		return 0;
	u32 tcp = at + (is_ipv6(&ip) ? sizeof(struct ipv6) : (ip.version_and_size & 0xF) * 4);
	if (load_bytes(skb, tcp + TCP_FLAGS - 1, words_and_flags, 2) || !(words_and_flags[1] & SYN))
		return 0;
	struct ipv4 answer = {.tos = ip.tos, .source = ip.destination, .destination = ip.source};
	struct entry *entry = is_ipv6(&ip) ? classify_ipv6(skb, at + 8) : classify_ipv4(&answer, 32);
	struct adjacency *to = entry && entry->depth ? item(&adjacencies, entry->adjacency) : 0;
	if (!to || !to->mtu)
		return 0;
	u32 headers = TCP_HEADER + (is_ipv6(&ip) ? sizeof(struct ipv6) : sizeof ip);
	u32 most = room_of(to, 1) - 4 * entry->depth - headers;
	u16 asked, allowed = be16(most);
	at = find_size(skb, tcp + TCP_HEADER, tcp + (words_and_flags[0] >> 4) * 4);
	if (!at || load_bytes(skb, at, &asked, sizeof asked) || be16(asked) <= most)
		return 0;
	return store_bytes(skb, at, &allowed, sizeof allowed, 0) ||
	       l4_csum_replace(skb, tcp + TCP_CHECKSUM, asked, allowed, sizeof allowed);
}

/* With a first look that spares most packets the call. The frame has an Ethernet header. */
INLINE int to_kernel(struct __sk_buff *skb)
{
	struct ethernet *ethernet = frame(skb, sizeof *ethernet + sizeof(struct ipv4));
	if (!ethernet || protocol_of((struct ipv4 *)(ethernet + 1)) == TCP)
		limit_segments(skb, sizeof *ethernet);
	return TC_CONTINUE;
}
