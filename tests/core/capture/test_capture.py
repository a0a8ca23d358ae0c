"""A model's own generators follow the design, and are left as they were found."""

# ruff: noqa: NPY002

import collections
import functools
import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from random import expovariate, gauss
from random import random as uniform

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import RandomState, default_rng, normal
from scipy import special, stats

from tests.exact import assert_near
from tests.opened import assert_mean, codes, evaluator_for, on_points, probed, values
from varred_core import ModelError, Problem, advise, compare
from varred_core.draws.last_bits import with_fair_last_bits
from varred_core.probing.first_calls import probe_model
from varred_core.statistics.evidence import REFUTES, same_law

RNG, LEGACY, TWISTER = default_rng(1), RandomState(2), random.Random(3)
FROZEN = stats.norm()
Streams = collections.namedtuple("Streams", "arrivals")
STREAMS = Streams(default_rng(4))
DRAW = functools.partial(default_rng(5).uniform, 0)


class Station:
    __slots__ = ("rng",)

    def __init__(self):
        self.rng = default_rng(6)

    def __call__(self):
        return self.rng.random()


class Lehmer(random.Random):
    """A generator with a recurrence of its own."""

    def __init__(self, seed=1):
        self.x = 2 * seed + 1

    def random(self):
        for _ in range(2):
            self.x = self.x * 0xDA942042E4DD58B5 % 2**128
        return (self.x >> 75) / 2**53


LEHMER = Lehmer()
random.Random("text")  # some versions of `random` import a hash function only now


def in_a_thread():
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: random.random()).result()


def reseeding(seed):
    random.seed(seed)
    return uniform()


def reseeding_numpy(seed):
    np.random.seed(seed)
    return np.random.rand()


def a_class_of_its_own(seed):
    class Inner(random.Random):
        __init__, random = Lehmer.__init__, vars(Lehmer)["random"].__wrapped__

    return Inner(seed).random()


UNIFORMS = {
    "random": lambda: random.random(),
    "the function itself": random.random,
    "imported": lambda: uniform(),
    "imported method": lambda: -np.expm1(-expovariate(1)),
    "imported gauss": lambda: special.ndtr(gauss()),
    "a default": lambda scale=1, draw=random.random: draw(),
    "the instance": lambda: random._inst.random(),
    "gamma": lambda: special.gammainc(2, random.gammavariate(2, 1)),
    "reseeded": reseeding,
    "Random(seed)": lambda seed: random.Random(seed).uniform(0, 1),
    "Random(text)": lambda seed: random.Random(f"arrivals {seed}").random(),
    "Random()": lambda: random.Random().random(),
    "older Random": lambda: TWISTER.random(),
    "subclass": lambda seed: -np.expm1(-Lehmer(seed).expovariate(1)),
    "older subclass": lambda: LEHMER.random(),
    "inner subclass": a_class_of_its_own,
    "np.random": lambda: np.random.uniform(),
    "imported normal": lambda: special.ndtr(normal()),
    "np.random.seed": reseeding_numpy,
    "RandomState(seed)": lambda seed: RandomState(seed).random_sample(),
    "older RandomState": lambda: LEGACY.rand(),
    "default_rng(seed)": lambda seed: default_rng(seed).random(),
    "default_rng()": lambda: np.random.default_rng().random(),
    "Generator(PCG64)": lambda seed: np.random.Generator(np.random.PCG64(seed)).random(),
    "SeedSequence": lambda seed: default_rng(np.random.SeedSequence(seed).spawn(2)[1]).random(),
    "spawn": lambda seed: default_rng(seed).spawn(2)[1].random(),
    "older Generator": lambda: RNG.random(),
    "in a tuple": lambda: STREAMS.arrivals.random(),
    "in a partial": lambda: DRAW(1),
    "in a slot": Station(),
    "rvs": lambda: stats.uniform.rvs(),
    "frozen rvs": lambda: special.ndtr(FROZEN.rvs()),
    "rvs with a seed": lambda seed: stats.uniform(0, 1).rvs(random_state=seed),
    "thread": in_a_thread,
    "beside rng": lambda rng: random.random(),
    "vectorized": lambda rng, n: np.random.rand(n),
    "seeded from rng": lambda rng, n: default_rng(rng.integers(2**31)).random(n),
    "keyword seed": lambda *, seed=1: default_rng(seed).random(),
    "seed used as rng": lambda seed: seed.random(),
    "rng=None": lambda rng=None: rng.random(),
    "a parameter": lambda customers=1: random.random() * customers,
    "declared": Problem(lambda a: np.random.rand(len(a)), {"a": stats.norm()}),
    "declared, by row": Problem(lambda a: random.random() + 0 * float(a), {"a": stats.norm()}),
}


