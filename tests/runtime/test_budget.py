import threading

import pytest

from gpukcsp.runtime.budget import Budget, Effort, OutOfTime


def test_a_stage_that_is_stuck_is_left_behind():
    release = threading.Event()
    with pytest.raises(OutOfTime):
        Budget(deadline=0, grace=0).guard(release.wait)
    release.set()


def test_an_error_in_the_poll_stops_the_stage():
    budget = Budget()
    with pytest.raises(ZeroDivisionError):
        budget.guard(budget.stop.wait, lambda: 1 / 0)
    assert budget.expired()


def test_with_no_deadline_only_modelled_work_uses_an_effort_up():
    effort = Effort(Budget(), 2.0)
    effort.spend(0.5)
    assert (effort.left(), effort.used()) == (1.5, 0.25)
    effort.budget.stop.set()
    assert effort.left() == 0
