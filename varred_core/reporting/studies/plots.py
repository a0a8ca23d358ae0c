"""Each scenario's interval against the parameters, as inline SVG."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from matplotlib.axes import Axes

from varred_core.reporting.figures import blank_figure, inline
from varred_core.reporting.numbers import printable
from varred_core.reporting.studies import sentences
from varred_core.reporting.studies.contents import (
    BEST,
    CONTENDER,
    INFEASIBLE,
    WORSE,
    StudyContents,
)

_MARKS = {
    WORSE: ("#737d88", "o"),
    INFEASIBLE: ("#b3261e", "x"),
    CONTENDER: ("#c2740b", "s"),
    BEST: ("#0b6e4f", "D"),
}
_MOST_TARGETS, _MOST_PARAMETERS, _MOST_TICKS = 4, 3, 12
_SPREAD = 0.5  # of the least gap between two values, for the scenarios that share one


def plots(study: StudyContents) -> Iterator[tuple[str, str]]:
    """A title and a picture for each leading target against each parameter that varies."""
    names = dict.fromkeys(name for each in study.scenarios for name in each["parameters"])
    axes = {name: [each["parameters"].get(name) for each in study.scenarios] for name in names}
    varied = [(name, axis) for name, axis in axes.items() if len({*map(str, axis)}) > 1]
    by_name = [("scenario", [each["name"] for each in study.scenarios])]
    for target in list(study.scenarios[0]["targets"])[:_MOST_TARGETS]:
        for parameter, values in varied[:_MOST_PARAMETERS] or by_name:
            with blank_figure(3.0) as (plot, svg):
                _draw(plot, study, target, _positions(plot, values))
                plot.set(xlabel=printable(parameter)[:50], ylabel=printable(target)[:35])
            yield f"{target} by {parameter}", inline(svg)


def _positions(plot: Axes, values: list[Any]) -> list[float]:
    """Numbers stand at their values and anything else in order; equal ones side by side."""
    is_numeric = all(type(value) in (int, float) for value in values)
    keys = values if is_numeric else [*map(str, values)]
    sharing: dict[Any, list[int]] = {}
    for at, key in enumerate(keys):
        sharing.setdefault(key, []).append(at)
    centres = {key: float(key if is_numeric else at) for at, key in enumerate(sharing)}
    ordered = sorted(centres.values())
    gap = min((b - a for a, b in itertools.pairwise(ordered)), default=1.0)
    if not is_numeric or len(centres) <= _MOST_TICKS:
        ticks = list(centres)[:: math.ceil(len(centres) / _MOST_TICKS)]
        labels = [f"{key:.4g}" if is_numeric else printable(key)[:20] for key in ticks]
        slant: Any = {} if is_numeric else {"rotation": 30, "ha": "right"}
        plot.set_xticks([centres[key] for key in ticks], labels, **slant)
    positions = [0.0] * len(values)
    for key, members in sharing.items():
        for place, at in enumerate(members):
            positions[at] = centres[key] + _SPREAD * gap * ((place + 0.5) / len(members) - 0.5)
    return positions


def _draw(plot: Axes, study: StudyContents, target: str, positions: list[float]) -> None:
    for status, (colour, marker) in _MARKS.items():
        shown = [
            (x, figure["estimate"], *(figure["interval"] or [math.nan] * 2))
            for x, each in zip(positions, study.scenarios, strict=True)
            if each["status"] == status
            and (figure := each["targets"][target])["estimate"] is not None
        ]
        if shown:
            x, middle, low, high = zip(*shown, strict=True)
            plot.vlines(x, low, high, colour, linewidth=1.2)
            named = study.objective or status == INFEASIBLE
            label = status if named else None
            plot.plot(x, middle, marker, color=colour, markersize=4, label=label)
    for requirement in study.requirements:
        if requirement["target"] == target:
            label = printable(sentences.requirement(requirement))[:40]
            plot.axhline(requirement["limit"], color="black", linestyle="--", lw=0.8, label=label)
    if plot.get_legend_handles_labels()[0]:
        plot.legend(frameon=False, fontsize=8, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
