"""Draw the pictures of the manual: python docs/make_figures.py"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import itk
import numpy as np
from matplotlib.figure import Figure

import itk_regopt
from itk_regopt.api.compare import compare_on_pair
from itk_regopt.report.charts import cost_against_time

DOCS = Path(__file__).resolve().parent
sys.path.append(str(DOCS.parent / "tests"))

from tutorials import follow  # noqa: E402

BLUE, ORANGE = "#1f77b4", "#ff7f0e"


def panels(count, width=3.0, height=3.0):
    figure = Figure((count * width, height), layout="constrained")
    views = figure.subplots(1, count, squeeze=False)[0]
    for view in views:
        view.set_axis_off()
    return figure, views


def grey(array):
    return np.clip((np.asarray(array, float) + 1000) / 1300, 0, 1)


def tutorial_itk():
    names, _ = follow(DOCS / "tutorial-itk.md")
    fixed, moving = names["fixed"], names["moving"]
    shown = {"before": itk.TranslationTransform[itk.D, 2].New()} | names["transforms"]
    figure, views = panels(3)
    for view, (name, transform) in zip(views, shown.items(), strict=True):
        how = {"reference_image": fixed, "use_reference_image": True, "default_pixel_value": -1000}
        moved = itk.resample_image_filter(moving, transform=transform, **how)
        view.imshow(np.dstack([grey(fixed), grey(moved), grey(fixed)]))
        view.set_title(f"{name}: {names['error'](transform):.1f} mm")
    return figure


def outlined(view, image, outlines):
    """A coronal cut through the first outline."""
    y = np.argwhere(outlines[0][0])[:, 1].mean().round().astype(int)
    view.imshow(grey(image)[:, y], cmap="gray", origin="lower", interpolation="bilinear")
    for mask, colour in outlines:
        view.contour(np.asarray(mask)[:, y], [0.5], colors=colour, linewidths=1.3)


def tutorial_elastix():
    follow(DOCS / "tutorial-elastix.md")
    figure, views = panels(2, 3.6, 3.2)
    files = {"as drawn at exhale": "tutorial/tumour.mha", "carried": "carried/result.mha"}
    for view, (title, path) in zip(views, files.items(), strict=True):
        mask = np.asarray(itk_regopt.read_image(path))
        outlined(view, itk_regopt.read_image("tutorial/inhale.mha"), [(mask, ORANGE)])
        view.set_title(title)
    return figure


def tutorial_tumour():
    follow(DOCS / "tutorial-tumour.md")
    series = itk_regopt.read_series("tutorial/ct4d")
    figure, views = panels(len(series), 1.6, 2.1)
    union = np.asarray(itk_regopt.read_image("slicer/union.nrrd"))
    z, _, x = np.argwhere(union).mean(axis=0)
    for frame, view in enumerate(views):
        tumour = itk_regopt.read_labels(f"tumour/labels_{frame:02}.dcm", like=series)["GTV"]
        outlined(view, series[frame], [(union, "#40c0ff"), (tumour, ORANGE)])
        view.set(title=f"{series.times[frame]:.0f}%", xlim=(x - 12, x + 12), ylim=(z - 13, z + 13))
    return figure


def tutorial_contours():
    names, _ = follow(DOCS / "tutorial-contours.md")
    figure, views = panels(2, 3.6, 3.2)
    for view, title, labels in zip(
        views, ("as planned", "carried"), ("contours", "carried"), strict=True
    ):
        outlines = [(names[labels]["GTV"], ORANGE), (names[labels]["Bones"], "#40c0ff")]
        outlined(view, itk_regopt.read_image("tutorial/later"), outlines)
        view.set_title(title)
    return figure


def model():
    """A grid in the common domain, and where T takes it in two frames."""
    scan = itk_regopt.breathing_phantom((128, 128), frames=6, amplitude=40)
    found, grid = itk_regopt.register_sequence(scan.series, cyclic=True), scan.series.grid
    nodes = grid.physical(np.moveaxis(np.mgrid[16:113:8, 16:113:8][::-1], 0, -1))
    figure, views = panels(3, 3.3, 3.3)
    figure.get_layout_engine().set(wspace=0.28)
    titles = {0: "frame i (exhale)", "mean": "common domain", 3: "frame j (inhale)"}
    for view, (time, title) in zip(views, titles.items(), strict=True):
        view.imshow(grey(found.image_at(scan.series, time)), cmap="gray")
        moved = grid.index(found.map_points(nodes.reshape(-1, 2), "mean", time))
        x, y = np.moveaxis(moved.reshape(nodes.shape), -1, 0)
        view.plot(x, y, x.T, y.T, color=ORANGE, linewidth=0.7)
        view.set_title(title)
    for side, frame in ((-0.2, "i"), (1.2, "j")):
        outward = "←" if side < 0 else "→"
        inward = "→" if side < 0 else "←"
        text = f"T(·, {frame})\n{outward}\n\n{inward}\nH(·, {frame})"
        views[1].text(
            side,
            0.5,
            text,
            transform=views[1].transAxes,
            ha="center",
            va="center",
            size=13,
            in_layout=False,
        )
    return figure


def convergence():
    scan = itk_regopt.breathing_phantom((64, 64, 48), frames=2, amplitude=25)
    methods = ["ascg", "asgd", "lbfgs", "cg", "nesterov-constant-1", "gradient-descent"]
    limit = {"MaximumNumberOfSeconds": 1.5}
    trials = compare_on_pair(
        scan.series[0],
        scan.series[1],
        methods,
        "nesterov-bspline",
        overrides={"NumberOfResolutions": 1, "MaximumNumberOfIterations": 300} | limit,
    )
    return cost_against_time({one.optimizer: one.curve for one in trials})


def peers():
    """From the table of performance.md, so that the picture shows the same run."""
    table = (DOCS / "performance.md").read_text("utf-8").partition("| Set | Before |")[2]
    rows = [line.split("|")[1:-1] for line in table.partition("\n\n")[0].splitlines()[2:]]
    rows = [row for row in rows if not row[0].strip().endswith("px")]
    figure = Figure((9.5, 4.8), layout="constrained")
    columns = {"itk-regopt, default": 2, "greedy": 4, "ANTs": 5, "elastix": 6}
    for chart, row in zip(figure.subplots(2, 4).flat, rows, strict=True):
        name, _, unit = row[0].strip().rpartition(", ")
        for (label, column), marker in zip(columns.items(), "o^sD", strict=True):
            score, seconds = map(float, re.findall(r"[\d.]+", row[column]))
            chart.plot(seconds, 1 - score if unit == "Dice" else score, marker, label=label)
        chart.set(xscale="log", xlim=(0.3, 150), ylabel="1 − Dice" if unit == "Dice" else unit)
        chart.set_xticks([1, 10, 100], ["1 s", "10 s", "100 s"])
        chart.set_ylim(0, 1.1 * chart.get_ylim()[1])
        chart.set_title(name.partition(" (")[0], size=9)
        chart.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *chart.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


if __name__ == "__main__":
    tutorials = tutorial_itk, tutorial_elastix, tutorial_tumour, tutorial_contours
    for draw in (*tutorials, model, convergence, peers):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            draw().savefig(DOCS / f"{draw.__name__.replace('_', '-')}.png", dpi=90)
