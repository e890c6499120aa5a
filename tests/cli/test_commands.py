"""What each command prints, writes and exits with. These run in this process; test_process.py starts real ones."""

import json

import pytest
from oracle import cut_problem
from samples import SAMPLES
from typer.testing import CliRunner

import gpukcsp
from gpukcsp import InputError
from gpukcsp.cli.commands import app


@pytest.fixture(autouse=True)
def in_a_folder_of_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for suffix, text in SAMPLES.items():
        (tmp_path / f"sample.{suffix}").write_text(text, "utf-8")


def output(command, status=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stdout


def document(command, status=0):
    return json.loads(output(command + " --json", status))


@pytest.mark.parametrize("suffix", SAMPLES)
def test_check_agrees_with_every_form_of_our_answer(suffix, tmp_path):
    file = f"sample.{suffix}" + " --colors 2" * (suffix == "col")
    solved = document(f"solve {file} --samples 1e3 --seed 1 -o answer.json")
    assert solved["status"] == "optimal" and json.loads((tmp_path / "answer.json").read_text()) == solved
    lines = output(f"solve {file} --competition -o answer.sol", 30 if suffix.endswith("cnf") else 0)
    (tmp_path / "answer.log").write_text(lines)
    for answer in ("answer.json", "answer.sol", "answer.log"):
        checked = document(f"check {file} {answer}")
        assert (checked["objective"], checked["hard_violations"]) == (solved["objective"], 0)


def test_generate_relax_solve_and_estimate_work_together(tmp_path):
    made = document("generate -n 12 -d 3 -k 3 -m 60 --planted 0.3 --seed 1 -o p.json --solution hidden.sol")
    assert document("check p.json hidden.sol")["objective"] == made["planted_objective"] >= 18
    relaxed = document("relax p.json -o r.npz")
    solved = document("solve p.json --relaxation r.npz --samples 1e3 --no-polish --initial hidden.sol --plot s.svg")
    assert made["planted_objective"] <= solved["objective"] <= relaxed["bound"] == solved["relaxation"]["bound"]
    assert {"best_rounded", "samples", "seed", "device", "backend", "workers", "schemes", "seconds"} <= solved.keys()
    estimate = "estimate p.json --relaxation r.npz --seed 1"
    assert "least likely" in output(f"{estimate} --samples 300 -o first.json --plot e.png")
    merged = document(f"{estimate} --samples 700 --start 300 --merge first.json -o all.csv")
    assert merged["rows"] == document(f"{estimate} --samples 1000")["rows"]
    assert len((tmp_path / "all.csv").read_text().splitlines()) == 61
    assert (tmp_path / "s.svg").stat().st_size and (tmp_path / "e.png").stat().st_size
    with pytest.raises(InputError, match=r"r\.npz: .*another problem"):
        output("solve sample.json --relaxation r.npz")


def test_info_describes_the_problem():
    described = document("info sample.wcnf")
    assert [described[key] for key in ("variables", "constraints", "hard_constraints")] == [3, 4, 1]
    assert described["arities"] == {"1": 2, "2": 2} and "cpu" in described["devices"]
    assert "GB" in output("info sample.wcnf")


def test_hard_violations_are_named_and_give_status_3(tmp_path):
    (tmp_path / "bad.wcnf").write_text("h 1 0\nh -1 0\n2 2 0\n")
    solved = document("solve bad.wcnf", status=3)
    assert (solved["status"], solved["hard_violations"], len(solved["violated"])) == ("infeasible", 1, 1)
    assert output("solve bad.wcnf --competition", status=20) == "s UNSATISFIABLE\n"


def test_the_terminal_shows_a_conflict_in_place_of_a_cost_and_a_bound(tmp_path):
    (tmp_path / "bad.wcnf").write_text("h 1 2 0\nh 3 0\nh -1 0\n2 2 0\nh -2 0\n")
    printed = output("solve bad.wcnf", status=3)
    assert "3 hard constraints cannot all hold (minimal)" in printed
    assert "cost" not in printed and "proven bound" not in printed
    listed = printed.split("\nconflict\n")[1].split("\n\n")[0].split()[2:]
    assert listed == document("solve bad.wcnf", status=3)["conflict"] == ["c0", "c2", "c4"]


def test_names_are_printed_as_plain_text():
    builder = gpukcsp.ProblemBuilder()
    builder.add_variable("[bold]x[/oops]", ["\x1b[2J:smile:"])
    builder.add_clause({"[bold]x[/oops]": "\x1b[2J:smile:"}, name="[red]c")
    gpukcsp.write(builder.build(), "names.json")
    printed = output("solve names.json --top 2") + output("estimate names.json --samples 10")
    assert all(name in printed for name in ("[bold]x[/oops]", ":smile:", "[red]c")) and "\x1b[2J" not in printed


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("-o nowhere/a.json", "cannot write"),
        ("--plot nowhere/a.png", "cannot write"),
        ("-o .", "folder"),
        ("-o a.txt", "must end in"),
        ("-o sample.json", "overwritten"),
    ],
)
def test_a_bad_output_path_is_found_before_the_work(option, cause, monkeypatch):
    monkeypatch.setattr(gpukcsp, "read", lambda *_, **__: pytest.fail("the work began"), raising=False)
    with pytest.raises(InputError, match=cause):
        output(f"solve sample.json {option}")


@pytest.mark.parametrize("gap", ["0.5", "50%"])
def test_a_gap_is_a_fraction_or_a_percentage(gap, tmp_path):
    edges = [(u, (u * u + step) % 101) for u in range(101) for step in range(1, 9) if (u * u + step) % 101 != u]
    gpukcsp.write(cut_problem(101, edges), tmp_path / "cut.json")
    result = document(f"solve cut.json --gap {gap} --seed 1 --time-limit 300")
    assert result["stopped"] == "gap" and 0 < result["gap"] <= 0.5


def test_estimate_takes_rows_and_events(tmp_path):
    builder = gpukcsp.ProblemBuilder()
    builder.add_variable("a", ["x", "y"])
    builder.add_variable("b", 3)
    for name in ("first", "p,q", "7", "last"):
        builder.add_clause({"a": "x"}, name=name)
    gpukcsp.write(builder.build(), "p.json")
    (tmp_path / "events.json").write_text('{"both": {"a": "y", "b": 0}}')
    command = "estimate p.json --scheme random --sdp none --samples 9 --rows last,7,0 --rows p,q --events events.json"
    rows = document(command)["rows"]
    assert [(row["name"], row["constraint"]) for row in rows] == list(
        {"last": 3, "7": 2, "first": 0, "p,q": 1, "both": -1}.items()
    )
    assert rows[-1]["exact"] == pytest.approx(1 / 6) and "both" in output(command)
    (tmp_path / "events.json").write_text('{"fine": {"b": 0},\n"faulty": {"a": "z"}}')
    with pytest.raises(InputError, match="events.json: line 2: in the events, the value 'z' is outside"):
        output(command)


def test_fixed_and_initial_files_may_name_a_few_variables(tmp_path):
    (tmp_path / "held.json").write_text('{"x": 1}')
    (tmp_path / "start.json").write_text('{"café": "blue"}', "utf-8")
    solved = document("solve sample.json --fixed held.json --initial start.json")
    assert (solved["assignment"], solved["status"], solved["objective"]) == ({"x": 1, "café": "red"}, "optimal", 1.5)
