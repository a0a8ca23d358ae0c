"""The page's figures, as inline SVG."""

import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from varred_core.reporting import sentences
from varred_core.reporting.contents import Contents
from varred_core.reporting.numbers import printable, times

_CHOSEN, _PICK, _OTHER = "#0b6e4f", "#c2740b", "#9aa3ad"
_MARKS = _CHOSEN, _PICK, "#2457a6", "#9b2d5f"
_INDICES = ("share", "by itself", -0.2, _CHOSEN), ("total", "total", 0.2, _OTHER)
_MOST_LABELS, _MOST_BARS = 8, 16
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "varred",
    "text.parse_math": False,  # a name with a dollar sign is text
    "text.usetex": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def candidates(report: Contents) -> str | None:
    shown = [candidate for candidate in report.candidates if (sentences.figure(candidate) or 0) > 0]
    if not shown:
        return None
    names = [printable(sentences.plan_name(candidate["plan"])) for candidate in shown]
    ratios = [sentences.figure(candidate) or 0 for candidate in shown]
    roles = [sentences.role(candidate, report) for candidate in shown]
    colours = [_CHOSEN if "chosen" in role else _PICK if role else _OTHER for role in roles]
    with blank_figure(0.8 + 0.36 * len(shown)) as (axes, svg):
        least = min(0.5, min(ratios) / 2)
        axes.barh(
            range(len(shown)), [ratio - least for ratio in ratios], 0.3, left=least, color=colours
        )
        for row, (name, ratio) in enumerate(zip(names, ratios, strict=True)):
            axes.text(least, row - 0.22, f" {name}: {times(ratio)}", fontsize=9)
        axes.axvline(1, color="black", linewidth=0.5, linestyle=":")
        axes.set(
            xscale="log",
            yticks=[],
            ylim=(len(shown) - 0.6, -0.8),
            xlabel=sentences.figure_name(report),
        )
        axes.set_xlim(least, max(*ratios, 10) * 1.2)
        _plain_log_ticks(axes.xaxis)
    return inline(svg)


def convergence(report: Contents) -> str | None:
    history = report.convergence
    rounds = [
        point
        for point in zip(
            *(history[k] for k in ("evaluations", "stderr", "plain_stderr")), strict=True
        )
        if all(point)
    ]
    if not rounds:
        return None
    evaluations: Any
    evaluations, ours, plain = map(list, zip(*rounds, strict=True))
    with blank_figure(3.0) as (axes, svg):
        first: Any = plain[0]
        reach = [evaluations[0] / 4, *evaluations]
        axes.loglog(reach, [2 * first, *plain], "--", color=_OTHER, label="plain Monte Carlo")
        axes.loglog(evaluations, ours, "o-", color=_CHOSEN, label="this plan")
        axes.set(xlabel="evaluations of the main run", ylabel="standard error")
        axes.legend(frameon=False)
        _plain_log_ticks(axes.xaxis)
        _plain_log_ticks(axes.yaxis)
    return inline(svg)


def distribution(report: Contents) -> str | None:
    if (shown := report.distribution) is None:
        return None
    with blank_figure(3.0) as (axes, svg):
        axes.stairs(shown["shares"], shown["edges"], fill=True, color=_OTHER)
        marks = shown.get("marks", {shown["target"]: None})
        for (name, threshold), colour in zip(marks.items(), itertools.cycle(_MARKS)):
            target, label = report.targets[name], printable(name)[:50]
            if threshold is None and target["interval"] is not None:
                axes.axvspan(*target["interval"], color=colour, alpha=0.25, linewidth=0)
            if (at := target["estimate"] if threshold is None else threshold) is not None:
                axes.axvline(at, color=colour, label=f" {label}")
        axes.legend(frameon=False, fontsize=8, loc="lower left", bbox_to_anchor=(0, 1))
        axes.set(ylabel="share of the rows")
    return inline(svg)


def indices(report: Contents) -> str | None:
    shown = [each for each in report.sources if each.get("share_interval")][:_MOST_BARS]
    if len(shown) < 2:
        return None
    with blank_figure(1.1 + 0.34 * len(shown)) as (axes, svg):
        for key, label, shift, colour in _INDICES:
            known = {row + shift: each for row, each in enumerate(shown) if each[key] is not None}
            axes.barh(
                [*known], [each[key] for each in known.values()], 0.36, color=colour, label=label
            )
            for row, each in known.items():
                axes.hlines(row, *each[f"{key}_interval"], color="black", linewidth=1)
        axes.set_yticks(range(len(shown)), [printable(each["where"])[-24:] for each in shown])
        axes.set(ylim=(len(shown) - 0.5, -0.5), xlabel="Sobol' index, with its interval")
        axes.legend(frameon=False, fontsize=8)
    return inline(svg)


def curve(name: str, elements: list[dict[str, Any]]) -> str:
    middle = [math.nan if target["estimate"] is None else target["estimate"] for target in elements]
    low, high = zip(
        *(target["interval"] or (math.nan, math.nan) for target in elements), strict=True
    )
    with blank_figure(3.0) as (axes, svg):
        axes.fill_between(range(len(middle)), low, high, color=_CHOSEN, alpha=0.25, linewidth=0)
        axes.plot(middle, color=_CHOSEN)
        axes.set(xlabel="element", ylabel=printable(name)[:35])
    return inline(svg)


def chart(data: dict[str, Any]) -> str:
    x, y = data["x"], [math.nan if height is None else height for height in data["y"]]
    with blank_figure(3.0) as (axes, svg):
        if data["kind"] == "bars":
            axes.bar(range(len(y)), y, color=_CHOSEN)
            ticks = range(0, len(x), math.ceil(len(x) / _MOST_LABELS) or 1)
            axes.set_xticks(
                ticks, [printable(str(x[at]))[:20] for at in ticks], rotation=30, ha="right"
            )
        else:
            axes.scatter(
                [math.nan if value is None else value for value in x], y, 12, _CHOSEN, alpha=0.6
            )
        axes.set(xlabel=printable(data["x_label"])[:50], ylabel=printable(data["y_label"])[:35])
    return inline(svg)


@contextmanager
def blank_figure(height: float) -> Iterator[tuple[Axes, io.StringIO]]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about glyphs that the browser, not matplotlib, will draw
        figure, svg = Figure(figsize=(4.6, height), layout="constrained"), io.StringIO()
        yield figure.add_subplot(), svg
        figure.savefig(
            svg, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
        )


def _plain_log_ticks(axis: Any) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 50 * low else (1,), numticks=6))
    axis.set_major_formatter(
        FuncFormatter(lambda value, _: f"{value:,g}" if 0.01 <= value < 1e6 else f"{value:.0e}")
    )
    axis.set_minor_formatter(NullFormatter())


def inline(svg: io.StringIO) -> str:
    """HTML needs no prologue or namespaces, and matplotlib's style rule would leak out."""
    text = svg.getvalue()
    text = re.sub(r' xmlns(:\w+)?="[^"]*"', "", text[text.index("<svg") :], count=2)
    return re.sub(r"<style.*?</style>", "", text, count=1, flags=re.DOTALL)
