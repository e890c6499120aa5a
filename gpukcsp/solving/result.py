"""What a solve returns."""

import itertools
import json
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Literal

from gpukcsp.conflicts.suspects import named
from gpukcsp.formats.solutions import competition_text, sol_text
from gpukcsp.problem.labels import Label, json_keys, json_value
from gpukcsp.problem.model import Problem, Score
from gpukcsp.problem.numbers import Number
from gpukcsp.runtime import html
from gpukcsp.runtime.arrays import Int32s, Int64s
from gpukcsp.runtime.files import FORMAT_VERSION, Json, PathLike, path_name, write_text
from gpukcsp.solving.plot import plot_history

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Stopped = Literal["optimal", "target", "gap", "samples", "time", "exhausted", "interrupt", "memory", "device"]
BoundBy = Literal["trivial", "presolve", "sdp", "shifting", "buckets", "sat", "highs", "search"]


class Record(dict[str, Json]):
    """A JSON object whose keys can also be read as attributes."""

    def __getattr__(self, key: str) -> Json:
        if key not in self:
            raise AttributeError(key)
        return self[key]


@dataclass(frozen=True)
class Result:
    """The best assignment found. The attributes are the fields of `gpukcsp solve --json`.

    status: "optimal" and "infeasible" are proved; "unknown" means that hard violations remain.
    format, sense: how the problem was read, and whether the objective is maximised or minimised.
    bound: no assignment that keeps the hard constraints has a better objective.
    gap: |bound − objective| / |objective|; None while hard constraints are violated, or if only the objective is 0.
    bound_by: what proved the bound: "trivial", "presolve", "sdp", "shifting", "buckets", "sat", "highs" or "search".
    found_by: the method that found the assignment, such as "rounding" or an engine; "initial" if it is the given one.
    methods: for each method that ran, its `seconds`, and how often it improved the `answer` and the `bound`.
    best_rounded, best_rounded_violations, best_sample: the score and the index of the best rounding, before polish.
    guaranteed_ratio: the share of the reduced optimum that one sample of the scheme reaches in expectation.
    top: the best distinct assignments, this one first. violated: the hard constraints that it breaks.
    top_is_exact: proved: no assignment outside `top` keeps the hard constraints and is better than one in it.
    conflict_is_minimal: proved: the others could hold without any one name in `conflict`. None if that is None.
    history: the best objective and the bound, each time that either changed.
    """

    status: Literal["optimal", "feasible", "infeasible", "unknown"]
    stopped: Stopped
    format: str
    sense: str
    objective: Number
    bound: Number
    gap: float | None
    bound_by: BoundBy
    found_by: str
    hard_violations: int
    top_is_exact: bool
    conflict_is_minimal: bool | None
    best_rounded: Number | None
    best_rounded_violations: int | None
    best_sample: int | None
    samples: int
    sampling: Literal["independent", "paired"]
    seed: int
    device: str
    backend: str
    precision: str
    workers: int
    relaxation: Record
    schemes: dict[str, Record]
    guaranteed_ratio: float | None
    seconds: Record = field(compare=False)
    methods: dict[str, Record] = field(repr=False, compare=False)
    history: list[Record] = field(repr=False, compare=False)
    warnings: tuple[str, ...]
    _problem: Problem = field(repr=False, compare=False)
    _conflict: Int64s | None = field(repr=False, compare=False)
    _ranked: list[tuple[Score, Int32s]] = field(repr=False, compare=False)

    @property
    def _values(self) -> Int32s:
        """The best assignment, as value indices."""
        return self._ranked[0][1]

    @cached_property
    def assignment(self) -> dict[Label, Label]:
        """Each variable's value, by the names and values that the problem was given."""
        return self._problem.named(self._values)

    @cached_property
    def violated(self) -> list[dict[str, Json]]:
        """The hard constraints that it breaks. There can be millions, so they are listed only when asked for."""
        return self._first_violated(None)

    @cached_property
    def conflict(self) -> list[Label] | None:
        """If the status is "infeasible", the names of hard constraints that cannot all hold. Otherwise None."""
        return None if self._conflict is None else named(self._problem.with_hidden, self._conflict)[0]

    def _first_violated(self, count: int | None) -> list[dict[str, Json]]:
        return self._problem.hard_violated(self._values, count) if self.hard_violations else []

    @cached_property
    def top(self) -> list[Record]:
        """`objective`, `hard_violations` and `assignment` for each of the best distinct assignments."""
        return self._leading(len(self._ranked))

    def _leading(self, count: int) -> list[Record]:
        return [
            Record(objective=objective, hard_violations=violations, assignment=self._problem.named(values))
            for (objective, violations), values in self._ranked[:count]
        ]

    def _repr_html_(self) -> str:
        if self.conflict is not None:
            names = [(name,) for name in self.conflict[: html.LISTED]]
            verdict = {"status": self.status, "conflict is minimal": self.conflict_is_minimal}
            return html.view("Result", verdict, ("these cannot all hold",), names, len(self.conflict))
        keys = ("status", "sense", "objective", "bound", "gap", "hard_violations")
        facts = {key.replace("_", " "): getattr(self, key) for key in keys} | {"seconds": round(self.seconds.total, 2)}
        rows = list(itertools.islice(self.assignment.items(), html.LISTED))
        return html.view("Result", facts, ("variable", "value"), rows, len(self.assignment))

    def to_json(self) -> str:
        """One strict JSON document."""
        labels, keys = self._problem.labels, json_keys(self._problem.names)

        def plain(values: Int32s) -> dict[str, Json]:
            shown = map(json_value, labels.values(values)) if labels.domains else values.tolist()
            return dict(zip(keys, shown, strict=True))

        document: dict[str, Json] = {"format_version": FORMAT_VERSION}
        document |= {it.name: getattr(self, it.name) for it in fields(self) if not it.name.startswith("_")}
        document["violated"] = [{**row, "name": json_value(row["name"])} for row in self.violated]
        document["conflict"] = json_value(self.conflict)
        document["assignment"] = first = plain(self._values)
        document["top"] = [
            {"objective": objective, "hard_violations": violations, "assignment": plain(values) if place else first}
            for place, ((objective, violations), values) in enumerate(self._ranked)
        ]
        return json.dumps(document, allow_nan=False)

    def competition(self) -> tuple[str, int | None]:
        """The solution lines usual for the input's format, and that format's exit code if it has its own."""
        return competition_text(self._problem, self._values, self.objective, self.status, self.bound)

    def save(self, path: PathLike) -> None:
        """Write the JSON document or, to a name that ends in .sol, just the assignment. The write is atomic."""
        as_sol = path_name(path).lower().endswith(".sol")
        write_text(path, sol_text(self._problem, self._values) if as_sol else self.to_json() + "\n")

    def plot(self, path: PathLike | None = None) -> "Figure":
        """A Matplotlib figure of the best objective and the bound over time, saved to `path` if that is given.

        It needs the `plot` extra.
        """
        return plot_history(self.history, self.seconds, self.sense, path)
