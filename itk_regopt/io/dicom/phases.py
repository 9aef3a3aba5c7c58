"""Which slices form a phase, and the order of the phases."""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from functools import partial
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from itk_regopt.errors import InputError, suggestion, warn
from itk_regopt.io.dicom.slices import Slice

Stacks = Sequence[Sequence[Slice]]

_TEXTS = "SeriesDescription", "ImageComments", "FrameComments", "ScanOptions"
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_PERCENT = re.compile(rf"{_NUMBER} ?%|TP(\d+)(?:PC|IN|EX)")  # the second is Siemens's
_WAY = re.compile(r"(?<![a-z])(in|ex)(?:h|hal\w+|sp|spir\w+|p|pir\w+)?(?![a-z])", re.I)


class _SortKey(NamedTuple):
    name: str
    stamp: Callable[[Slice], float | None]
    timed: bool = False
    """Whether its values are times."""
    joins: Literal["any", "alike", "none"] = "any"
    """Across which DICOM series it may order: all, those with one description, or none."""


class Phases(NamedTuple):
    volumes: list[list[Slice]]
    ordered_by: str = ""
    times: np.ndarray | None = None


def _number_in(*keys: str) -> Callable[[Slice], float | None]:
    return lambda one: next((float(v) for key in keys if (v := one.get(key)) is not None), None)


def _percent(key: str, nth: int, one: Slice) -> float | None:
    found = _PERCENT.findall(one.text(key))[nth:]
    return float("".join(found[0]).replace(",", ".")) if found else None


def _amplitude_key(stack: Sequence[Slice], key: str, nth: int) -> _SortKey | None:
    """The key for amplitude-binned phases, which rise in inhalation and fall in exhalation."""

    def bin_of(one: Slice) -> tuple[float | None, str]:
        ways = _WAY.findall(one.text(key))
        return _percent(key, nth, one), ways[-1].lower() if ways else ""

    bins = {(size, way) for size, way in map(bin_of, stack) if size is not None}
    ways = [way for _, way in sorted(bins)]
    if not {"in", "ex"} <= {*ways} or any(not way and size not in (0, 100) for size, way in bins):
        return None
    turns = sum(a != b for a, b in pairwise(ways))
    if turns <= 2 and min(map(ways.count, ("in", "ex"))) > 1 and len(dict(bins)) == len(bins):
        return None  # shares of the cycle, which only name their direction as well
    last = (0, "in") in bins

    def stamp(one: Slice) -> float | None:
        size, way = bin_of(one)
        return 201 - size if size is not None and way == "ex" and (size or last) else size

    return _SortKey(f"the inhale and exhale bins in {key}", stamp)


def _seconds(one: Slice) -> float | None:
    when = one.text("FrameAcquisitionDateTime") or one.text("AcquisitionDateTime")
    day, time = when[:8], when[8:]
    if not when:
        day, time = one.text("AcquisitionDate"), one.text("AcquisitionTime").replace(":", "")
    if not (found := re.match(r"(\d\d)(\d\d)(\d\d(?:\.\d+)?)?", time)):
        return None
    days = date.fromisoformat(day).toordinal() if re.fullmatch(r"[12]\d{7}", day) else 0
    return ((days * 24 + int(found[1])) * 60 + int(found[2])) * 60 + float(found[3] or 0)


_TRIGGER = _SortKey(
    "the trigger time", _number_in("TriggerTime", "NominalCardiacTriggerDelayTime"), True
)
_COUNTS = (
    _SortKey("TemporalPositionIdentifier", _number_in("TemporalPositionIdentifier")),
    _SortKey("TemporalPositionIndex", _number_in("TemporalPositionIndex")),
    _SortKey("AcquisitionNumber", _number_in("AcquisitionNumber"), joins="none"),
)
_ACQUIRED = _SortKey("the acquisition time", _seconds, True, "alike")


def _keys(stacks: Stacks) -> Iterator[_SortKey]:
    for tag in ("NominalPercentageOfRespiratoryPhase", "NominalPercentageOfCardiacPhase"):
        yield _SortKey(tag, _number_in(tag), True)
    for key in _TEXTS:
        for nth in range(3):
            plain = _SortKey(f"the percentage in {key}", partial(_percent, key, nth), True)
            yield _amplitude_key(stacks[0], key, nth) or plain
    yield from (_TRIGGER, *_COUNTS, _ACQUIRED)
    if len(stacks) == 1 and len({one.file for one in stacks[0]}) == 1:
        yield _SortKey("their order in the file", lambda one: one.number)


def _requested_key(word: str, series: Sequence[str]) -> _SortKey:
    from pydicom.datadict import keyword_dict

    if word == "series":
        if not series:
            raise InputError("The order 'series' is that of the chosen series. Choose them too.")
        return _SortKey("the order of the chosen series", lambda one: series.index(one.series))
    if word not in keyword_dict:
        raise InputError(
            f"'{word}' is no DICOM attribute.{suggestion(word, keyword_dict)} Give one with a "
            "number, such as SeriesNumber, or the frames' numbers."
        )

    def stamp(one: Slice) -> float | None:
        try:
            value = _number_in(word)(one)
        except (TypeError, ValueError):
            raise InputError(f"{word} holds no single number. Choose another attribute.") from None
        return (
            value + one.number / 2**20 if value is not None and word == "InstanceNumber" else value
        )

    return _SortKey(word, stamp)


def _sorted_by(key: _SortKey, stacks: Stacks) -> Phases | None:
    """The phases, if the key tells all slices of each place apart."""
    stamps = []
    for stack in stacks:
        stamps.append(row := [key.stamp(one) for one in stack])
        if None in row or len(set(row)) < len(row):
            return None
    several = len({one.series for one in stacks[0]}) > 1
    unlike = len({one.text("SeriesDescription") for one in stacks[0]}) > 1
    if several and (key.joins == "none" or (key.joins == "alike" and unlike)):
        return None
    values = np.array(stamps, float)
    rows = (
        [stack[i] for i in order] for stack, order in zip(stacks, values.argsort(), strict=True)
    )
    times = np.sort(values - (values.min() if key is _ACQUIRED else 0)).mean(axis=0)
    start = times[0] if key is _ACQUIRED else 0
    volumes = [list(volume) for volume in zip(*rows, strict=True)]
    return Phases(volumes, key.name, times - start if key.timed else None)


def _of_whole_series(volumes: Stacks) -> bool:
    """Whether series hold all phases of their places, or else one phase each."""
    if all(len({one.series for one in stack}) == 1 for stack in zip(*volumes, strict=True)):
        return True
    owners = [series for volume in volumes for series in {one.series for one in volume}]
    return len(owners) == len(set(owners))


def phases_of(stacks: Stacks, order: str = "", series: Sequence[str] = ()) -> Phases | None:
    """Sort equal stacks of slices into phases. The user gives `order`, and UIDs as `series`."""
    if order:
        return _sorted_by(_requested_key(order, series), stacks)
    found = next(filter(None, (_sorted_by(key, stacks) for key in _keys(stacks))), None)
    if not (found and _of_whole_series(found.volumes)):
        return None
    for key in _COUNTS if found.ordered_by == _TRIGGER.name else ():
        if (other := _sorted_by(key, stacks)) and other.volumes != found.volumes:
            warn(
                f"The frames are in the order of their trigger times, and {key.name} gives "
                f"another. For a series over several beats, ask for that: --order {key.name}."
            )
            break
    return found