def generators_and_modules():
    states = random.getstate(), TWISTER.getstate(), LEHMER.x, RNG.bit_generator.state
    arrays = np.random.get_state()[1].tolist(), np.random.get_state()[2], LEGACY.get_state()[2]
    spaces = random, random.Random, np.random, np.random.mtrand, os, threading.Thread, Lehmer
    return states, arrays, [dict(vars(space)) for space in spaces], (RNG, uniform, normal, DRAW)


@pytest.mark.parametrize("model", UNIFORMS.values(), ids=UNIFORMS)
def test_the_draw_is_the_designs_and_nothing_is_left_changed(model):
    before = generators_and_modules()
    found = probed(model)
    batch = on_points(found.model, rows=8)
    assert batch.values[:, 0] == pytest.approx(batch.points.uniforms[:, -1], abs=1e-7)
    assert not found.findings
    assert not found.interaction
    assert generators_and_modules() == before


def test_an_older_subclass_that_is_moved_on_before_it_draws_is_put_back():
    def simulate():
        LEHMER.x += 2
        return LEHMER.random()

    before = LEHMER.x
    assert_near(advise(simulate, n=200, seed=1), 0.5)
    assert before == LEHMER.x


def test_nothing_is_left_changed_by_a_failure():
    def simulate():
        random.seed(1), np.random.seed(1), RNG.random()
        raise KeyError

    before = generators_and_modules()
    with pytest.raises(ModelError, match="KeyError"):
        advise(simulate, n=100)
    assert generators_and_modules() == before


def test_a_greenlet_draws_from_the_design():
    greenlet = pytest.importorskip("greenlet").greenlet
    batch = on_points(probed(lambda: greenlet(lambda: random.random()).switch()).model)
    assert (batch.values == with_fair_last_bits(batch.points.uniforms)).all()


def test_a_thread_that_was_already_running_keeps_its_own_draws():
    def draws():
        return random.random(), np.random.rand(), RNG.random(), type(np.random.default_rng(1))

    def start():
        random.seed(1), np.random.seed(1)
        RNG.bit_generator.state = default_rng(1).bit_generator.state

    seen = []
    with ThreadPoolExecutor(1) as bystander:
        bystander.submit(start).result()
        values(lambda: seen.append(bystander.submit(draws).result()) or sum(draws()[:3]), rows=5)
    start()
    assert seen == [draws() for _ in seen]


BY_THE_LAST_BITS = {
    "by hand": lambda: int(random.random() * 2**53) % 4,
    "shuffle": lambda: LEHMER.shuffle(deck := list(range(4))) or deck[0],
    "sample": lambda: LEHMER.sample(range(4), 2)[0],
    "a step": lambda: LEHMER.randrange(0, 8, 2) / 2,
    "a wide range": lambda: LEHMER.randrange(2**32) % 4,
}


@pytest.mark.slow
@pytest.mark.parametrize("design", ["sobol", "lattice", "latin-hypercube", "antithetic"])
@pytest.mark.parametrize("model", BY_THE_LAST_BITS.values(), ids=BY_THE_LAST_BITS)
def test_the_last_bits_of_a_steered_uniform_are_fair(model, design):
    assert_near(advise(model, n=1100, use=design, seed=1), 1.5)


@settings(derandomize=True)
@given(st.integers(1, 2**52 - 1))
def test_fair_last_bits_keep_a_uniform_near_and_a_pair_mirrored(numerator):
    pair = np.array([numerator, 2**53 - numerator]) / 2**53
    mixed = with_fair_last_bits(pair)
    assert mixed.sum() == 1
    assert np.abs(mixed - pair).max() <= 2**-45 * (pair.min() >= 2**-30)


