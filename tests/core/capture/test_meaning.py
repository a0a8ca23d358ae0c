"""Whatever a model does with its seeds and states, it means what it does in a plain loop."""

# ruff: noqa: NPY002

import copy
import functools
import random
import time

import numpy as np
import pytest
from scipy import stats

from tests.core.capture.test_capture import Lehmer
from tests.exact import assert_near
from tests.opened import assert_mean, codes, on_points, probed, values
from varred_core import Problem, advise
from varred_core.draws import feeds
from varred_core.draws.last_bits import with_fair_last_bits
from varred_core.statistics.evidence import REFUTES, same_law

LARGE = 20240101


def reseeded(seed):
    random.seed(seed)
    return random.gauss() + random.gauss()


def reseeded_numpy(seed):
    np.random.seed(seed)
    return np.random.gamma(2)


SEEDED = {
    "random.seed": reseeded,
    "Random": lambda seed: random.Random(seed).gammavariate(2, 1),
    "np.random.seed": reseeded_numpy,
    "RandomState": lambda seed: np.random.RandomState(seed).normal(size=3).sum(),
    "default_rng": lambda seed: np.random.default_rng(seed).normal(),
    "spawned": lambda seed: np.random.default_rng(seed).spawn(1)[0].normal(),
    "subclass": lambda seed: Lehmer(seed).normalvariate(),
}
each_way_to_seed = pytest.mark.parametrize("draw", SEEDED.values(), ids=SEEDED)


@each_way_to_seed
@pytest.mark.parametrize("constant", [42, LARGE])
def test_a_constant_seed_gives_its_real_numbers_and_is_named(draw, constant):
    found = probed(lambda: draw(constant))
    assert (on_points(found.model, 5).values == draw(constant)).all()
    assert (found.batch.values == draw(constant)).all()
    (finding,) = found.findings
    assert finding.code == "constant-output"
    assert "test_meaning.py:" in finding.message


@each_way_to_seed
def test_vary_seeds_makes_it_random_and_keeps_equal_seeds_equal(draw):
    found = probed(Problem(lambda: {"a": draw(42), "b": draw(42), "c": draw(7)}, vary_seeds=True))
    a, b, c = on_points(found.model, 10).values.T
    assert len({*a, *c}) == 20
    assert (a == b).all()
    assert not found.findings


@each_way_to_seed
@pytest.mark.parametrize("offset", [0, LARGE])
def test_a_seed_of_few_values_chooses_among_fixed_numbers(draw, offset):
    assert set(values(lambda seed: draw(seed % 3 + offset))) == {draw(offset + k) for k in range(3)}


@each_way_to_seed
def test_one_seed_twice_gives_the_same_draws_even_in_a_branch_that_no_first_run_took(draw):
    is_taken = False

    def simulate(seed):
        first = draw(seed)
        return {"first": first, "again": draw(seed) if is_taken else first}

    model, is_taken = probed(simulate).model, True
    first, again = on_points(model, 10).values.T
    assert model.dimension
    assert (first == again).all()


@each_way_to_seed
def test_fixed_data_beside_random_draws_are_kept_in_such_a_branch_too(draw):
    is_taken = False
    model = probed(lambda seed: [draw(seed), draw(LARGE) if is_taken else 0][1]).model
    is_taken = True
    assert (on_points(model, 5).values == draw(LARGE)).all()


@pytest.mark.parametrize("make", [random.Random, np.random.default_rng, np.random.RandomState])
def test_data_that_the_first_call_builds_from_an_older_generator_are_its_real_numbers(make):
    generator = make(1)
    data = functools.cache(lambda: generator.random())
    batch = on_points(probed(lambda: data() + generator.random()).model)
    assert batch.values == pytest.approx(make(1).random() + batch.points.uniforms)


def test_one_seed_for_two_laws_keeps_their_joint_law():
    def simulate(seed):
        return random.Random(seed).gammavariate(2, 1) * random.Random(seed).gauss()

    found = probed(simulate)
    assert codes(found) == {"draws-unseen"}
    plain = np.array([simulate(seed) for seed in range(1500)])
    assert same_law(on_points(found.model, 1500).values[:, 0], plain) < REFUTES


