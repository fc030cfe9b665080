/* Reading and rewriting a frame's headers. */

enum { ETH_IPV4 = 0x0800, ETH_VLAN = 0x8100, ETH_IPV6 = 0x86DD, ETH_MPLS = 0x8847 };
enum { LABEL_SHIFT = 12, TC_SHIFT = 9, TC_MASK = 0xE00, BOTTOM = 0x100, TTL_MASK = 0xFF };
enum { IPV4_NULL = 0, ROUTER_ALERT = 1, IPV6_NULL = 2, DEEPEST_PUSH = 4 };
enum { QID_PRIORITY = 0x4C530000, QID_SOURCE = 0x02514944 }; /* as in wire/mpls.py */

enum { TCP = 6, UDP = 17, RSVP = 46, ECHO_PORT = 3503, MPLS_PORT = 6635 };
enum { DONT_FRAGMENT = 0x4000, FRAGMENTED = 0x3FFF, SMALLEST_IPV6_MTU = 1280 };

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

struct wrapping {
	struct ipv4 ip;
	u16 source_port, port, length, checksum;
};

/* The first `length` octets of the frame, if they are at hand. Any helper may move them. */
INLINE void *frame(struct __sk_buff *skb, u32 length)
{
	void *start = (void *)FIELD(skb, data), *end = (void *)FIELD(skb, data_end);
	return start + length <= end ? start : 0;
}

INLINE void *pulled_frame(struct __sk_buff *skb, u32 length)
{
	void *start = frame(skb, length);
	if (start || pull_data(skb, length))
		return start;
	return frame(skb, length);
}

/* Copy so many octets from an offset of 0 or 14. They are nearly always at hand. */
INLINE int read_header(struct __sk_buff *skb, u32 at, u32 *to, u32 length)
{
	void *start = frame(skb, sizeof(struct ethernet) + length);
	if (!start || !at)
		return load_bytes(skb, at, to, length);
	__builtin_memcpy(to, (u32 *)(start + sizeof(struct ethernet)), length);
	return 0;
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

/* The kernel has no helper to set a packet's protocol. But popping a VLAN tag sets it from the
 * frame. The first tag pushed is kept out of the frame, so it takes two. This is a side effect,
 * which ebpf.py tries out before it relies on it.
 */
INLINE int retype(struct __sk_buff *skb, u32 type)
{
	struct ethernet *ethernet = frame(skb, sizeof *ethernet);
	if (!ethernet)
		return -1;
	ethernet->type = be16(type);
	return vlan_push(skb, be16(ETH_VLAN), 0) || vlan_push(skb, be16(ETH_VLAN), 0) ||
	       vlan_pop(skb) || vlan_pop(skb);
}

/* The kernel resizes IP packets only, so `type` must be one of those. Less than 0 makes room. */
INLINE int remove_labels(struct __sk_buff *skb, int count, u16 type)
{
	return retype(skb, type) || adjust_room(skb, -4 * count, AFTER_MAC, SAME_SEGMENTS);
}

/* Give an Ethernet header, with no addresses, to a packet that has none. */
APART int add_ethernet(struct __sk_buff *skb)
{
	struct ethernet *ethernet;
	if (change_head(skb, sizeof *ethernet, 0) || !(ethernet = frame(skb, sizeof *ethernet)))
		return -1;
	ethernet->type = skb->protocol;
	return 0;
}

/* Whether its segmentation or its checksum is left to the hardware. Nothing tells a program of a
 * pending checksum, but the kernel declines to adjust one: so ask it to, on two octets that are
 * put back afterwards.
 */
INLINE int is_unfinished(struct __sk_buff *skb)
{
	u16 *first = frame(skb, sizeof *first);
	if (skb->gso_size || !first)
		return 1;
	u16 before = *first;
	l4_csum_replace(skb, 0, 0, 1, sizeof before);
	if (!(first = frame(skb, sizeof *first)))
		return 1;
	int pending = *first == before;
	*first = before;
	return pending;
}

INLINE int same_address(u16 *one, u16 *other)
{
	return !((one[0] ^ other[0]) | (one[1] ^ other[1]) | (one[2] ^ other[2]));
}

INLINE u8 protocol_of(struct ipv4 *ip)
{
	u8 six = ((volatile struct ipv6 *)ip)->protocol, four = ((volatile struct ipv4 *)ip)->protocol;
	return is_ipv6(ip) ? six : four;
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
