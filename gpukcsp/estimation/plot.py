"""The picture of an estimate."""

from typing import Any

import numpy as np

from gpukcsp.estimation.table import Estimate
from gpukcsp.runtime.files import PathLike
from gpukcsp.runtime.plotting import figure_at

_MOST_POINTS = 3000
_MOST_BARS = 50


def plot_estimate(table: Estimate, path: PathLike) -> None:
    with figure_at(path, 11, 4.6) as figure:
        left, right = figure.subplots(1, 2, width_ratios=(3, 2))
        _probabilities(left, table)
        _scores(right, table)
        figure.suptitle(f"scheme {table.scheme}, {table.samples:,} samples")


def _probabilities(axes: Any, table: Estimate) -> None:
    """Heights are base-10 logarithms on a linear axis, since the probabilities themselves may underflow."""
    has_values = not np.isnan(table.sdp_value).all()
    shown = np.argsort(table.log10_high, kind="stable")
    shown = shown[np.unique(np.linspace(0, len(shown) - 1, min(len(shown), _MOST_POINTS)).astype(int))]
    x = (table.sdp_value if has_values else np.arange(len(table)))[shown]
    height, low, high, method = (
        it[shown] for it in (table.log10_probability, table.log10_low, table.log10_high, table.method)
    )
    for name, label, colour in (
        ("count", "counted", "C0"),
        ("splitting", "subset simulation", "C2"),
        ("exact", "closed form", "C4"),
    ):
        own = ((method == name) | ((name == "count") & (method == "unresolved"))) & np.isfinite(height)
        if own.any():
            axes.vlines(x[own], low[own], high[own], color=colour, lw=0.8, alpha=0.5)
            axes.plot(x[own], height[own], ".", color=colour, ms=4, label=f"{label}, {table.confidence:.0%} interval")
    unseen = ~np.isfinite(height) & np.isfinite(high)
    if unseen.any():
        axes.plot(x[unseen], high[unseen], "v", color="C1", ms=4, label="no hits: upper limit")
    for logs, label, style in (
        (table.log10_random, "random assignment", "k_"),
        (table.log10_guarantee, "guarantee", "C3x"),
    ):
        finite = np.isfinite(logs[shown])
        if finite.any():
            axes.plot(x[finite], logs[shown][finite], style, ms=5, alpha=0.7, label=label)
    bottom, top = axes.get_ylim()
    axes.set_ylim(
        np.floor(bottom) if top - bottom < 2 else bottom, min(np.ceil(top), 0.05) if top - bottom < 2 else top
    )
    axes.yaxis.get_major_locator().set_params(integer=True)
    axes.yaxis.set_major_formatter(lambda power, _: f"$10^{{{power:g}}}$")
    if has_values and (x > 0).all() and len(x) and x.max() > 100 * x.min():
        axes.set_xscale("log")
    axes.set(xlabel=r"$\|z_C\|^2$" if has_values else "row (this relaxation has no $z_C$)", ylabel="probability")
    axes.set_title(f"{len(shown):,} of {len(table):,} {table.by}s" if len(shown) < len(table) else f"each {table.by}")
    axes.grid(alpha=0.25)
    if len(shown):
        axes.legend(fontsize="small")


def _scores(axes: Any, table: Estimate) -> None:
    scores, width = table.scores, table.score_width
    step = width * np.ceil((np.ptp(scores) / width + 1) / _MOST_BARS)  # whole bins, or the bars would alias
    edges = scores[0] - width / 2 + step * np.arange(np.ptp(scores) // step + 2)
    axes.hist(scores, edges if edges[0] < edges[1] else 1, weights=table.score_counts, log=True, color="C0")
    axes.axvline(table.expected_objective, color="k", lw=1, label=f"mean {table.expected_objective:.6g}")
    axes.set(xlabel="objective", ylabel="samples", title="scores of the samples")
    axes.legend(fontsize="small")
