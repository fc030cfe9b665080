/* Packet 1+1, as in pairs.py. */

INLINE u32 seen_of(struct pair *pair, u32 block)
{
	u32 slot = block % BLOCKS;
	return pair->slots[slot].block == block ? pair->slots[slot].seen : 0;
}

APART int keeps(u32 index, u32 number)
{
	struct pair *pair = item(&pairs, index);
	if (!pair)
		return 0;
	u64 now = ktime_get_ns();
	spin_lock(&pair->lock);
	int kept, stalled = !pair->kept_at || now > pair->kept_at + pair->timeout;
	if (pair->kind == IN_ORDER) {
		if ((kept = number - pair->number < pair->window || stalled))
			pair->number = number + 1;
	} else {
		u32 own = number + pair->shift;
		kept = own - pair->number + LOSSLESS_WINDOW < 2 * LOSSLESS_WINDOW && pair->kept_at &&
		       !(seen_of(pair, own / BLOCK) >> own % BLOCK & 1);
		if (!kept && (kept = stalled)) {
			own = pair->number += 2 * BLOCKS * BLOCK;
			pair->shift = own - number;
		}
		if (kept) {
			u32 block = own / BLOCK, slot = block % BLOCKS;
			pair->slots[slot].seen = seen_of(pair, block) | 1u << own % BLOCK;
			pair->slots[slot].block = block;
			if (own - pair->number < LOSSLESS_WINDOW)
				pair->number = own;
		}
	}
	if (kept)
		pair->kept_at = now;
	spin_unlock(&pair->lock);
	return kept;
}

/* The tail of packet 1+1: a label, a number, and IP. */
INLINE int select_copy(struct __sk_buff *skb, struct entry *entry)
{
	u32 octets = length_of(skb) - sizeof(struct ethernet);
	struct pair *pair = item(&pairs, entry->pair);
	struct ethernet *ethernet = frame(skb, sizeof *ethernet + 8 + sizeof(struct ipv4));
	if (!ethernet || !pair || pair->kind == IN_PYTHON)
		return pass_up(skb);
	u32 *stack = (u32 *)(ethernet + 1), top = be32(stack[0]);
	if (!(top & BOTTOM) || !is_ip((struct ipv4 *)(stack + 2), octets - 8))
		return pass_up(skb);
	u16 type = is_ipv6(stack + 2) ? ETH_IPV6 : ETH_IPV4;
	if (!keeps(entry->pair, be32(stack[1])))
		return finish(DUPLICATE, TC_DROP);
	if (remove_labels(skb, 2, type))
		return finish(SEND_FAILED, TC_DROP);
	if (!(ethernet = frame(skb, sizeof *ethernet + sizeof(struct ipv4))))
		return finish(SEND_FAILED, TC_DROP);
	set_ttl((struct ipv4 *)(ethernet + 1), top & TTL_MASK);
	add(&entry->count, octets, POP);
	return finish(POP, TC_CONTINUE);
}

INLINE int send_copy(struct __sk_buff *skb, struct entry *path, u32 dscp, u32 ttl, u32 number)
{
	struct adjacency *to = item(&adjacencies, path->adjacency);
	struct treatment *treatment = item(&treatments, path->treatment);
	struct ethernet *ethernet = pulled_frame(skb, sizeof *ethernet + 8);
	if (!to || !to->interface || !treatment || !ethernet)
		return 0;
	u32 *stack = (u32 *)(ethernet + 1), tc = treatment->tcs[dscp & 63];
	stack[0] = be32(path->labels[0] << LABEL_SHIFT | tc << TC_SHIFT | BOTTOM | ttl);
	stack[1] = be32(number);
	skb->priority = 0;
	if (prepare_any(skb, path->adjacency, ETH_MPLS, queues_of(path), tc))
		return 0;
	skb->cb[0] = SENT_BY_US;
	clone_redirect(skb, to->interface, 0);
	return 1;
}

INLINE int fits(struct entry *path, u32 octets)
{
	struct adjacency *to = item(&adjacencies, path->adjacency);
	return !to || !to->interface || octets <= to->mtu;
}

/* The head of packet 1+1. */
INLINE int duplicate(struct __sk_buff *skb, struct entry *entry, u32 dscp, u32 ttl)
{
	u32 octets = length_of(skb) - sizeof(struct ethernet);
	struct pair *pair = item(&pairs, entry->pair);
	struct path_key key = {entry->group, 1};
	struct entry *other = lookup(&paths, &key);
	if (!pair || pair->kind == IN_PYTHON)
		return TC_OK;
	/* A number from Python would mean nothing beside ours. The route's MTU keeps this rare. */
	if (!fits(entry, octets + 8) || (other && !fits(other, octets + 8)) ||
	    adjust_room(skb, 8, AFTER_MAC, 0))
		return finish(SEND_FAILED, TC_DROP);
	spin_lock(&pair->lock);
	u32 number = pair->number++;
	spin_unlock(&pair->lock);
	int sent = send_copy(skb, entry, dscp, ttl, number);
	if (other)
		sent |= send_copy(skb, other, dscp, ttl, number);
	if (!sent)
		return finish(UNRESOLVED, TC_DROP);
	add(&entry->count, octets, PUSH);
	return finish(PUSH, TC_STOLEN);
}