STEERED = {
    "randint": lambda: random.randint(2, 7),
    "choice": lambda: random.choice([1, 5, 6]),
    "choices": lambda: sum(random.choices([1, 5], [3, 1], k=2)),
    "betavariate": lambda: random.betavariate(0.5, 2),
    "lognormvariate": lambda: random.lognormvariate(1, 0.5),
    "triangular": lambda: random.triangular(0, 5, 1),
    "vonmisesvariate": lambda: random.vonmisesvariate(1, 2),
    "gamma of varying shape": lambda: random.gammavariate(0.1 + 3 * random.random(), 2),
    "sample": lambda: random.sample(range(9), 3)[1],
    "shuffle": lambda: random.shuffle(deck := list(range(5))) or deck[0],
    "np.random.choice": lambda: np.random.choice([1, 2, 7], p=[0.2, 0.5, 0.3]),
    "np.random.randint": lambda: np.random.randint(3, 9, size=2)[1],
    "np.random.permutation": lambda: np.random.permutation(5)[0],
}


@pytest.mark.parametrize("model", STEERED.values(), ids=STEERED)
def test_the_law_is_that_of_a_plain_loop(model):
    random.seed(1), np.random.seed(1)
    assert same_law(values(model, 1500), np.array([model() for _ in range(1500)], float)) < REFUTES


@pytest.mark.parametrize(
    "unsteered", [lambda: np.random.permutation(9)[0], lambda: np.random.choice(9, 2, False)[0]]
)
def test_a_rows_unsteered_draws_do_not_depend_on_which_earlier_rows_made_any(unsteered):
    def simulate(share):
        u = np.random.rand()
        drawn = unsteered() if u < share else 0
        return drawn * (u < 0.3)

    report = compare(lambda: simulate(0.3), lambda: simulate(0.8), n=600, use="sobol", seed=1)
    assert report.estimate == report.stderr == 0
    assert abs(report.systems[0]["targets"]["value"]["estimate"] - 1.2) < 0.3


def test_pandas_samples_are_replayed():
    model = probed(lambda: pd.Series(range(1000)).sample(1).iloc[0]).model
    assert (on_points(model, 5).values == on_points(model, 5).values).all()


def wait(mean):
    return random.expovariate(1 / mean)


def test_sources_are_told_apart_by_path_parameter_generator_and_column():
    def simulate(seed):
        generators = [default_rng([seed, number]) for number in range(2)]
        total = wait(1) + wait(1)
        total += sum(wait(mean) for mean in (2, 3, 3))
        total += sum(wait(1 + random.random()) for _ in range(12))
        total += sum(generator.normal() for generator in generators * 4)
        return total + np.random.standard_t(5, size=(20, 2)).sum()

    segments = probed(simulate).model.segments
    assert [(segment.family, segment.draws) for segment in segments] == [
        *[("expon", 1)] * 3, ("expon", 2), ("uniform", 12), ("expon", 12),
        *[("norm", 4)] * 2, *[("t", 20)] * 2,
    ]  # fmt: skip
    assert segments[0].where.endswith(f"test_capture.py:{wait.__code__.co_firstlineno + 1}")


def test_an_activity_that_can_begin_in_two_ways_is_one_source():
    def serve():
        return wait(2)

    def simulate():
        gaps = sum(wait(3) for _ in range(5))
        return gaps + sum(serve() for _ in range(3)) + sum(serve() for _ in range(4))

    assert [segment.draws for segment in probed(simulate).model.segments] == [5, 7]


def test_a_column_is_drawn_from_its_own_coordinates():
    model = probed(lambda: np.random.rand(10, 3)[:, 1].sum()).model
    batch = on_points(model)
    column = batch.points.uniforms[:, model.segments[1].columns]
    assert batch.values[:, 0] == pytest.approx(column.sum(axis=1))


def test_a_threshold_leaves_room_for_a_long_path_only_where_there_can_be_one():
    def failures():
        count = 0
        while random.random() < 1e-3:
            count += 1
        return count

    assert probed(failures).model.dimension == 1
    assert probed(Problem(failures, above=2)).model.dimension == 256
    fixed = Problem(lambda: sum(random.random() for _ in range(3)), above=2.9)
    assert probed(fixed).model.dimension == 3


def test_a_generator_still_serves_as_a_key():
    weights = {RNG: 2}
    assert values(lambda: weights[RNG] + 0 * RNG.random(), rows=2).tolist() == [2, 2]


