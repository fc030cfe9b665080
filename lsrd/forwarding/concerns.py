"""What on a host gets in an engine's way, and the remedy. The log and `lsrd doctor` both say it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from lsrd.forwarding.hairpin import FAR, NEAR
from lsrd.linux import netfilter
from lsrd.linux.netfilter import Chain
from lsrd.linux.sockets import filters_strictly

_OURS = "lsrd"  # as in both ends' names, and in a wildcard for them
_TRANSIT = "MPLS transit"  # A comment in a chain, to say that its owner knows.


class Concern(NamedTuple):
    check: str
    detail: str
    remedy: str


def of_netfilter(
    chains: Sequence[Chain], legacy: bool, links: Mapping[str, str | None], transparent: bool
) -> Iterator[Concern]:
    """`links` are those that carry labels, each with its IPv4 address."""
    if not links:
        return
    for chain in chains if len(links) > 1 else ():
        if chain.hook == netfilter.FORWARD and chain.drops and not chain.names(_TRANSIT):
            yield _of_transit(chain, list(links))
    if transparent:
        outdated = (c for c in chains if c.names(_OURS) and not any(map(c.names, links)))
        for table in dict.fromkeys(f"{chain.family} {chain.table}" for chain in outdated):
            detail = f"table {table} has rules for {NEAR.name}, which netfilter no longer sees"
            yield Concern("firewall", detail, f"write them for {', '.join(links)} instead")
        return
    for chain in chains:
        if (chain.mentions if chain.translates else chain.drops) and not chain.names(_OURS):
            link = next(filter(chain.names, links), next(iter(links)))
            yield from _of_chain(chain, link, links[link])
    if legacy:
        yield Concern(
            "firewall",
            f"iptables-legacy sees labelled packets leave by {NEAR.name}, and come from {FAR.name}",
            f"repeat each rule for {', '.join(links)} with `-o {NEAR.name}` or `-i {FAR.name}`",
        )


def _of_transit(chain: Chain, links: list[str]) -> Concern:
    among = "{ " + ", ".join(f'"{name}"' for name in links) + " }"
    return Concern(
        "firewall",
        f"packets that are swapped between {', '.join(links)} pass chain {chain} by, so it may see"
        " half of a connection, and drop that",
        f'`nft insert rule {chain} iifname {among} oifname {among} accept comment "{_TRANSIT}"`,'
        " or leave ldp and rsvp off on an interface that is filtered",
    )


def _of_chain(chain: Chain, link: str, address: str | None) -> Iterator[Concern]:
    leaving = f"chain {chain} sees labelled packets leave by {NEAR.name}, and not by {link}"
    rule = f'nft insert rule {chain} oifname "{NEAR.name}"'
    if chain.translates and chain.hook == netfilter.POSTROUTING:
        # To masquerade would be to take the address of some other interface.
        target = f"{'ip ' * (chain.family == 'inet')}to {address}"
        action = f"snat {target}" if address and chain.family != "ip6" else "masquerade"
        yield Concern("nat", leaving, f"`{rule} {action}`, with the matches of the rule for {link}")
    elif chain.hook == netfilter.FORWARD:
        remedy = f"`{rule} accept`, and treat what comes from {FAR.name} as if from {link}"
        yield Concern("firewall", leaving, remedy)
    elif chain.hook == netfilter.INPUT and not chain.translates:
        detail = f"chain {chain} sees popped packets come from {FAR.name}, and not from {link}"
        yield Concern(
            "firewall", detail, f'repeat its rules for {link} with `iifname "{FAR.name}"`'
        )


def of_reverse_path(links: Sequence[str], transparent: bool, steers: bool) -> Iterator[Concern]:
    """`steers` is whether any tunnel has prefixes."""
    if strict := [name for name in links if (steers or not transparent) and filters_strictly(name)]:
        lost = (
            "that come by another link than their tunnel" if transparent else "from beyond an LSP"
        )
        settings = " ".join(f"net/ipv4/conf/{name}/rp_filter=2" for name in strict)
        detail = f"strict rp_filter on {', '.join(strict)} drops replies {lost}"
        yield Concern("rp_filter", detail, f"`sysctl {settings}`")


def of_hooks(link: str, ingress: str | None, egress: str | None) -> Iterator[Concern]:
    """Each is what keeps our program from that side, if anything does."""
    remedy = "give the filters there priorities above 1, on a `clsact` qdisc; or use Linux 6.6"
    if ingress:
        detail = f"on {link}, Python switches the labelled packets, slowly, as {ingress}"
        yield Concern(f"tc {link}", detail, remedy)
    if egress:
        yield Concern(f"tc {link}", f"each FEC through {link} needs a route, as {egress}", remedy)
