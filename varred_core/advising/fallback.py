"""The best estimate that the pilots hold, for a call that is cut short before its main run."""

from collections.abc import Sequence
from dataclasses import replace

from varred_core.choosing.dissent import dissenters
from varred_core.choosing.trials import Trial
from varred_core.running.reading import Reading
from varred_core.running.runs import Run


def narrowest_pilot(trials: Sequence[Trial], survey: Reading) -> tuple[Reading, Run | None]:
    """The reading with the narrowest interval, and its run unless it is the survey's.

    The narrowest may be so by luck, so all are read at a confidence at which they cover together.
    """
    doubted = dissenters(trials, survey)
    sound = [
        each for each in trials if each.reliable and not each.plan.rests_on and each not in doubted
    ]
    joint = 1 - (1 - survey.confidence) / (len(sound) + 1)
    pilots = [(replace(each.reading, confidence=joint), each.run) for each in sound]
    return min([(survey, None), *pilots], key=lambda pair: pair[0].targets[0].half_width)
