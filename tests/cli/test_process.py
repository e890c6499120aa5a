"""The command as a real process: start-up, signals, pipes, disks and the environment."""

import gzip
import json
import os
import resource
import signal
import subprocess
import sys

import pytest
from processes import COMMAND, document, run
from samples import SAMPLES

import gpukcsp


@pytest.fixture
def problem_file(tmp_path):
    gpukcsp.write(gpukcsp.generate(40, 3, 3, 500, seed=1)[0], tmp_path / "problem.json")
    return tmp_path / "problem.json"


def test_help_and_version_load_no_heavy_library():
    done = run("--help", command=[sys.executable, "-X", "importtime", "-m", "gpukcsp"])
    assert "solve" in done.stdout and "--install-completion" in done.stdout
    assert not {"torch", "numba", "cvxpy", "numpy"} & {line.split()[-1] for line in done.stderr.splitlines()}
    assert run("--version").stdout == f"gpukcsp {gpukcsp.__version__}\n"


def test_the_shell_can_complete_a_command():
    asking = {"_GPUKCSP_COMPLETE": "complete_bash", "COMP_WORDS": "gpukcsp so", "COMP_CWORD": "1"}
    assert run(env=asking).stdout.split() == ["solve"]


def test_bad_input_names_the_file_the_line_and_the_cause(tmp_path):
    (tmp_path / "bad.cnf").write_text("p cnf 2 2\n1 2 0\n1 x 0\n")
    message = run("solve", tmp_path / "bad.cnf", status=2).stderr
    assert "bad.cnf: line 3" in message and "'x'" in message
    assert "missing.cnf" in run("solve", tmp_path / "missing.cnf", status=2).stderr
    assert "not a number" in run("solve", tmp_path / "bad.cnf", "--samples", "many", status=2).stderr


def test_a_missing_extra_is_named(problem_file):
    without = [sys.executable, "-c", "import sys; sys.modules['matplotlib'] = None; import gpukcsp.cli as c; c.main()"]
    picture = problem_file.with_suffix(".png")
    assert "gpukcsp[plot]" in run("solve", problem_file, "--plot", picture, status=2, command=without).stderr


def test_compressed_standard_input(tmp_path):
    (tmp_path / "input").write_bytes(gzip.compress(SAMPLES["wcnf"].encode()))
    (tmp_path / "answer").write_text("v 111\n")
    with open(tmp_path / "input", "rb") as stdin:
        assert document("check", "-", tmp_path / "answer", stdin=stdin)["objective"] == 4


@pytest.mark.parametrize(("number", "sdp"), [(signal.SIGINT, "scs"), (signal.SIGTERM, "none")])
def test_a_signal_prints_and_writes_the_best_answer(problem_file, number, sdp):
    answer = problem_file.with_name("answer.json")
    arguments = ["solve", problem_file, "--samples", "1e13", "--sdp", sdp, "--json", "-o", answer]
    with subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stderr.readline()  # the first word of progress
        process.send_signal(number)
        printed, complaints = process.communicate(timeout=100)
    result = json.loads(printed)
    assert (process.returncode, result["stopped"]) == (128 + number, "interrupt") and b"Traceback" not in complaints
    assert json.loads(answer.read_text()) == result
    assert gpukcsp.read(problem_file).score(result["assignment"]).objective == result["objective"]


def test_a_second_signal_ends_the_run_at_once():
    from gpukcsp.cli.process import Interrupts

    interrupts = Interrupts()
    interrupts.deferred = True
    interrupts._handle(signal.SIGINT, None)
    with pytest.raises(SystemExit, match="130"):
        interrupts._handle(signal.SIGINT, None)


def test_a_closed_pipe_prints_no_traceback():
    with subprocess.Popen(
        [*COMMAND, "generate", "-m", "1e4"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.close()
        assert process.stderr.read() == b"" and process.wait() == 1


def test_a_full_disk_keeps_the_earlier_file(problem_file):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    before = problem_file.read_bytes()
    assert "cannot write" in run("generate", "-o", problem_file, status=2, preexec_fn=small_disk).stderr
    assert problem_file.read_bytes() == before and os.listdir(problem_file.parent) == [problem_file.name]


def test_the_result_depends_neither_on_the_hash_seed_nor_on_a_cache_folder(problem_file):
    arguments = ("solve", problem_file, "--samples", 2000, "--seed", 5, "--sdp", "none", "--no-polish")
    no_folder = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": "/dev/null/cache"}
    done = run(*arguments, "--json", env={"PYTHONHASHSEED": "1", **no_folder})
    here = gpukcsp.solve(gpukcsp.read(problem_file), samples=2000, seed=5, sdp="none", polish=False)
    assert "compiling" in done.stderr
    assert [json.loads(done.stdout)[key] for key in ("assignment", "schemes")] == [here.assignment, here.schemes]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not keep this limit")
@pytest.mark.parametrize("command", ["solve", "relax"])
@pytest.mark.parametrize("megabytes", [350, 950])
def test_too_little_address_space_for_the_libraries_is_a_message_about_memory(problem_file, command, megabytes):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (megabytes * 10**6,) * 2)

    done = run(command, problem_file, status=2, preexec_fn=limit, env={"OPENBLAS_NUM_THREADS": "2"})
    assert "out of memory" in done.stderr
