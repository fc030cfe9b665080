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
