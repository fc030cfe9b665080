import pytest

from lsrd.core.pool import Pool


def test_a_freed_number_is_reused_last():
    pool = Pool(16, 18)
    pool.free(pool.allocate())
    assert [pool.allocate() for _ in range(4)] == [17, 18, 16, None]


def test_only_a_full_pool_announces_room():
    pool, calls = Pool(1, 2), []
    pool.on_available = lambda: calls.append(pool.used)
    assert pool.claim(2)
    assert not pool.claim(2)
    assert pool.allocate() == 1
    pool.free(1)
    pool.free(2)
    assert calls == [1]
    with pytest.raises(ValueError, match="twice"):
        pool.free(2)


def test_a_withheld_number_is_skipped_until_it_is_readmitted():
    pool = Pool(16, 20)
    assert not pool.withhold(18) and not pool.withhold(99)
    assert pool.allocate_many(9) == [16, 17, 19, 20] and pool.full and pool.used == 4
    assert not pool.claim(18) and not pool.claim(99)
    pool.readmit(18)
    pool.readmit(99)
    assert [pool.allocate(), pool.allocate()] == [18, None]


@pytest.mark.parametrize("order", [("free", "readmit"), ("readmit", "free")])
def test_a_number_withheld_in_use_returns_once_both_have_let_go(order):
    pool = Pool(16, 16)
    assert pool.withhold(pool.allocate())
    for step in order:
        assert pool.allocate() is None
        getattr(pool, step)(16)
    assert (pool.used, pool.allocate()) == (0, 16)


def test_a_number_from_beyond_the_range_never_joins_it():
    pool = Pool(100, 100)
    assert pool.claim(16) and not pool.claim(16) and (pool.used, pool.outside) == (1, [16])
    pool.free(16)
    assert [pool.allocate(), pool.allocate()] == [100, None] and not pool.outside
