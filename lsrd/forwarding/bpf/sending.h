/* Putting a frame on a link, once its labels are right. */

enum { SENT_BY_US = 0x6C737264 }; /* in skb->cb, so that `lsrd_out` does not label it again */

/* The octets that a link has for labels and what they carry. */
INLINE u32 room_of(struct adjacency *to, int labelled)
{
	return to->mtu - (labelled && to->destination ? sizeof(struct wrapping) : 0);
}

INLINE void count_queue(u32 qid, u32 octets)
{
	struct count *count = item(&queues, qid);
	if (!count) {
		u32 key = qid;
		update(&queues, &key, &(struct count){}, IF_ABSENT);
		count = item(&queues, qid);
	}
	if (count)
		add(count, octets, SWAP);
}

/* MPLS in UDP, as in wire/udp.py. */
APART int wrap(struct __sk_buff *skb, u32 source, u32 destination, u32 dscp)
{
	struct ethernet *ethernet = pulled_frame(skb, sizeof *ethernet + 4);
	if (!ethernet)
		return -1;
	u32 top = be32(*(u32 *)(ethernet + 1));
	u32 flow = top & BOTTOM ? flow_hash(skb, sizeof *ethernet + 4) : 0;
	if (remove_labels(skb, -(int)sizeof(struct wrapping) / 4, ETH_IPV4))
		return -1;
	if (!(ethernet = frame(skb, sizeof *ethernet + sizeof(struct wrapping))))
		return -1;
	u32 length = length_of(skb) - sizeof *ethernet;
	struct wrapping outer = {
		{0x45, dscp << 2, be16(length), 0, be16(DONT_FRAGMENT), 64, UDP, 0, source, destination},
		be16(0xC000 | ((flow ^ top >> LABEL_SHIFT) & 0x3FFF)),
		be16(MPLS_PORT),
		be16(length - sizeof outer.ip),
	};
	u32 sum = (0x4500 | dscp << 2) + length + DONT_FRAGMENT + (64 << 8 | UDP);
	sum += (be32(source) >> 16) + (u16)be32(source);
	sum += (be32(destination) >> 16) + (u16)be32(destination);
	outer.ip.checksum = be16(0xFFFF - sum % 0xFFFF);
	__builtin_memcpy(ethernet + 1, &outer, sizeof outer);
	return 0;
}

INLINE struct ethernet *address(struct __sk_buff *skb, struct adjacency *to, u16 type)
{
	struct ethernet *ethernet = frame(skb, sizeof *ethernet);
	if (ethernet) {
		__builtin_memcpy(ethernet, to->addresses, sizeof to->addresses);
		ethernet->type = be16(type);
	}
	return ethernet;
}

/* `queues` is as `queues_of` gives them. */
APART int prepare_any(struct __sk_buff *skb, u32 adjacency, u32 type, u32 queues, u32 tc)
{
	struct adjacency *to = item(&adjacencies, adjacency);
	struct treatment *treatment = item(&treatments, queues >> 16);
	if (!to || !treatment)
		return -1;
	if (to->destination && type == ETH_MPLS) {
		if (wrap(skb, to->source, to->destination, treatment->phbs[tc & 7]))
			return -1;
		type = ETH_IPV4;
	}
	/* A link with no Ethernet header takes the type from the packet's protocol. */
	if (to->bare && type == ETH_MPLS && retype(skb, type))
		return -1;
	struct ethernet *ethernet = address(skb, to, type);
	if (!ethernet)
		return -1;
	u32 qid = (u16)queues;
	if (!qid)
		return 0;
	qid = treatment->qids[tc & 7] ? treatment->qids[tc & 7] : qid;
	if (!to->destination) /* An IP-only network sorts by DSCP, and is told of no QID. */
		skb->priority = QID_PRIORITY + qid;
	if (to->tagged) {
		ethernet->source[0] = be16(QID_SOURCE >> 16);
		ethernet->source[1] = be16(QID_SOURCE & 0xFFFF);
		ethernet->source[2] = be16(qid);
	}
	count_queue(qid, length_of(skb) - sizeof *ethernet);
	return 0;
}

/* Its treatment, and its own QID. */
INLINE u32 queues_of(struct entry *path)
{
	return path->treatment << 16 | path->qid;
}

/* Returns 0 once the frame is ready for the way's interface. */
INLINE int prepare(struct __sk_buff *skb, struct way *way, u32 type, struct entry *path, u32 tc)
{
	struct adjacency *to = way->adjacency;
	if (!(path->qid | to->bare | to->destination))
		return !address(skb, to, type);
	return prepare_any(skb, way->number, type, way->falls_back ? 0 : queues_of(path), tc);
}

INLINE int start_again(struct __sk_buff *skb, struct way *way, enum outcome outcome)
{
	skb->cb[0] = SENT_BY_US;
	return finish(outcome, redirect(way->adjacency->interface, 0));
}
