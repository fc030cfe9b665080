"""What idle LSPs cost on a satellite link. `make bench-idle` runs it.

Two pairs of routers run side by side: one with the default settings, and one with plain refresh.
The kernel counts every octet on each link, Ethernet headers and ARP included. The default time
covers a whole long refresh period.
"""

import argparse
import json
import time

from measure import report, sample, tunnels

from lsrd.lab.lab import Lab, wait_for
from lsrd.lab.lsrd import Lsrd

_LINK = '[[interface]]\nname = "sat0"\nrsvp = true\nsatellite = true\n'
_SETTINGS = {
    "default settings": "",
    "plain refresh": "[rsvp]\nrefresh_reduction = false\nhello_interval = 0\n",
}


def octets(router: Lsrd) -> int:
    (link,) = json.loads(router.node.run("ip", "-json", "-statistics", "link", "show", "sat0"))
    return int(link["stats64"]["rx"]["bytes"] + link["stats64"]["tx"]["bytes"])


def up(router: Lsrd) -> float:
    return sample(router, 'lsrd_rsvp_lsps{role="head",state="up"}')


def main(count: int, seconds: float) -> None:
    print(f"{count:,} idle LSPs for {seconds:g} s, in both directions together")
    with Lab() as lab:
        heads = {}
        for number, (name, settings) in enumerate(_SETTINGS.items()):
            near, far = lab.node(f"terminal{number}"), lab.node(f"hub{number}")
            lab.chain([near, far], [("sat0", "sat0")])
            Lsrd(far, settings + _LINK).start()
            heads[name] = Lsrd(near, settings + _LINK + tunnels(count, far.router_id)).start()
        wait_for(lambda: all(up(head) == count for head in heads.values()), "the LSPs", 60)
        time.sleep(5)
        before = {name: octets(head) for name, head in heads.items()}
        time.sleep(seconds)
        for name, head in heads.items():
            rate = (octets(head) - before[name]) / seconds
            report(name, f"{rate:,.1f} octets/s, with {up(head):,.0f} still up")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lsps", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=1200)
    arguments = parser.parse_args()
    main(arguments.lsps, arguments.seconds)
