/* Putting a frame on a link, once its labels are right. */

enum { SENT_BY_US = 0x6C737264 }; /* in skb->cb, so that `lsrd_out` does not label it again */

INLINE u32 queue_of(struct entry *entry, u32 tc)
{
	struct treatment *treatment = entry->qid ? item(&treatments, entry->treatment) : 0;
	u32 qid = treatment ? treatment->qids[tc & 7] : 0;
	return qid ? qid : entry->qid;
}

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

/* Make it ready to be redirected to the adjacency's interface. */
INLINE int address(struct __sk_buff *skb, struct adjacency *to, u16 type, u32 qid,
		   enum outcome outcome)
{
	/* A link with no Ethernet header takes the type from the packet's protocol. */
	if (to->bare && type == ETH_MPLS && retype(skb, type))
		return -1;
	struct ethernet *ethernet = frame(skb, sizeof *ethernet);
	if (!ethernet)
		return -1;
	__builtin_memcpy(ethernet, to->addresses, sizeof to->addresses);
	ethernet->type = be16(type);
	skb->cb[0] = SENT_BY_US;
	if (!qid || outcome == FALLBACK)
		return 0;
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

INLINE int transmit(struct __sk_buff *skb, struct adjacency *to, u16 type, struct entry *path,
		    u32 tc, enum outcome outcome)
{
	if (to->destination && type == ETH_MPLS) {
		struct treatment *treatment = item(&treatments, path->treatment);
		if (wrap(skb, to->source, to->destination, treatment ? treatment->phbs[tc & 7] : 0))
			return finish(SEND_FAILED, TC_DROP);
		type = ETH_IPV4;
	}
	if (address(skb, to, type, queue_of(path, tc), outcome))
		return finish(SEND_FAILED, TC_DROP);
	return finish(outcome, redirect(to->interface, 0));
}
