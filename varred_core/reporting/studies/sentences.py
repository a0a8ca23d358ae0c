"""What a study's text and its page both say."""

import math
from typing import Any

from varred_core.reporting import sentences
from varred_core.reporting.numbers import duration
from varred_core.reporting.studies.contents import (
    BEST,
    CONTENDER,
    INFEASIBLE,
    WORSE,
    StudyContents,
)
from varred_core.statistics.intervals import unseen_chance

_MOST_NAMED = 3
_ORDER = BEST, CONTENDER, WORSE, INFEASIBLE

Scenario = dict[str, Any]


def verdict(study: StudyContents) -> str:
    """One sentence: the pick, by how much, how sure, and which are too close to call."""
    count, sure = len(study.scenarios), f"with {study.confidence * 100:g}% confidence"
    if study.objective is None:
        met = {True: " to the tolerance", False: ", not all to the tolerance", None: ""}
        return f"Estimated {count:,} scenario{'s' * (count > 1)}{met[study.converged]}."
    if study.best is None:
        how = f"meets {_required(study)}, {sure}"
        return f"No scenario {how if study.converged else f'seems to meet {_required(study)}'}."
    rivals = [each for each in ranked(study) if each["status"] in (CONTENDER, WORSE)]
    close = [each["name"] for each in rivals if each["status"] == CONTENDER]
    if not study.converged:
        claim = f"but that is NOT established {sure}"
    else:
        within = f"within {study.objective['indifference'] or 0:g} of " if close else ""
        meeting = f" of those that meet {_required(study)}" if study.requirements else ""
        claim = f"and {sure} it is {within}the best{meeting}"
    unsettled = f"; too close to call: {_some(close)}" if close else ""
    opening = "Choose" if study.converged else "The best so far is"
    return f"{opening} {study.best}: {_lead(study, rivals)}, {claim}{unsettled}."


def ranked(study: StudyContents) -> list[Scenario]:
    """With a pick, the best first; otherwise as given."""
    if study.best is None:
        return study.scenarios
    return sorted(
        study.scenarios, key=lambda each: (_ORDER.index(each["status"]), each["behind"]["estimate"])
    )


def table(study: StudyContents, most_targets: float = math.inf) -> list[list[str]]:
    """Its header, and a row for each scenario."""
    names = [name for at, name in enumerate(study.scenarios[0]["targets"]) if at < most_targets]
    has_pick, has_status = study.best is not None, bool(study.objective or study.requirements)
    rows = [["scenario", *names, *["behind"] * has_pick, "runs", *["status"] * has_status]]
    for each in ranked(study):
        figures = [sentences.with_reach(each["targets"][name]) for name in names]
        behind = (
            ["" if each["status"] == BEST else sentences.with_reach(each["behind"])]
            if has_pick
            else []
        )
        runs = f"{each['evaluations']:,}"
        rows.append([each["name"], *figures, *behind, runs, *[each["status"]] * has_status])
    return rows


def effort(study: StudyContents) -> str:
    fewest = max(min(each["evaluations"] for each in study.scenarios), 1)
    once_in = 1 / unseen_chance(fewest, study.confidence)
    return (
        f"{study.evaluations:,} evaluations in {duration(study.seconds)}, on shared draws. "
        f"Intervals are at {study.confidence * 100:g}%. In the scenarios with the fewest runs, an "
        f"event rarer than 1 in {once_in:,.0f} may have been missed."
    )


def replay(study: StudyContents) -> str:
    return study.command or sentences.replay_call("sweep(model, scenarios", study.replay)


def requirement(given: dict[str, Any]) -> str:
    return f"{given['target']} {given['sign']} {given['limit']:.15g}"


def _required(study: StudyContents) -> str:
    return " and ".join(map(requirement, study.requirements))


def _lead(study: StudyContents, rivals: list[Scenario]) -> str:
    assert study.objective is not None
    target = study.objective["target"]
    own = f"its {target} is {sentences.with_reach(ranked(study)[0]['targets'][target])}"
    # One that seems better, but may break a requirement, is not the next best.
    following = next((each for each in rivals if each["behind"]["estimate"] >= 0), None)
    if following is None:
        return own
    side = "less" if study.objective["sense"] == "minimize" else "more"
    gap = float(f"{following['behind']['estimate']:.2g}")
    return f"{own}, about {gap:g} {side} than the next best ({following['name']})"


def _some(names: list[str]) -> str:
    listed = ", ".join(f"({name})" if "," in name else name for name in names[:_MOST_NAMED])
    return listed + (f" and {more:,} more" if (more := len(names) - _MOST_NAMED) > 0 else "")
