/* The eBPF engine: the common cases of switch.py, as programs that share their maps.
 *
 * Anything rare is passed up untouched to switch.py, which has the same tables. A later run knows
 * the programs by their names.
 */

#include "kernel.h"
#include "frames.h"
#include "tables.h"
#include "hairpin.h"
#include "ways.h"
#include "sending.h"
#include "pairs.h"
#include "classes.h"
#include "segments.h"
#include "arriving.h"
#include "leaving.h"

SECTION("tc") int lsrd_in(struct __sk_buff *skb)
{
	return arrive(skb);
}

SECTION("tc") int lsrd_out(struct __sk_buff *skb)
{
	return leave(skb);
}

SECTION("tc") int lsrd_hairpin(struct __sk_buff *skb)
{
	return in_hairpin(skb);
}

SECTION("lwt_xmit") int lsrd_route(struct __sk_buff *skb)
{
	return divert(skb);
}

SECTION("lwt_xmit") int lsrd_matched(struct __sk_buff *skb)
{
	return divert_matched(skb);
}
