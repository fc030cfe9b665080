"""The fuzzer's targets, on seeded mutations of their seeds."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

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
