"""What the text report and the page both say."""

import re
import shlex
import sys
from typing import Any

from varred_core.reporting.contents import Contents
from varred_core.reporting.numbers import duration, times, to_precision, with_error

_INDEX = re.compile(r"\[\d+\]")
_PLAIN_FOR_CMD = re.compile(r"[\w+=:,./\\-]+")
_IN_PLAIN_WORDS = {"warp": "adaptive importance grid", "radial": "polar coordinates"}
"""Techniques whose names are ours alone. The JSON and `use` have the names."""
_FELT_SECONDS = 1.0  # beyond twice the time of a plain loop
_ONLY_ROUNDING = 1e-11  # of a figure's size
_LEAST_CURVE, _MOST_CURVES = 4, 6


def plan_name(plan: list[str]) -> str:
    return " + ".join(_IN_PLAIN_WORDS.get(name, name) for name in plan)


def listed(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + " and others" * (len(names) > most)


def estimate(target: dict[str, Any], confidence: float) -> tuple[str, str]:
    """The estimate with its error, and its interval."""
    value, interval = target["estimate"], target["interval"]
    if value is None:
        return "none: this was a dry run", ""
    if interval is None:
        return f"{value:.6g}", "no interval"
    low, high = interval
    half = high / 2 - low / 2
    ends = f"{confidence * 100:g}% interval [{to_precision(low, half)}, {to_precision(high, half)}]"
    lopsided = abs(low / 2 + high / 2 - value) > 0.1 * half
    return to_precision(value, half) if lopsided else " +/- ".join(with_error(value, half)), ends


def curves(report: Contents) -> dict[str, list[dict[str, Any]]]:
    """The targets that are the elements of a long array, by the name that they share."""
    found: dict[str, list[dict[str, Any]]] = {}
    for name, target in report.targets.items():
        if (shared := _INDEX.sub("[i]", name)) != name:
            found.setdefault(shared, []).append(target)
    long = [name for name, elements in found.items() if len(elements) >= _LEAST_CURVE]
    return {name: found[name] for name in long[:_MOST_CURVES]}


def headline_targets(report: Contents, most: int) -> list[str]:
    """All of them; but of arrays' elements only so many, from the first to the last."""
    elements = [name for name in report.targets if _INDEX.search(name)]
    shown = {elements[at * (len(elements) - 1) // (most - 1)] for at in range(most) if elements}
    return [name for name in report.targets if name in shown or not _INDEX.search(name)]


def effort(report: Contents) -> str:
    spent = f"{report.evaluations:,} evaluations in {duration(report.seconds)}"
    if report.estimate is None:
        evaluations, seconds = report.projected["evaluations"], report.projected["seconds"]
        if evaluations is None or seconds is None:
            return f"The pilots took {spent}, and cannot tell how long the run would take."
        return f"Projected: {evaluations:,} evaluations in {duration(seconds)}. Pilots: {spent}."
    met = {True: "; tolerance met", False: "; tolerance NOT met", None: ""}[report.converged]
    return f"{spent}{met}."


def comparison(report: Contents) -> str:
    if report.comparison is None or report.estimate is None:
        return ""
    if (greater := report.comparison["greater"]) is None:
        return "Cannot tell which system is greater."
    name = report.systems[greater == "second"]["name"] if report.systems else greater
    return f"The {greater} system is greater{f': {name}' * (name != greater)}."


def systems(report: Contents, targets: list[str]) -> list[list[str]]:
    """In a comparison: a header, and each system's own figure for these targets."""
    if not report.systems or report.estimate is None:
        return []

    def own(target: str) -> list[str]:
        return [with_reach(system["targets"][target]) for system in report.systems]

    header = ["each by itself", *(system["name"] for system in report.systems)]
    return [header, *([target, *own(target)] for target in targets)]


def with_reach(figure: dict[str, Any]) -> str:
    """An estimate, with the distance to the farther end of its interval."""
    if (value := figure["estimate"]) is None:
        return "?"
    if figure["interval"] is None:
        return f"{value:.4g} +/- ?"
    reach = max(value - figure["interval"][0], figure["interval"][1] - value)
    if reach <= _ONLY_ROUNDING * abs(value):
        return f"{value:.10g}"
    return f"{to_precision(value, reach)} +/- {to_precision(reach, reach)}"


def gain(report: Contents) -> str:
    baseline = "independent plain runs" if report.comparison else "plain Monte Carlo"
    has_versions = any(version["plan"] for version in report.versions[1:])
    if report.plan == ["plain"] and not (report.comparison or has_versions):
        return f"None: this is plain Monte Carlo.{_what_steering_cost(report)}"
    if report.variance_ratio is None:
        return f"Over {baseline}: too large, or the sample too small, to measure."
    in_time = "" if report.efficiency is None else f", {times(report.efficiency)} in time"
    return f"{times(report.variance_ratio)} in variance{in_time}, over {baseline}."


def _what_steering_cost(report: Contents) -> str:
    if not report.efficiency or report.seconds * (1 - 2 * report.efficiency) < _FELT_SECONDS:
        return ""
    return f" A loop of your own would be {times(1 / report.efficiency)} as quick."


def blind_spot(report: Contents) -> str:
    if (spot := report.blind_spot) is None:
        return ""
    once_in = float(f"{1 / spot['chance']:.2g}")
    return (
        f"An event rarer than 1 in {once_in:,.0f} may have been missed. "
        f"At that chance it matters if it moves the output by more than {spot['size']:.2g}."
    )


def rivals(report: Contents, most: int) -> list[dict[str, Any]]:
    """The best candidates, always with the plan that ran and the tree's pick."""
    always = [report.plan, [report.tree["pick"]]]
    return [
        candidate
        for at, candidate in enumerate(report.candidates)
        if at < most or candidate["plan"] in always
    ]


def figure(candidate: dict[str, Any]) -> float | None:
    """What the candidates were ranked by. The first reports held only the variance ratio."""
    ranked: float | None = candidate.get("advantage", candidate["variance_ratio"])
    return ranked


def figure_name(report: Contents) -> str:
    return "cheaper than plain" if "advantage" in report.candidates[0] else "variance cut"


def source_table(report: Contents) -> list[tuple[str, ...]]:
    """A header, and a row for each source. The total has a column if any source has one."""
    keys = ["share", "total"][: 1 + any(each.get("total") is not None for each in report.sources)]
    rows = [
        (
            source["where"],
            source.get("called") or source["law"],
            f"{source['draws']:,.0f}" if source["draws"] >= 10 else f"{source['draws']:.2g}",
            *(_index(source[key], source.get(f"{key}_interval")) for key in keys),
        )
        for source in report.sources
    ]
    return [("source", "law", "draws", *keys), *rows]


def _index(value: float | None, interval: list[float] | None) -> str:
    if value is None:
        return "?"
    ends = dict.fromkeys(f"{100 * end:.0f}" for end in interval or ())
    return f"{value:.0%}" + f" ({'-'.join(ends)})" * (len(ends) > 1)


def role(candidate: dict[str, Any], report: Contents) -> str:
    roles = {"chosen": report.plan, "tree's pick": [report.tree["pick"]]}
    return ", ".join(name for name, plan in roles.items() if plan == candidate["plan"])


def replay(report: Contents) -> str:
    if report.command:
        return report.command
    call = "compare(first, second" if report.comparison else "advise(problem"
    return replay_call(call, report.replay)


def replay_call(opening: str, arguments: dict[str, Any]) -> str:
    keywords = (f"{key}={value!r}" for key, value in _not_default(arguments).items())
    return f"{opening}, {', '.join(keywords)})"


def replay_command(arguments: dict[str, Any], words: list[str]) -> str:
    """The shell command that gives the report again; `words` name the command and its files."""
    flags = []
    for key, value in _not_default(arguments).items():
        if key == "require":
            flags += [word for requirement in value for word in ("--require", requirement)]
            continue
        flags.append("-n" if key == "n" else f"--{key.replace('_', '-')}")
        if value is not True:
            flags.append(",".join(value) if isinstance(value, list) else str(value))
    quoted = _quoted_for_cmd if sys.platform == "win32" else shlex.quote
    return " ".join(map(quoted, ["varred", *words, *flags]))


def _quoted_for_cmd(word: str) -> str:
    """cmd.exe knows only double quotes, and expands %NAME% even inside them."""
    if _PLAIN_FOR_CMD.fullmatch(word):
        return word
    # A program takes backslashes before a quote in pairs, and two quotes for one.
    parts = (re.sub(r'(\\+)(?="|$)', r"\1\1", part).replace('"', '""') for part in word.split("%"))
    return "^%".join(f'"{part}"' for part in parts)


def _not_default(arguments: dict[str, Any]) -> dict[str, Any]:
    defaults = {"confidence": 0.95, "strategy": "measured"}
    return {key: value for key, value in arguments.items() if defaults.get(key) != value}
