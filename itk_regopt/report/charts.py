"""Plots of costs and errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from itk_regopt.motion.parameters import MotionParameters
from itk_regopt.plan.progress import Progress
from itk_regopt.report.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLUE, _GREY = "#1f6fb2", "#98a2ad"


def _charts(count: int, height: float) -> tuple[Figure, list[Any]]:
    columns = count if count <= 4 else 3
    rows = -(-count // columns)
    total = rows * height + 0.3
    figure = new_figure(total, facecolor="white")
    figure.subplots_adjust(0.1, 0.55 / total, 0.985, 1 - 0.3 / total, wspace=0.33, hspace=0.42)
    charts = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for chart in charts:
        chart.spines[["top", "right"]].set_visible(False)
        chart.spines[["left", "bottom"]].set_color(_GREY)
        chart.grid(color="#e8ecf0")
        chart.set_axisbelow(True)
        chart.tick_params(labelsize=8, color=_GREY)
    return figure, charts


def levels_of(history: Sequence[Progress]) -> dict[str, list[Progress]]:
    """The iterations of each level, by its title."""
    return {
        f"Stage {stage + 1} ({name}), level {level + 1}": list(steps)
        for (stage, name, level), steps in groupby(history, lambda now: now[:3])
    }


def convergence(history: Sequence[Progress]) -> Figure:
    """The cost at each iteration, with one chart for each level."""
    levels = levels_of(history)
    figure, charts = _charts(len(levels), 2.1)
    for chart, (title, steps) in zip(charts, levels.items(), strict=True):
        costs = [now.value for now in steps]
        dot = "o" if len(steps) == 1 else ""
        chart.plot([now.iteration + 1 for now in steps], costs, color=_BLUE, lw=1.2, marker=dot)
        chart.set_title(title, size=9, y=1, parse_math=False)
        chart.locator_params("x", integer=True, nbins=4, min_n_ticks=1)
        chart.locator_params("y", nbins=4)
        chart.ticklabel_format(axis="y", useOffset=False)
    figure.supxlabel("Iteration", size=9)
    figure.supylabel("Cost", size=9, x=0.005)
    return figure


def landmark_errors(errors: np.ndarray) -> Figure:
    """The share of landmarks within each distance, from (2, N) errors before and after."""
    figure, (chart,) = _charts(1, 2.8)
    shares = np.linspace(0, 100, errors.shape[1] + 1)
    for row, label, colour in zip(errors, ("Before", "After"), (_GREY, _BLUE), strict=True):
        chart.step([0, *np.sort(row)], shares, where="post", color=colour, lw=2, label=label)
    chart.set_xlabel("Landmark error (mm)", size=9)
    chart.set_ylabel("Landmarks within it (%)", size=9)
    chart.set_xlim(left=0)
    chart.legend(frameon=False, fontsize=9, loc="lower right")
    return figure


def motion_parameters(found: MotionParameters) -> Figure:
    """The shifts, the turns and the framewise displacement over the frames."""
    figure, charts = _charts(3, 2.6)
    for name, values in found.columns().items():
        kind, _, axis = name.partition("_")
        chart = charts[("trans", "rot", "framewise").index(kind)]
        colour = f"C{'xyz'.index(axis)}" if len(axis) == 1 else _BLUE
        chart.plot(np.degrees(values) if kind == "rot" else values, c=colour, lw=1.2, label=axis)
    titles = "Translation (mm)", "Rotation (degrees)", "Framewise displacement (mm)"
    for chart, title in zip(charts, titles, strict=True):
        chart.set_title(title, size=9, y=1)
        chart.locator_params("x", integer=True, nbins=5)
    charts[0].legend(framealpha=0.8, fontsize=8, ncols=3, handlelength=1, columnspacing=1)
    figure.supxlabel("Frame", size=9)
    return figure


def cost_against_time(curves: Mapping[str, np.ndarray]) -> Figure:
    """One line for each optimizer, from its (N, 2) seconds and costs. A dot marks its end."""
    figure, (chart,) = _charts(1, 5.0)
    for number, (name, curve) in enumerate(curves.items()):
        style = {"color": f"C{number % 10}", "ls": "--" if number >= 10 else "-"}
        chart.plot(*curve.T, label=name, marker="o", markevery=[-1], **style)
    ends = [curve[-1, 0] for curve in curves.values()]
    if max(ends) > 20 * min(ends):
        chart.set_xscale("symlog", linthresh=min(ends))
    if all((curve[:, 1] > 0).all() for curve in curves.values()):
        chart.set_yscale("log")
    chart.set_xlim(left=0)
    chart.set_xlabel("Time (s)")
    chart.set_ylabel("Cost on one fixed sample of the finest level")
    chart.legend(frameon=False)
    return figure
