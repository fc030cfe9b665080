from hypothesis import given
from hypothesis import strategies as st

from lsrd.core.agenda import SLICE, Agenda, Backoff, Timer


def run_out(agenda):
    while (deadline := agenda.next_deadline()) is not None:
        agenda.now = deadline
        agenda.advance()


@given(st.lists(st.tuples(st.integers(0, 4), st.none() | st.integers(0, 50))))
def test_a_timer_fires_once_at_its_last_deadline(settings):
    agenda, fired, expected = Agenda(0), [], {}
    timers = [Timer(agenda, lambda n: fired.append((agenda.now, n)), n) for n in range(5)]
    for number, delay in settings:
        if delay is None:
            timers[number].cancel()
            expected.pop(number, None)
        else:
            timers[number].start(delay)
            expected[number] = delay
    run_out(agenda)
    assert sorted(fired) == sorted((delay, number) for number, delay in expected.items())


def test_cancelled_timers_do_not_pile_up():
    agenda = Agenda(0)
    for _ in range(10 * SLICE):
        timer = Timer(agenda, print)
        timer.start(1e6)
        timer.cancel()
    assert len(agenda._heap) <= SLICE + 1


def test_a_timer_interrupts_long_work():
    agenda, done = Agenda(0), []
    agenda.for_each(range(3 * SLICE), done.append)
    agenda.advance()
    Timer(agenda, done.append, "timer").start(0)
    run_out(agenda)
    assert done.index("timer") == SLICE
    assert len(done) == 3 * SLICE + 1


def test_backoff_doubles_to_its_limit_and_resets():
    backoff = Backoff(15, 100)
    assert [backoff.next() for _ in range(5)] == [15, 30, 60, 100, 100]
    backoff.reset()
    assert backoff.next() == 15
