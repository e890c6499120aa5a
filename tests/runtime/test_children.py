"""What child processes do on Windows, as far as stand-ins for its calls can show."""

import os
import subprocess
import sys
from unittest import mock

from gpukcsp.runtime import children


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
