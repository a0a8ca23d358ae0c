import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from varred_core.evaluation.evaluator import generator


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 2**32 - 1) | st.integers(0, 2**70), min_size=2, max_size=6))
@example([0, 0])
def test_a_seed_gives_the_stream_of_numpys_spawn_key(seed):
    ours = generator(tuple(seed))
    theirs = np.random.default_rng(np.random.SeedSequence(seed[0], spawn_key=seed[1:]))
    assert ours.bit_generator.state == theirs.bit_generator.state
    assert ours.spawn(2)[1].random() == theirs.spawn(2)[1].random()
