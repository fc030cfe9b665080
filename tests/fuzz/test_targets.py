"""The fuzzer's targets, on seeded mutations of their seeds."""

import hashlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsrd.daemon import state
from tests.fuzz.seeds import SAVED_STATES
from tests.fuzz.targets import TARGETS

EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.sampled_from([0, 1, 1, 1, 2, 4]),
        st.sampled_from([b"", b"\0", b"\xff", b"-", b"9" * 30, b"\x7f\xc0\0\0"])
        | st.binary(max_size=2),
    ),
    max_size=3,
)


@pytest.mark.parametrize("name", TARGETS)
@given(st.data(), EDITS)
def test_no_mutation_escapes_as_an_exception(name, data, edits):
    function, examples = TARGETS[name]
    mutant = bytearray(data.draw(st.sampled_from(examples)))
    for where, length, octets in edits:
        start = int(where * len(mutant))
        mutant[start : start + length] = octets
    assert function(bytes(mutant)) is None


@pytest.mark.parametrize(
    "change",
    [
        (b"[17]", b"[1048576]"),
        (b"[17]", b"[]"),
        (b": 46", b": 99"),
        (b'"lsr_id": ', b'"lsr_id": 9'),
    ],
)
def test_a_state_file_with_a_right_digest_and_impossible_values_is_refused(change):
    def signed(body):
        return b"lsrd-ldp-state 1 %b\n%b" % (hashlib.sha256(body).hexdigest().encode(), body)

    assert state.decode(signed(SAVED_STATES[0])).labels == [17]
    with pytest.raises(ValueError, match="never writes"):
        state.decode(signed(SAVED_STATES[0].replace(*change)))
