"""The race's constants. Each trades rows spent on choosing against the cost of a wrong choice."""

# ---- What the race may spend. A "need" is the evaluations that the run is forecast to take.
RACE_SHARE = 1 / 8
"""Of the need, for all trials together, and for any one technique to learn from."""
HOPELESS_SHARE = 1 / 24
"""The same of a deadline, while no plan is clearly better than plain sampling."""
TRIAL_SHARE = 1 / 64
"""Of the need, for one first trial: a dozen of them fit in the race's share."""
UNNOTICED_SHARE = 1 / 4
"""Of what plain sampling would need: rows that go unnoticed are never more."""

LEAST_TRIAL = 32
"""Two rows in each replicate."""

LEAST_FORECAST = 64
"""Fewer rows say too little of how far off a tolerance is."""

PLAIN_FROM = 8192
"""Plain sampling wins only by being quicker, which is worth a trial in a long run alone."""

LEAST_TO_LEARN, LEAST_FOR_A_CHOSEN_PLAN, MOST_TO_LEARN = 256, 4096, 2**17
LEARNING_SHARE = 1 / 3
"""Of the pilots' budget, for one technique to learn from, so that its rivals can too."""
BLIND_SHARE = 0.8
"""Of the pilots' budget, for a tilt when no plan has seen anything: it is the only hope."""
SHORT_RUN, COMMON_EVENT = 1024, 0.02
"""In so short a run, a model of the output serves so likely an event better than a tilt."""
RACE_ENDS = 0.6
"""Of the budget. Only a blind search goes near it, since most other rows count in the estimate."""

LONGEST_FIRST_TRIAL, USUAL_FIRST_TRIAL = 8192, 1024
TRIAL_OVERHEAD = 5e5
"""Nominal nanoseconds: a trial of cheap rows may as well be as long as its own set-up takes."""
TRIAL_TIME, TRIAL_ROWS = 2e6, 2048
"""What one more rival takes, to learn and to try: nominal nanoseconds of set-up, and rows."""
TIME_SHARE = 1 / 6
"""Of the leader's time to the tolerance, for rivals that may well gain nothing."""
LOSERS_WEIGHT = 2.5
"""The time of those that have lost counts so many times: each makes the next less promising."""
LEAST_UNITS = 8
TRIAL_OVERRUN = 4
"""A design whose least round is more than this many times the wanted trial gets none."""

FORESIGHT = 4
"""A control improves fast as rows are added, so no forecast past this many times is acted on."""

# ---- When a lead counts.
CLEARLY_BETTER = 1.5
"""A variance from 16 replicates is uncertain by about this factor."""
BEYOND_LUCK = 4.0
"""Two such variances that are truly equal differ by this factor about once in a hundred races."""
RELIABLE_ROWS = 8
"""A variance that fewer rows carry says nothing of the rows to come."""
CONTRADICTION = 6.0
"""Standard errors between two estimates of one mean, past which one of them is wrong."""
ROUNDING = 1e-9
"""Of the estimate: two that differ by less agree, however small their errors."""
CLOCK_OVERRULES = 3.0
"""Timings of short trials are this uncertain."""
MEASURABLE_SECONDS, NOTICEABLE_SECONDS = 0.05, 0.5
PART_HANDICAP, FADING_HANDICAP = 1.05, 1.3
"""Between equals, the simpler plan. A sequence needs less help as it grows than a trial shows."""
REPLICATE_WIDENING = 1.2
"""How much wider than the normal one an interval from a few replicates is."""
USUAL_SEQUENCE_RATE = 1.15
"""A trial of a few points in each replicate shows little of a sequence's gain. Where its own time
does not count, it risks only a few degrees of freedom, and so gets the benefit of the doubt."""
TILTED_RATE = 1.5
"""Weights are never smooth enough for the variance to keep falling faster than n^-1.5."""

# ---- Leads under which a part is doubted, and the plan is tried without it too.
DOUBTFUL_FOR_ADJUSTMENT, DOUBTFUL_FOR_DESIGN = 3.0, 8.0
OUT_OF_REACH = 32.0
"""A lead over plain sampling that no adjustment overtakes by itself, if nothing is declared."""

# ---- Finals.
MOST_FINALISTS = 4
FINAL_GROWTH = 4
LONGEST_FINAL = 2**20
NEAR_REACH, FAR_REACH = 8, 128
"""How many times its trial's size a forecast may be: without doubt, and at most."""
RATE_DOUBT = 0.6
"""The error of a trial's rate: a forecast r times as far is off by about r to this power."""
