"""Work in child processes, and what they do on Windows, as far as stand-ins for its calls can show."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
from processes import count_and_fail, is_running, run, sleep_after_reporting

import gpukcsp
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


def first_report():
    return next(children.reports_of_child(partial(count_and_fail, 1), Budget()))


def test_entries_of_the_import_path_that_are_not_text_are_skipped(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, Path("."), None, b"bytes"])
    assert first_report() == 0


def test_a_child_imports_the_same_copy_of_a_package_that_is_not_installed(tmp_path):
    shutil.copytree(Path(gpukcsp.__file__).parent, tmp_path / "gpukcsp", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "gpukcsp/only_here.py").write_text("def tell(report):\n    report(__file__)\n")
    program = (
        "import os; from gpukcsp.runtime.children import *; os.chdir('/');"
        "print(*reports_of_child(ChildWork('gpukcsp.only_here', 'tell', ()), Budget()))"
    )
    assert run(program, command=[sys.executable, "-c"], cwd=tmp_path).stdout == f"{tmp_path}/gpukcsp/only_here.py\n"


def test_what_a_start_up_hook_prints_is_not_taken_for_a_report(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("print('Licensed to ACME\\nno line end', end='', flush=True)")
    monkeypatch.syspath_prepend(tmp_path)
    assert first_report() == 0


def stand_in(path, commands):
    path.write_text(f"#!/bin/sh\n{commands}\n")
    path.chmod(0o755)
    return str(path)


@pytest.mark.parametrize(("name", "frozen"), [("uwsgi", False), ("python-app", True)])
def test_a_program_that_embeds_python_is_not_started_again(name, frozen, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", stand_in(tmp_path / name, f"touch {tmp_path}/started"))
    monkeypatch.setattr(sys, "frozen", frozen, raising=False)
    with pytest.raises(children.ChildFailed, match="sys.executable is no Python"):
        first_report()
    assert not (tmp_path / "started").exists()


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        ("echo Invalid option", "ended without an answer"),
        ("echo no such module >&2", "no such module"),
        ("kill -9 $$", "signal 9; it may have run out of memory"),
        ("exec sleep 600", "did not start within"),
    ],
)
def test_a_broken_interpreter_is_reported_for_what_it_is(commands, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", stand_in(tmp_path / "python", commands))
    monkeypatch.setattr(children, "_GREETING_PATIENCE_SECONDS", 0.2 if "sleep" in commands else 60)
    with pytest.raises(children.ChildFailed, match=cause):
        first_report()


@pytest.mark.parametrize(
    ("owner", "name", "setting"),
    [
        (sys, "executable", None),
        (sys, "executable", ""),
        (sys, "executable", "/nowhere/python"),
        (sys, "path", [*sys.path, "a\0b"]),
        (tempfile, "tempdir", "/nowhere"),
    ],
)
def test_every_failure_to_start_is_a_child_failure(owner, name, setting):
    with mock.patch.object(owner, name, setting), pytest.raises(children.ChildFailed, match="no child process"):
        first_report()


def test_a_child_outlasts_the_thread_that_first_asked_for_it():
    reports = children.reports_of_child(partial(count_and_fail, 3), Budget())
    first_user = threading.Thread(target=next, args=(reports,))
    first_user.start()
    first_user.join()
    assert [next(reports), next(reports)] == [1, 2]


PARENT = """
import sys, processes
from gpukcsp.runtime.children import Budget, reports_of_child
reports = reports_of_child(getattr(processes, sys.argv[1]), Budget(), wanted=lambda: not print(child, flush=True))
child = ""
child = next(reports)
next(reports)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize(
    ("work", "hook"),
    [
        ("hold_the_gil_after_reporting", ""),
        ("sleep_after_reporting", "import ctypes; ctypes.CDLL = lambda name: None"),
    ],
    ids=["by the kernel", "by its own thread"],
)
def test_a_busy_child_ends_when_its_parent_is_killed(work, hook, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(hook)
    environment = {**os.environ, "PYTHONPATH": f"{tmp_path}:{Path(__file__).parents[1]}"}
    with subprocess.Popen([sys.executable, "-c", PARENT, work], stdout=subprocess.PIPE, env=environment) as parent:
        waits = (int(line) for line in parent.stdout if line.strip())
        child = [next(waits) for _ in range(5)][-1]
        parent.kill()
    patience = time.monotonic() + 60
    while is_running(child) and time.monotonic() < patience:
        time.sleep(0.02)
    if is_running(child):
        os.kill(child, signal.SIGKILL)
        pytest.fail("the child outlived its parent")
