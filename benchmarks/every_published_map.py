"""Every published map that suits POPI, the lung pair or RIRE, on the engine and in stock elastix.

python benchmarks/every_published_map.py [stock] [compare]

B-splines get the POPI pair, linear maps on mutual information RIRE's T1 and PD, and other linear
maps the masked lung pair. Stock's errors are kept in out/, as they take an hour on one core. A map
whose error exceeds 1.10 times stock's runs again with other seeds on our side.
"""

import json
import multiprocessing
import warnings
from functools import cache
from pathlib import Path

import itk
import numpy as np
from common import OUT, path, row, run_sections, table
from peers import elastix, elastix_points, read
from published_maps import CASES

import itk_regopt
from itk_regopt.settings.planning import routes_without_images
from itk_regopt.settings.reader import Settings
from itk_regopt.settings.translate import is_for_series

KEPT, MOST_SECONDS = OUT / "stock_errors.json", 100
NEED_MORE = {"CorrespondingPointsEuclideanDistanceMetric", "DisplacementMagnitudePenalty"}


def suited():
    """Each map's name, its case and its keys. Of equal maps, only the first."""
    folder, seen = Path(path("elastix-maps")), []
    for file in sorted(p for p in folder.rglob("*") if p.is_file()):
        try:
            keys = itk_regopt.parameter_map(file)
            (route,) = routes_without_images(file, {}, 3)
        except itk_regopt.InputError:
            continue
        keys = {k: v for k, v in keys.items() if not k.startswith(("Write", "Show"))}
        other = keys.get("FixedImageDimension", ["3"]) != ["3"] or is_for_series(Settings(keys))
        if route.stage is None or other or NEED_MORE & {*keys["Metric"]} or keys in seen:
            continue
        seen.append(keys)
        linear = "RIRE PD" if "MutualInformation" in keys["Metric"][0] else "lung"
        case = "POPI" if "BSpline" in keys["Transform"][0] else linear
        yield file.relative_to(folder).as_posix(), case, keys | {"WriteResultImage": ["false"]}


@cache
def loaded(name):
    case = CASES[name]()
    return case, read(case.fixed), read(case.moving), read(case.masks[0], itk.UC)


def in_stock(name, keys, answer):
    case, fixed, moving, mask = loaded(name)
    try:
        answer.send(case.error(elastix_points(elastix(fixed, moving, [keys], (mask, None)))))
    except RuntimeError:
        answer.send("fails")


def stock():
    """Each in a process of its own, which can be ended."""
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(1)
    found = json.loads(KEPT.read_text()) if KEPT.exists() else {}
    OUT.mkdir(exist_ok=True)
    for file, name, keys in sorted(suited(), key=lambda one: one[1] == "POPI"):
        if file in found:
            continue
        loaded(name)
        forking = multiprocessing.get_context("fork")
        answers, answer = forking.Pipe(duplex=False)
        child = forking.Process(target=in_stock, args=(name, keys, answer))
        child.start()
        child.join(MOST_SECONDS)
        found[file] = answers.recv() if answers.poll() else "fails" if child.exitcode else "slow"
        child.kill()
        KEPT.write_text(json.dumps(found, indent=0))


def on_engine(name, keys, **options):
    case, fixed, moving, mask = loaded(name)
    try:
        result = itk_regopt.register(
            fixed, moving, keys, fixed_mask=mask, progress=False, **options
        )
    except (itk_regopt.InputError, itk_regopt.RegistrationError):
        return np.inf
    return case.error(result.map_points)


def compare():
    stocks, ratios = json.loads(KEPT.read_text()), []
    table("Errors over 1.10 times stock's (mm)", "Map", "Case", "Stock", "Ours", "Other seeds")
    for file, name, keys in suited():
        if isinstance(theirs := stocks.get(file), float):
            ratios.append((ours := on_engine(name, keys)) / theirs)
            if ratios[-1] > 1.1:
                others = (f"{on_engine(name, keys, seed=seed):.3g}" for seed in (1, 2))
                row(file, name, theirs, ours, ", ".join(others))
    left = [*stocks.values()]
    print(
        f"\n{np.sum(np.array(ratios) > 1.1)} of {len(ratios)} maps are over 1.10, and "
        f"{np.sum(np.array(ratios) < 1 / 1.1)} as far under; the median is "
        f"{np.median(ratios):.2f}. Stock fails on {left.count('fails')} more, and needs over "
        f"{MOST_SECONDS} s on {left.count('slow')}."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", itk_regopt.RegistrationWarning)
    itk.ElastixRegistrationMethod  # noqa: B018 - loaded once, for all processes
    run_sections(stock, compare)
