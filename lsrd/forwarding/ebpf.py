"""Loads bpf/switch.c, and keeps its maps equal to the tables."""

import os
import socket
from array import array
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

from lsrd.forwarding import layout
from lsrd.forwarding.hairpin import NEAR
from lsrd.forwarding.model import (
    ANY,
    TO_KERNEL,
    Accelerator,
    Action,
    Adjacency,
    Attachment,
    Count,
    FecKey,
    Framing,
    LabelKey,
    Outcome,
)
from lsrd.linux.bpf import BpfObject, Map, Program
from lsrd.mpls.diffserv import Treatment
from lsrd.mpls.fib import Lsps, Numbering, Selection, Selector
from lsrd.mpls.interfaces import Interface
from lsrd.mpls.labels import IPV4_EXPLICIT_NULL
from lsrd.wire.address import (
    IPV4_FAMILY,
    IPV6_FAMILY,
    Prefix,
    pack_address,
    prefix_address,
    prefix_family,
    prefix_length,
    to_address,
)
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.mpls import ETHERTYPE_IPV4, ETHERTYPE_MPLS, encode_stack

OBJECT = Path(__file__).with_name("switch.bpf.o")

_LOOPBACK = 1  # A trial run of a program takes place there.


class Ebpf(Accelerator):
    def __init__(self, entries: int, overflowed: Callable[[OSError], None]) -> None:
        """Raises OSError if this host cannot run the program."""
        if not OBJECT.exists():
            raise OSError(f"{OBJECT} is missing; install lsrd with pip, which builds it")
        sized = ("labels", "terminal_labels", "prefixes", "ipv6_prefixes", "rules", "paths")
        self.object = BpfObject(OBJECT, dict.fromkeys(sized, entries))
        self._overflowed = overflowed
        self._links, self._high_links = map(self.object.map, ("links", "high_links"))
        self._labels = self.object.map("labels")
        self._terminal_labels = self.object.map("terminal_labels")
        self._prefixes = {
            IPV4_FAMILY: self.object.map("prefixes"),
            IPV6_FAMILY: self.object.map("ipv6_prefixes"),
        }
        self._paths = self.object.map("paths")
        self._rules = self.object.map("rules")
        self._queues = self.object.map("queues")
        self._adjacencies = self.object.map("adjacencies")
        self._fallbacks = self.object.map("fallbacks")
        self._treatments = self.object.map("treatments")
        self._pairs = self.object.map("pairs")
        self._plumbing = self.object.map("plumbing")
        self._outcomes = self.object.map("outcomes", per_cpu=True)
        self._hairpin = 0, 0, 0
        self._left_out: dict[tuple[Map, bytes], bytes] = {}
        self._matching: dict[Prefix, Program] = {}
        try:
            self._try_pop()
            self.hooked = [self.object.program(f"lsrd_{n}") for n in ("in", "out", "hairpin")]
        except OSError:
            self.object.close()
            raise
        self.arriving, self.leaving, self.in_hairpin = self.hooked
        self._outcomes_at_start = self._read_outcomes()

    @property
    def incomplete(self) -> bool:
        """Whether a map is full, so that only Python knows all entries."""
        return bool(self._left_out)

    def close(self) -> None:
        for program in self._matching.values():
            os.close(program.descriptor)
        self.object.close()

    def on_routes(self, selector: Selector) -> Program:
        """The program for the routes that those packets take.

        NAT may hide the source that a policy rule has matched, so each has a program to tell of it.
        """
        if not (length := prefix_length(source := selector.source)):
            return self.object.program("lsrd_route")
        if source not in self._matching:
            address = socket.htonl(prefix_address(source))
            constants = {
                layout.NEAR_HOLE: self._hairpin[0],
                layout.SOURCE_HOLE: address,
                layout.LENGTH_HOLE: length,
            }
            self._matching[source] = self.object.copy_of("lsrd_matched", constants)
        return self._matching[source]

    def connect(self, near: int, far: int, seed: int) -> None:
        self._hairpin = near, far, seed
        plumbing = layout.PLUMBING.pack(near, far, NEAR.mac, bool(self._left_out), seed)
        self._plumbing.put(layout.INDEX.pack(0), plumbing)

    def set_link(self, index: int, traits: tuple[Interface, Attachment, bool] | None) -> None:
        """The last of its traits is whether the kernel's MPLS takes packets from it too."""
        links = self._links if index < layout.LOW_INDEXES else self._high_links
        if traits is None:
            links.put(layout.INDEX.pack(index), bytes(layout.LINK.size))
            links.discard(layout.INDEX.pack(index))
            return
        interface, attachment, shared = traits
        tunnel = 0, 0, 0
        if attachment.framing is Framing.UDP and interface.addresses:
            own, subnet, _ = interface.addresses[0]
            tunnel = own, prefix_address(subnet), (1 << 32) - (1 << 32 - prefix_length(subnet))
        flags = attachment.satellite, interface.mac is None, shared, True
        value = layout.LINK.pack(
            interface.mac or b"", *flags, *(each.to_bytes(4) for each in tunnel)
        )
        links.put(layout.INDEX.pack(index), value)

    def set_label(self, key: LabelKey, action: Action | None) -> None:
        self._set(*self._locate_label(key), 0, action and layout.pack_action(action, 0))

    def add_pops(self, labels: Collection[int]) -> None:
        values = (layout.NO_COUNT + layout.pack_action(TO_KERNEL, 0)) * len(labels)
        self._put_many(self._labels, array("I", labels).tobytes(), values, len(labels))

    def add_lsps(self, lsps: Lsps, first: Action) -> None:
        """Each has the `first` one's action, but for its label."""
        fecs, count = lsps.fecs, len(lsps.fecs)
        values = bytearray((layout.NO_COUNT + layout.pack_action(first, 0)) * count)
        words = memoryview(values).cast("I")
        out_labels = array("I", [nhlfe.out_label or 0 for nhlfe in lsps.nhlfes])
        words[layout.COUNT.size // 4 :: layout.ENTRY_SIZE // 4] = out_labels
        self._put_many(self._labels, array("I", lsps.in_labels).tobytes(), bytes(values), count)
        values[layout.LENGTH_OFFSET :: layout.ENTRY_SIZE] = bytes([fec & 0xFF for fec in fecs])
        table = self._prefixes[prefix_family(fecs[0])]
        if prefix_family(fecs[0]) == IPV4_FAMILY:
            keys = layout.ipv4_keys(fecs)
        else:
            keys = b"".join([self._locate(fec)[1] for fec in fecs])
        self._put_many(table, keys, bytes(values), count)

    def set_path(self, group: int, number: int, action: Action | None) -> None:
        self._set(
            self._paths,
            layout.PATH_KEY.pack(group, number),
            0,
            action and layout.pack_action(action, 0),
        )

    def set_terminal(self, interface: int, mac: bytes, known: bool) -> None:
        self.set_label((interface, mac, layout.ANY_LABEL), TO_KERNEL if known else None)

    def set_prefix(self, prefix: Prefix, action: Action | None, has_rules: bool, new: bool) -> None:
        length = prefix_length(prefix)
        self._set(*self._locate(prefix), length, layout.pack_action(action, length, has_rules), new)

    def remove_prefix(self, prefix: Prefix) -> None:
        self._set(*self._locate(prefix), 0, None)

    def set_rule(self, key: FecKey, action: Action | None) -> None:
        length = prefix_length(key[1].source)
        self._set(
            self._rules, layout.rule_key(key), length, action and layout.pack_action(action, length)
        )

    def set_adjacency(self, adjacency: Adjacency) -> None:
        interface = adjacency.interface if adjacency.header else 0
        ends = map(pack_address, adjacency.ends) if adjacency.ends else (b"", b"")
        flags = adjacency.tagged, adjacency.bare
        value = layout.ADJACENCY.pack(interface, adjacency.mtu, adjacency.header, *flags, *ends)
        self._adjacencies.put(layout.INDEX.pack(adjacency.number), value)

    def set_fallback(self, number: int, active: bool, detour: int) -> None:
        self._fallbacks.put(layout.INDEX.pack(number), layout.FALLBACK.pack(active, detour))

    def set_treatment(self, number: int, treatment: Treatment) -> None:
        self._treatments.put(
            layout.INDEX.pack(number),
            layout.TREATMENT.pack(treatment.tcs, *treatment.qids, treatment.phbs),
        )

    def set_pair(self, number: int, role: Numbering | Selection, in_python: bool) -> None:
        kind, window, timeout = layout.NUMBERING, 0, 0.0
        if isinstance(role, Selection):
            kind, window, timeout = (
                layout.LOSSLESS if role.lossless else layout.IN_ORDER,
                role.window,
                role.timeout,
            )
        value = layout.PAIR.pack(
            layout.IN_PYTHON if in_python else kind, window, 0, round(timeout * 1e9)
        )
        self._pairs.put(layout.INDEX.pack(number), value.ljust(layout.PAIR_SIZE, b"\0"))

    def remove_queue(self, qid: int) -> None:
        self._queues.discard(layout.INDEX.pack(qid))

    def count_label(self, key: LabelKey) -> Count:
        return Count(*layout.COUNT.unpack(layout.counted(*self._locate_label(key), 0)))

    def count_fec(self, key: FecKey) -> Count:
        prefix, selector = key
        if selector == ANY:
            counted = layout.counted(*self._locate(prefix), prefix_length(prefix))
        else:
            counted = layout.counted(
                self._rules, layout.rule_key(key), prefix_length(selector.source)
            )
        return Count(*layout.COUNT.unpack(counted))

    def count_queue(self, qid: int) -> Count:
        return Count(
            *layout.COUNT.unpack(self._queues.get(layout.INDEX.pack(qid)) or layout.NO_COUNT)
        )

    def outcomes(self) -> Counter[Outcome]:
        return self._read_outcomes() - self._outcomes_at_start

    def _locate_label(self, key: LabelKey) -> tuple[Map, bytes]:
        if isinstance(key, int):
            return self._labels, layout.INDEX.pack(key)
        interface, mac, label = key
        return self._terminal_labels, layout.LABEL_KEY.pack(label, interface, mac)

    def _locate(self, prefix: Prefix) -> tuple[Map, bytes]:
        key = layout.INDEX.pack(prefix_length(prefix)) + pack_address(prefix_address(prefix))
        return self._prefixes[prefix_family(prefix)], key

    def _read_outcomes(self) -> Counter[Outcome]:
        values = {kind: self._outcomes.get(layout.INDEX.pack(n)) for n, kind in enumerate(Outcome)}
        return Counter({kind: sum(memoryview(v).cast("Q")) for kind, v in values.items() if v})

    def _set(
        self, table: Map, key: bytes, length: int, action: bytes | None, new: bool = False
    ) -> None:
        """What does not fit is left out until there is room, and Python switches meanwhile."""
        was_incomplete = bool(self._left_out)
        self._left_out.pop((table, key), None)
        if action is None:
            table.discard(key)
            if waiting := next((left for left in self._left_out if left[0] is table), None):
                self._put(
                    *waiting, layout.NO_COUNT + self._left_out.pop(waiting)[layout.COUNT.size :]
                )
        else:
            self._put(
                table,
                key,
                (layout.NO_COUNT if new else layout.counted(table, key, length)) + action,
            )
        if was_incomplete != bool(self._left_out):
            self.connect(*self._hairpin)

    def _put_many(self, table: Map, keys: bytes, values: bytes, count: int) -> None:
        with suppress(OSError):  # The map is full, or the kernel has no batches for it.
            if not self._left_out:
                table.put_many(keys, values, count)
                return
        size = len(keys) // count if count else 0
        for number in range(count):
            action = values[
                number * layout.ENTRY_SIZE + layout.COUNT.size : (number + 1) * layout.ENTRY_SIZE
            ]
            self._set(table, keys[number * size : (number + 1) * size], 0, action, new=True)

    def _put(self, table: Map, key: bytes, value: bytes) -> None:
        try:
            table.put(key, value)
        except OSError as error:
            table.discard(key)
            self._left_out[table, key] = value
            self._overflowed(error)

    def _try_pop(self) -> None:
        ends = to_address("192.0.2.1"), to_address("192.0.2.2")
        packet = Datagram(*ends, 253, 64, 0, False, bytes(32)).encode()
        stack = encode_stack([IPV4_EXPLICIT_NULL], 0, 64)
        frame = bytes(12) + ETHERTYPE_MPLS.to_bytes(2) + stack + packet
        loopback = Interface(_LOOPBACK, "lo", True, 0, mac=bytes(6))
        self.set_link(_LOOPBACK, (loopback, Attachment(False), False))
        _, after = self.object.try_out("lsrd_in", frame)
        self.set_link(_LOOPBACK, None)
        if after[12:] != ETHERTYPE_IPV4.to_bytes(2) + packet:
            raise OSError("this kernel does not let an eBPF program pop a label")
