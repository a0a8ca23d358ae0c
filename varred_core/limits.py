"""The largest problems that varred accepts. Past these it refuses before doing any work."""

from varred_core.errors import ProblemError

DIMENSION = 100_000
VERSIONS = 8
OUTPUTS = 1_000
AUXILIARY_VALUES = 500
SCENARIOS = 10_000
WORKERS = 1_024


def require_within(count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise ProblemError(f"The problem has {count:,} {what}; the limit is {limit:,}. {remedy}")
