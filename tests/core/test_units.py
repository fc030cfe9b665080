import pytest

from lsrd.core.units import format_rate, parse_duration, parse_rate


@pytest.mark.parametrize(
    "text", ["10M", "10 Mbps", "10Mbit/s", "10MBIT/S", "10mb/s", " 10000 kbit/s", "0.01Gbit/s"]
)
def test_spellings_of_a_rate(text):
    assert parse_rate(text) == 10_000_000


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("10MB/s", "may mean bytes"),
        (2000, "needs a unit"),
        ("2Mbti/s", 'did you mean "Mbit/s"'),
        ("-1M", "not a rate"),
        ("1,5M", "not a rate"),
        (True, "not a rate"),
        ("0.5bit/s", "whole number"),
        ("99999G", "at most"),
    ],
)
def test_a_bad_rate_names_its_cause(value, cause):
    with pytest.raises(ValueError, match=cause):
        parse_rate(value)


def test_durations():
    assert [parse_duration(v) for v in ("500ms", "30 S", "2min", 7, 0.5)] == [0.5, 30, 120, 7, 0.5]
    with pytest.raises(ValueError, match='"ms" or "min"'):
        parse_duration("5m")


def test_a_printed_rate_reads_back():
    for rate in (0, 999, 64_000, 1_500_000, 10**9):
        assert parse_rate(format_rate(rate)) == rate
