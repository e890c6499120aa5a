"""Running the command line as a user does."""

import ctypes
import json
import os
import subprocess
import sys
import time
from pathlib import Path

COMMAND = [sys.executable, "-m", "gpukcsp"]


def run(*arguments, status=0, command=COMMAND, env=None, **options):
    arguments, env = [*command, *map(str, arguments)], {**os.environ, **(env or {})}
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=400, env=env, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def document(*arguments, **options):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(run(*arguments, "--json", **options).stdout, parse_constant=refuse)


def count_and_fail(count, report):
    for number in range(count):
        report(number)
    raise ValueError(f"no more than {count}")


def sleep_after_reporting(report, first=None):
    report(os.getpid() if first is None else first)
    time.sleep(600)


def hold_the_gil_after_reporting(report):
    """As a SAT solver does."""
    report(os.getpid())
    ctypes.PyDLL(None).sleep(600)


def is_running(process_id):
    try:
        return Path(f"/proc/{process_id}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False
