/* Sending a packet across the hairpin. hairpin.py explains it, and the envelope. */

enum errand { TO_PYTHON = 0, TO_LINK = 4, TO_ENGINE = 6 };
enum { SPARED = 0x8000 }; /* beside a path: if it does not fit under labels, it is to go as IP */
enum { SENT_BY_PYTHON = 0x6C737264 }; /* a mark, as in ports.py */

/* It takes the place of a frame's addresses. */
struct envelope {
	u8 errand;
	u8 matched_length; /* of a prefix that its source was within before any translation */
	union {
		u16 interface[2];
		u16 matched[2];
	};
	union {
		u16 source[3];
		struct {
			u16 path; /* the number, plus 1, of the one that the kernel chose */
			u16 priority[2];
		};
	};
};

/* The mark is cleared, as it is none of the host's. */
INLINE int is_from_python(struct __sk_buff *skb)
{
	if ((u32)FIELD(skb, mark) != SENT_BY_PYTHON)
		return 0;
	skb->mark = 0;
	return 1;
}

INLINE u32 named_link(struct envelope *envelope)
{
	return be16(envelope->interface[0]) << 16 | be16(envelope->interface[1]);
}

/* veth clears the priority, which the host's shaper may go by. */
INLINE void address_to_engine(struct __sk_buff *skb, struct envelope *envelope, u32 path)
{
	envelope->errand = TO_ENGINE;
	envelope->path = be16(path);
	envelope->priority[0] = be16(skb->priority >> 16);
	envelope->priority[1] = be16(skb->priority);
}

/* Returns the interface to redirect it to, or 0. */
INLINE u32 seal(struct __sk_buff *skb, enum errand errand, u32 path)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	struct envelope *envelope = frame(skb, sizeof *envelope);
	if (!hairpin || !envelope)
		return 0;
	envelope->errand = errand;
	envelope->matched_length = 0;
	u32 interface = be32(interface_of(skb));
	__builtin_memcpy(envelope->interface, &interface, sizeof interface);
	if (errand == TO_ENGINE)
		address_to_engine(skb, envelope, path);
	return hairpin->near;
}

APART int cross(struct __sk_buff *skb, u32 errand, u32 path)
{
	u32 near = seal(skb, errand, path);
	return near ? redirect(near, 0) : finish(SEND_FAILED, TC_DROP);
}

/* Leave a frame that has arrived on a link to switch.py. */
INLINE int pass_up(struct __sk_buff *skb)
{
	return cross(skb, TO_PYTHON, 0);
}

/* Give an IP packet to the kernel, to go by the main table and not be diverted again. */
INLINE int hand_back(struct __sk_buff *skb, enum outcome outcome)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	struct ethernet *ethernet = frame(skb, sizeof *ethernet);
	if (!hairpin || !ethernet)
		return finish(SEND_FAILED, TC_DROP);
	__builtin_memcpy(ethernet->destination, hairpin->near_address, sizeof ethernet->destination);
	return finish(outcome, redirect(hairpin->near, AS_INGRESS));
}

/* From the far end, as if it had arrived on the link that its envelope names. */
INLINE int deliver(struct envelope *envelope)
{
	u32 interface = named_link(envelope);
	struct link *link = link_at(interface);
	if (!link)
		return finish(SEND_FAILED, TC_DROP);
	__builtin_memcpy(envelope, link->address, sizeof link->address);
	return redirect(interface, AS_INGRESS);
}
