"""Work in child processes, and what they do on Windows, as far as stand-ins for its calls can show."""

import os
import subprocess
import sys
from functools import partial
from unittest import mock

import pytest
from processes import count_and_fail, sleep_after_reporting

from gpukcsp.runtime import children
from gpukcsp.runtime.budget import Budget, OutOfTime


def test_a_child_gets_a_process_group_of_its_own(monkeypatch):
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    with mock.patch("subprocess.Popen") as start, children.child_running("anything", None, None):
        assert start.call_args.kwargs["creationflags"] == 0x200


def test_a_child_watches_its_parent_without_a_blocking_read(monkeypatch):
    winapi = mock.Mock(PeekNamedPipe=mock.Mock(side_effect=[(0, 0), BrokenPipeError]))
    with (
        mock.patch.dict(sys.modules, _winapi=winapi, msvcrt=mock.Mock()),
        mock.patch.object(sys, "platform", "win32"),
        mock.patch.object(os, "read") as read,
    ):
        children._wait_for_closed_input()
    assert winapi.PeekNamedPipe.call_count == 2 and not read.called


def test_reports_arrive_in_order_and_a_failure_brings_its_last_words():
    reports = children.reports_of_child(partial(count_and_fail, 3), Budget())
    assert [next(reports) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(children.ChildFailed, match="ValueError: no more than 3"):
        next(reports)


def test_a_child_that_cannot_be_interrupted_is_killed_when_the_budget_ends():
    budget = Budget()
    reports = children.reports_of_child(sleep_after_reporting, budget)
    child = next(reports)
    budget.stop.set()
    with pytest.raises(OutOfTime):
        next(reports)
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)
