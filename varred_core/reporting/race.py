"""The race, as the report tells it: why this plan, beside which rivals."""

from dataclasses import replace
from typing import Any

from varred_core.reporting.gains import Gains
from varred_core.reporting.numbers import times
from varred_core.scheduling.choice import Choice, Why
from varred_core.scheduling.learning import Fits
from varred_core.scheduling.result import Result

Candidate = dict[str, Any]
_UNCOUNTABLE = 1e18
_REASONS = {
    Why.ASKED_FOR: "You chose this plan.",
    Why.TREE: "It is the tree's pick.",
    Why.UNRIVALLED: "The run is too short to pilot rival plans.",
    Why.PICK_HELD: "No rival was clearly better than the tree's pick.",
    Why.BEST_PILOT: "It had the best pilot; the tree's pick had none.",
    Why.BEST_FIT: "No rival was ahead of it once a control had been fitted to each.",
    Why.CLOCK: "By the clock it is at least 3x faster than the plan that counting favoured.",
    Why.UNFINISHED: "The run ended in its pilots.",
    Why.VERSIONS: "It is the plan of the full model's runs.",
    Why.LET_GO: "Steering its draws cost more time than it saved, so the model ran by itself.",
    Why.SALVAGED: "The plan rested on a refuted declaration, so the model's own outputs are used.",
}


def reason(result: Result, gains: Gains, pick: str) -> str:
    choice = result.outcome.choice
    if choice is None:
        return _REASONS[Why.UNFINISHED]
    if (calls := result.calls) is not None:
        return f"Each call of {calls.size:,} paths is an independent unit."
    if choice.why is Why.CUT_DOWN:
        return _what_fell_out(choice, pick)
    if choice.why is Why.BEAT_THE_PICK:
        lead = _lead_over(pick, choice)
        return f"It reaches the goal {times(lead)} cheaper than the tree's pick, by their pilots."
    fits = choice.learner.fits_to(choice.stage.plan)
    if choice.why in (Why.UNRIVALLED, Why.BEST_PILOT) and fits.rows and result.stage:
        return f"The plan's first rows count in the estimate.{_what_was_fitted(fits)}"
    return _REASONS[choice.why]


def candidates(result: Result, gains: Gains) -> list[Candidate]:
    """Best first, by `advantage`."""
    choice, plain = result.outcome.choice, result.facts.integrand
    found: list[Candidate] = []
    forecasts = choice.forecasts if choice and not result.calls else ()
    for forecast in forecasts:
        plan = forecast.trial.plan
        relative_cost = (plan.cost / plan.integrand.evaluations) / (plain.cost / plain.evaluations)
        assert choice is not None
        fits = choice.learner.fits_to(plan)
        if fits.gains and result.plan.unfitted is plan and len(forecasts) == 1:
            # The fits were judged on the whole stage, and so is the design that they follow.
            ratio = gains.variance_ratio / fits.gain
            forecast = replace(forecast, variance_ratio=ratio, advantage=ratio)
        for added, gain in [([], 1.0), *(([name], gain) for name, gain in fits.gains.items())]:
            evaluations = forecast.evaluations
            found.append(
                {
                    "plan": [technique.name for technique in plan.techniques] + added or plan.names,
                    "variance_ratio": forecast.variance_ratio * gain,
                    "efficiency": forecast.variance_ratio * gain / relative_cost,
                    "evaluations": countable(evaluations / gain),
                    "advantage": forecast.advantage * gain,
                }
            )
    found.sort(key=lambda candidate: -candidate["advantage"])
    if all(candidate["plan"] != result.names for candidate in found):
        figures = "variance_ratio", "efficiency", "evaluations", "advantage"
        found.append({"plan": result.names, **dict.fromkeys(figures)})
    return found


def passed_over(result: Result, gains: Gains) -> dict[str, str]:
    if (choice := result.outcome.choice) is None:
        return {}
    tried = {name for candidate in candidates(result, gains) for name in candidate["plan"]}
    fits = choice.learner.fits_to(choice.stage.plan)
    obstacles = {**choice.obstacles, **fits.obstacles}
    return {name: str(obstacle) for name, obstacle in obstacles.items() if name not in tried}


def countable(evaluations: float) -> int | None:
    return round(evaluations) if evaluations < _UNCOUNTABLE else None


def _what_was_fitted(fits: Fits) -> str:
    if fits.stage is not None:
        name = fits.stage.plan.names[-1]
        return f" Fitted to them, {name} cut the variance {times(fits.gain)} more."
    has_gained = any(gain > 1 for gain in fits.gains.values())
    return " No fit to them gained more than luck would." * has_gained


def _lead_over(pick: str, choice: Choice) -> float:
    """By the costs themselves, for where no row varied, plain sampling has none to compare with."""
    picked = next(rival for rival in choice.forecasts if rival.trial.plan.names == [pick])
    return picked.cost / choice.forecasts[0].cost * choice.learner.fits_to(choice.stage.plan).gain


def _what_fell_out(choice: Choice, pick: str) -> str:
    told = [f"{name} does not apply: {why}." for name, why in choice.obstacles.items()]
    told += [f"{name} failed in its pilot." for name in choice.failures]
    if not told and choice.unaffordable:
        return "The budget is too small for more."
    return " ".join(told) or f"{pick} is not available."
