/* Where a packet goes once its entry is found. */

INLINE u32 mix(u32 hash, u32 word)
{
	hash = (hash ^ be32(word)) * 0x9E3779B1;
	return hash ^ hash >> 16;
}

/* As in wire/ip.py. */
INLINE u32 flow_hash(struct __sk_buff *skb, u32 at)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	u32 words[11], hash = hairpin ? hairpin->seed : 0;
	struct ipv4 *ip = (struct ipv4 *)words;
	if (load_bytes(skb, at, words, 24))
		return 0;
	if (ip->version_and_size >> 4 == 4) {
		int whole = ip->version_and_size == 0x45 && !(be16(ip->fragment) & 0x3FFF);
		hash = mix(mix(hash, words[3]), words[4]);
		return whole && (ip->protocol == 6 || ip->protocol == 17) ? mix(hash, words[5]) : hash;
	}
	if (!is_ipv6(ip) || load_bytes(skb, at, words, sizeof words))
		return 0;
#pragma unroll
	for (int n = 2; n < 10; n++)
		hash = mix(hash, words[n]);
	u8 protocol = ((struct ipv6 *)words)->protocol;
	return protocol == 6 || protocol == 17 ? mix(hash, words[10]) : hash;
}

/* Which of an entry's paths a packet takes. It has IP at this offset, unless that is 0. */
INLINE struct entry *path_of(struct entry *entry, struct __sk_buff *skb, u32 at)
{
	u32 count = entry->paths;
	struct path_key key = {entry->group, 0};
	if (entry->repair) {
		struct fallback *repair = item(&fallbacks, entry->repair);
		key.number = repair ? repair->active : 0;
	} else if (count > 1 && at) {
		key.number = flow_hash(skb, at) % count;
	}
	struct entry *other = key.number ? lookup(&paths, &key) : 0;
	return other ? other : entry;
}

/* Where an entry sends a packet just now. */
struct way {
	struct adjacency *adjacency; /* null: to the kernel */
	u32 depth;
	int falls_back;
};

INLINE struct way way_of(struct entry *entry)
{
	struct fallback *fallback = entry->fallback ? item(&fallbacks, entry->fallback) : 0;
	if (fallback && fallback->active) {
		struct adjacency *detour = item(&adjacencies, fallback->detour);
		return (struct way){detour && detour->interface ? detour : 0, 0, 1};
	}
	return (struct way){entry->adjacency ? item(&adjacencies, entry->adjacency) : 0, entry->depth};
}

INLINE u32 queue_of(struct entry *entry, u32 tc)
{
	struct treatment *treatment = entry->qid ? item(&treatments, entry->treatment) : 0;
	u32 qid = treatment ? treatment->qids[tc & 7] : 0;
	return qid ? qid : entry->qid;
}

INLINE int address(struct __sk_buff *skb, struct adjacency *to, u16 type, u32 qid,
		   enum outcome outcome)
{
	struct ethernet *ethernet = frame(skb, sizeof *ethernet);
	if (!ethernet)
		return -1;
	__builtin_memcpy(ethernet, to->addresses, sizeof to->addresses);
	ethernet->type = be16(type);
	if (qid && outcome != FALLBACK) {
		skb->priority = QID_PRIORITY + qid;
		if (to->tagged) {
			ethernet->source[0] = be16(QID_SOURCE >> 16);
			ethernet->source[1] = be16(QID_SOURCE & 0xFFFF);
			ethernet->source[2] = be16(qid);
		}
		struct count *count = item(&queues, qid);
		if (!count) {
			u32 key = qid;
			update(&queues, &key, &(struct count){}, IF_ABSENT);
			count = item(&queues, qid);
		}
		if (count)
			add(count, skb->len - sizeof *ethernet, outcome);
	}
	return 0;
}

INLINE int transmit(struct __sk_buff *skb, struct adjacency *to, u16 type, u32 qid,
		    enum outcome outcome)
{
	if (address(skb, to, type, qid, outcome))
		return finish(SEND_FAILED, TC_DROP);
	return finish(outcome, redirect(to->interface, 0));
}

/* Give an IP packet to the kernel, to go by the main table and not be steered again. */
INLINE int route(struct __sk_buff *skb, enum outcome outcome)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	struct ethernet *ethernet = frame(skb, sizeof *ethernet);
	if (!hairpin || !ethernet)
		return finish(SEND_FAILED, TC_DROP);
	__builtin_memcpy(ethernet->destination, hairpin->near_address, sizeof ethernet->destination);
	return finish(outcome, redirect(hairpin->near, AS_INGRESS));
}

/* Pass a labelled frame up to switch.py, with its interface where its destination was. */
INLINE int pass_up(struct __sk_buff *skb, u32 interface)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	struct ethernet *ethernet = frame(skb, sizeof *ethernet);
	if (!hairpin || !ethernet)
		return finish(SEND_FAILED, TC_DROP);
	ethernet->destination[0] = 0;
	ethernet->destination[1] = be16(interface >> 16);
	ethernet->destination[2] = be16(interface);
	return redirect(hairpin->far, AS_INGRESS);
}

INLINE int is_incomplete(void)
{
	struct plumbing *hairpin = item(&plumbing, 0);
	return hairpin && hairpin->incomplete;
}
