"""Pictures, drawn without pyplot so that no global state changes and no window opens."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from gpukcsp.errors import import_extra, one_of
from gpukcsp.runtime.files import PathLike, atomic_write, path_name, require_writable

_KINDS = ("png", "svg", "pdf", "jpg", "jpeg")


def _kind(path: PathLike) -> str:
    return one_of("picture format", os.path.splitext(path_name(path))[1][1:].lower() or "png", _KINDS)


def require_plottable(path: PathLike) -> None:
    _kind(path)
    require_writable(path)
    import_extra("matplotlib.figure", "plot")


@contextlib.contextmanager
def figure_at(path: PathLike, width: float, height: float) -> Iterator[Any]:
    figure = import_extra("matplotlib.figure", "plot").Figure(figsize=(width, height), layout="constrained")
    yield figure
    with atomic_write(path) as stream:
        figure.savefig(stream, format=_kind(path), dpi=110)


def plot_history(
    history: Sequence[Mapping[str, Any]], seconds: Mapping[str, float], sense: str, path: PathLike
) -> None:
    with figure_at(path, 8, 4.5) as figure:
        axes, begin = figure.subplots(), 0.0
        for shade, stage in enumerate(("read", "relax", "round", "polish")):
            axes.axvspan(begin, begin + seconds[stage], color="0.93" if shade % 2 else "white", lw=0)
            if seconds[stage] > 0.04 * seconds["total"]:
                axes.text(
                    begin + seconds[stage] / 2,
                    1.01,
                    stage,
                    ha="center",
                    va="bottom",
                    transform=axes.get_xaxis_transform(),
                )
            begin += seconds[stage]
        for label, key, style, kept in (
            ("proven bound", "bound", "C3-", history),
            ("best, with hard violations", "best", "C7:", [it for it in history if it["hard_violations"]]),
            ("best", "best", "C0.-", [it for it in history if it["hard_violations"] == 0]),
        ):
            if kept:
                times, heights = [it["seconds"] for it in kept], [float(it[key]) for it in kept]
                end = seconds["total"] if kept[-1] is history[-1] else times[-1]
                axes.step([*times, end], [*heights, heights[-1]], style, where="post", label=label)
        axes.set(xlabel="seconds", ylabel="gain (higher is better)" if sense == "max" else "cost (lower is better)")
        axes.set_xlim(0, max(seconds["total"], 1e-3))
        axes.legend()