def test_one_seed_by_two_routes_gives_the_same_draws():
    def simulate(seed):
        by_hand = np.random.Generator(np.random.PCG64(seed)).normal()
        child = np.random.default_rng(np.random.SeedSequence(seed + 1).spawn(1)[0]).normal()
        spawned = np.random.default_rng(seed + 1).spawn(1)[0].normal()
        return by_hand == np.random.default_rng(seed).normal() and child == spawned

    assert values(simulate, 5).all()


def test_one_draw_from_scipy_is_the_scalar_draw_of_the_same_seed():
    def simulate(seed):
        rng, twin = np.random.default_rng(seed), np.random.default_rng(seed)
        laws = stats.gamma(2.5), stats.expon(), stats.poisson(4)
        drawn = [law.rvs(random_state=rng) for law in laws]
        return drawn == [twin.standard_gamma(2.5), twin.standard_exponential(), twin.poisson(4)]

    found = probed(simulate)
    assert found.model.dimension == 3
    assert on_points(found.model, 20).values.all()


def test_one_seed_twice_gives_the_same_draws_past_what_is_remembered(monkeypatch):
    monkeypatch.setattr(feeds, "_MEMORY", 50)

    def simulate(seed):
        generator = random.Random(seed)
        first = [generator.gauss() for _ in range(300)]
        again = random.Random(seed)
        return first == [again.gauss() for _ in range(300)]

    assert values(simulate, 5).all()


def test_saved_states_of_the_global_generators_are_honoured():
    def simulate():
        random.random(), np.random.rand()
        states, twin = (random.getstate(), np.random.get_state()), copy.deepcopy(random._inst)
        first = random.gauss(), np.random.normal()
        random.setstate(states[0]), np.random.set_state(states[1])
        return first == (random.gauss(), np.random.normal()) and first[0] == twin.gauss()

    assert values(simulate, 10).all()


def test_a_state_from_outside_gives_its_real_numbers():
    bits, state = np.random.PCG64(1), random.Random(1).getstate()
    rng, start = np.random.Generator(bits), bits.state

    def simulate():
        random.setstate(state)
        bits.state = start
        return random.random() + rng.random()

    assert set(values(simulate, 5)) == {simulate()}


class Squared(Lehmer):
    def random(self):
        return Lehmer.random(self) ** 2


class Rooted(random.Random):
    def random(self):
        return super().random() ** 0.5


class Evenly(random.Random):
    def __init__(self, seed):
        self.x = seed / 2**31

    def random(self):
        self.x = (self.x + 0.6180339887498949) % 1
        return self.x


class Mirrored(random.Random):
    def random(self):
        return 1 - super().random()


class Loaded(random.Random):
    def getrandbits(self, k):
        return 0


OTHER_LAWS = {
    "own recurrence": (lambda seed: Squared(seed).uniform(0, 3), 1),
    "built on random": (lambda seed: Rooted(seed).uniform(0, 3), 2),
    "not independent": (
        lambda seed: ((g := Evenly(seed)).random() - g.random()) % 1,
        0.381966011250105,
    ),
    "antithetic": (lambda seed: Mirrored(seed).random() + random.Random(seed).random(), 1),
    "other bits": (lambda seed: Loaded(seed).randint(1, 6), 1),
}


@pytest.mark.parametrize(("model", "mean"), OTHER_LAWS.values(), ids=OTHER_LAWS)
def test_a_subclass_with_another_law_keeps_it(model, mean):
    sample = values(model, 400)
    assert_mean(sample, mean)
    assert sample.std() == pytest.approx(np.std([model(LARGE * k) for k in range(100)]), 0.3, 1e-9)


SEQUENCE = np.random.SeedSequence(1)


@pytest.mark.parametrize(
    "model",
    [
        lambda: random.Random(time.time_ns()).random(),
        lambda: np.random.default_rng(SEQUENCE.spawn(1)[0]).random(),
    ],
    ids=["the clock", "an older SeedSequence"],
)
def test_seeds_that_are_new_each_time_are_replaced_by_ours(model):
    found = probed(model)
    batch = on_points(found.model)
    assert (batch.values == with_fair_last_bits(batch.points.uniforms)).all()
    assert not found.findings


def test_methods_follow_a_generator_that_is_given_a_random_of_its_own():
    def squared(seed):
        generator = random.Random(seed)
        uniform = generator.random
        generator.random = lambda: uniform() ** 2
        return generator.uniform(0, 3)

    assert_near(advise(squared, use="sobol", n=200, seed=1), 1)