def test_totals_are_the_centred_sums_of_the_draws_used_however_many():
    def simulate():
        count = 9000 if random.random() < 0.1 else random.randrange(20)
        return sum(random.expovariate(1) - 1 for _ in range(count))

    model = probed(simulate).model
    batch = on_points(model, 30)
    (column,) = (at for at, segment in enumerate(model.segments) if segment.family == "expon")
    assert batch.totals[:, column] == pytest.approx(batch.values[:, 0])


def queue(speed, extra_draws):
    def simulate():
        wait = total = 0.0
        for _ in range(extra_draws):
            random.expovariate(7)
        for _ in range(5000):
            wait = max(wait + random.expovariate(speed) - random.expovariate(0.5), 0)
            total += wait
        return total / 5000

    return simulate


def test_a_comparison_keeps_sources_in_step_past_their_coordinates():
    report = compare(queue(1, 0), queue(1, 300), n=24, seed=1)
    assert report.estimate == 0


def mixture():
    return RNG.normal() + uniform() + random.sample(range(9), 2)[0] + LEHMER.random()


@pytest.mark.slow
def test_the_seed_replays_a_run_on_any_workers():
    def run(**workers):
        report = advise(mixture, n=200, seed=1, use="antithetic", **workers)
        return report.estimate, report.stderr

    with ThreadPoolExecutor(3) as threads:
        assert run() == run(workers=2) == run(executor=threads)


def test_blocks_in_several_threads_at_once_give_what_they_give_alone():
    model = probed(mixture).model
    alone = [on_points(model, 200, seed).values for seed in range(4)]
    with ThreadPoolExecutor(4) as threads:
        together = list(threads.map(lambda seed: on_points(model, 200, seed).values, range(4)))
    assert np.array_equal(alone, together)
    assert_mean(np.ravel(alone), 5)


def test_numba_compiles_in_a_replication_and_its_seed_replays_it():
    @pytest.importorskip("numba").njit
    def compiled(seed):
        np.random.seed(seed), random.seed(seed + 1)
        return np.random.normal() + random.random()

    found = probed(lambda seed: compiled(seed))
    assert not found.findings
    assert_mean(on_points(found.model, 400).values, 0.5)


def test_system_entropy_is_named():
    found = probed(lambda: int.from_bytes(os.urandom(6)) + random.random())
    assert codes(found) == {"outside-randomness"}
    assert "test_capture.py" in found.findings[0].message


class Reservoir:
    def __init__(self):
        self.level = 0.0

    def simulate(self, rng):
        self.level = max(self.level + rng.normal(-0.3), 0.0)
        return self.level

    def in_batches(self, rng, n):
        levels = self.level + rng.normal(size=n)
        self.level = max(levels[-1], 0.0) / 2
        return levels

    def given(self, rain):
        self.level = max(self.level / 2 + rain, 0.0)
        return self.level


WITH_MEMORY = {
    "one at a time": lambda: Reservoir().simulate,
    "vectorized": lambda: Reservoir().in_batches,
    "declared": lambda: Problem(Reservoir().given, {"rain": stats.norm()}),
}


@pytest.mark.parametrize("make", WITH_MEMORY.values(), ids=WITH_MEMORY)
def test_a_memory_is_named_though_it_is_often_empty(make):
    for seed in range(12):
        found = probed(make(), seed=seed)
        assert codes(found) == {"state-carried"}
        assert "`level`" in found.findings[0].message


@pytest.mark.parametrize(("n", "most"), [(64, 4), (256, 4), (1000, 12)])
def test_the_opening_is_frugal_and_counts_every_call(n, most):
    seeds, evaluator = [], evaluator_for(n)
    found = probe_model(Problem(lambda seed: seeds.append(seed) or reseeding(seed)), evaluator)
    assert len(seeds) == evaluator.budget.spent <= most
    assert all(type(seed) is int and 0 <= seed < 2**31 for seed in seeds)
    assert found.model.dimension == 1
    assert not found.findings


@pytest.mark.parametrize("draw", [("random", ()), ("wald", (1, 1))], ids=["steered", "not"])
def test_wide_rows_are_never_first_asked_for_in_bulk(draw):
    sizes = []

    def simulate(rng, n):
        sizes.append(n)
        return getattr(rng, draw[0])(*draw[1], (n, 100_000)).mean(axis=1)

    assert probed(simulate, n=1000).model.footprint == 100_000
    assert sizes[0] == 2
