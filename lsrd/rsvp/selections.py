"""The tail of packet 1+1: the two LSPs of a tunnel share one selector."""

from lsrd.core.context import Context
from lsrd.mpls.fib import MOST_PAIRS, Selection
from lsrd.rsvp.state import Guard, Lsp
from lsrd.wire.address import Address
from lsrd.wire.rsvp.private import PairRequest, find_pair_request

_Key = tuple[Address, PairRequest]

_LONGEST_LAG = 10.0


class Selections:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._pairs: dict[_Key, tuple[Selection, set[Lsp]]] = {}
        self._keys: dict[Lsp, _Key] = {}

    def join(self, lsp: Lsp) -> PairRequest | None:
        """What we agree to, of what its Path asks."""
        request = find_pair_request(lsp.path.passengers) if lsp.path.passengers else None
        if request is None or self._keys.get(lsp) != (lsp.sender.head, request):
            self.leave(lsp)
        if request is None:
            return None
        key, lag = (lsp.sender.head, request), min(request.lag_ms / 1000, _LONGEST_LAG)
        if key not in self._pairs:
            if len(self._pairs) >= MOST_PAIRS:
                self._context.drop("rsvp", "limit", f"more than {MOST_PAIRS} tunnels with 1+1")
                return None
            window = min(max(request.window, 1), 1 << 30)
            self._pairs[key] = Selection(request.lossless, window, max(2 * lag, 0.1)), set()
        selection, lsps = self._pairs[key]
        lsps.add(lsp)
        self._keys[lsp], lsp.guard = key, lsp.guard or Guard()
        lsp.guard.selection = selection
        latencies = [each.path.adspec.latency_us / 1e6 for each in lsps]
        if (apart := max(latencies) - min(latencies)) > lag:
            text = f'the paths of "{lsp.name}" are {apart:g} s apart, which is more than its lag'
            self._context.warn_rarely("rsvp", "lag", text)
        return request

    def leave(self, lsp: Lsp) -> None:
        if lsp.guard and (key := self._keys.pop(lsp, None)):
            lsp.guard.selection = None
            self._pairs[key][1].remove(lsp)
            if not self._pairs[key][1]:
                del self._pairs[key]
