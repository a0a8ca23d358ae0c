import time

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def simulated_time(monkeypatch):
    """Time passes only in `time.sleep`, so a busy machine changes no decision of the clock."""
    now = 0.0

    def sleep(seconds):
        nonlocal now
        now += seconds

    def perf_counter():
        sleep(1e-7)  # no work takes no time at all
        return now

    monkeypatch.setattr(time, "sleep", sleep)
    monkeypatch.setattr(time, "perf_counter", perf_counter)
