"""A seed that is used twice is steered only where that keeps the law, in every replication."""

# ruff: noqa: NPY002

import copy
import itertools
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.random import PCG64, Generator, RandomState, default_rng
from scipy import stats

from tests.exact import tip_codes
from tests.opened import evaluator_for, on_points, probed, values
from varred_core import Problem, advise
from varred_core.capture.lineages import Tangled
from varred_core.draws import feeds
from varred_core.probing.first_calls import probe_model

LARGE = 20240101


def model_and_rows(simulate, rows):
    """Started over if a late replication breaks the rule, as `advise` is."""
    try:
        return (model := probed(simulate).model), on_points(model, rows).values
    except Tangled:
        model = probe_model(Problem(simulate), evaluator_for(), tangled=True).model
        return model, on_points(model, rows).values


def arm(seed, policy):
    rng = default_rng(seed)
    load = rng.exponential()
    return rng.gamma(2.2 if policy and load > 4 else 2, size=5).sum()


def arms(seed):
    return arm(seed, 0) > arm(seed, 1)


@pytest.mark.slow
def test_a_late_use_for_another_law_starts_the_run_over(tmp_path):
    """A loop gives under 0.001, and independent draws for the two shapes 0.007."""
    assert probed(arms, n=256).model.dimension
    options = {"n": 3000, "seed": 1, "use": "plain"}
    report = advise(arms, **options, checkpoint=tmp_path / "run")
    assert report.estimate < 0.002
    assert report.evaluations <= 3000
    assert "draws-unseen" in tip_codes(report)
    assert advise(arms, **options, checkpoint=tmp_path / "run").targets == report.targets
    with ThreadPoolExecutor(2) as threads:
        assert advise(arms, **options, executor=threads).targets == report.targets


def uniform_times_bernoulli(seed):
    sizes = stats.uniform.rvs(size=10, random_state=seed)
    return np.mean(sizes * stats.bernoulli.rvs(0.7, size=10, random_state=seed))


def two_normals(seed):
    return random.Random(seed).gauss(0, 1) * random.Random(seed).normalvariate(0, 1)


@pytest.mark.parametrize(("model", "mean"), [(uniform_times_bernoulli, 0.245), (two_normals, 0)])
def test_two_routes_from_one_seed_are_related_as_in_a_loop(model, mean):
    report = advise(model, n=400, seed=1, use="plain")
    assert abs(report.estimate - mean) < 4 * report.stderr


def test_one_seed_for_one_law_stays_steered_whatever_its_location_and_scale():
    def simulate(seed):
        first, second = default_rng(seed), default_rng(seed)
        random.seed(seed), random.shuffle([1, 2, 3]), random.Random(seed)  # which never draws
        waits = first.exponential(1, 3) - second.exponential(2, 3) / 2
        return (
            abs(waits).sum() + abs(first.normal(1, 2) - 1 - 2 * second.normal()) + random.random()
        )

    model, rows = model_and_rows(simulate, 20)
    assert model.dimension >= 5
    assert (rows < 1 + 1e-9).all()


def test_every_way_to_roll_a_die_is_steered_alike():
    def simulate(seed):
        one, two, three = (random.Random(seed) for _ in range(3))
        return one.randint(1, 6) == two.randrange(1, 7) == three.choice(range(1, 7))

    model, rows = model_and_rows(simulate, 20)
    assert model.dimension == 1
    assert rows.all()


def test_laws_that_were_not_remembered_are_not_trusted(monkeypatch):
    monkeypatch.setattr(feeds, "_MEMORY", 8)

    def simulate(seed):
        twins = random.Random(seed), random.Random(seed)
        for twin in twins * 100:
            twin.random()
        return twins[0].gauss() == twins[1].normalvariate()

    assert not model_and_rows(simulate, 10)[1].any()


def test_a_model_that_fails_on_tangled_draws_is_not_blamed():
    def simulate(seed):
        whole, prefix = default_rng(seed).random(4), default_rng(seed).random(2)
        assert whole[1] == prefix[1]
        return whole[0]

    assert len(set(values(simulate))) == 40


def test_large_seeds_from_a_few_values_choose_among_fixed_numbers():
    def simulate():
        return random.Random(1_000_003 * random.randrange(1, 300)).random()

    fixed = {random.Random(1_000_003 * k).random() for k in range(1, 300)}
    assert set(model_and_rows(simulate, 200)[1][:, 0]) <= fixed


def test_a_constant_that_a_late_branch_puts_in_the_place_of_a_seed_gives_its_real_numbers():
    is_taken = False
    model = probed(lambda seed: default_rng(LARGE if is_taken else seed).random()).model
    is_taken = True
    assert model.dimension
    assert (on_points(model, 3).values == default_rng(LARGE).random()).all()


def test_the_global_generator_takes_another_bit_generator():
    def fixed():
        np.random.set_bit_generator(bits := PCG64(5))
        first = np.random.normal()
        np.random.seed(6)
        return [first, np.random.rand(), np.random.get_bit_generator() is bits]

    def seeded(seed):
        np.random.set_bit_generator(PCG64(seed))
        return np.random.rand() == default_rng(seed).random()

    before = np.random.get_bit_generator()
    exact = [RandomState(PCG64(5)).normal(), default_rng(6).random(), 1]
    assert (on_points(probed(fixed).model, 3).values == exact).all()
    assert values(seeded, 5).all()
    assert np.random.get_bit_generator() is before


STDLIB_MAKERS = [
    random.Random,
    lambda seed: (random.seed(seed), random)[1],
    lambda seed: random.Random(seed + 1),
    lambda seed: random.Random(LARGE),
    lambda seed: random,
]
NUMPY_MAKERS = [
    default_rng,
    RandomState,
    lambda seed: (np.random.seed(seed), np.random)[1],
    lambda seed: default_rng(seed).spawn(1)[0],
    lambda seed: default_rng(seed % 2),
    lambda seed: RandomState([seed]),
    lambda seed: Generator(PCG64(seed)),
    lambda seed: np.random,
]
STDLIB_DRAWS = {
    "uniform": lambda g: g.uniform(1, 3),
    "normal": lambda g: g.normalvariate(),
    "other normal": lambda g: g.gauss(),
    "exponential": lambda g: g.expovariate(2),
    "gamma": lambda g: g.gammavariate(2, 1),
    "other gamma": lambda g: g.gammavariate(2.2, 1),
    "die": lambda g: g.randint(1, 6),
    "coin": lambda g: g.choices([0, 1], [0.3, 0.7])[0],
    "array": lambda g: g.choices(range(9), k=2)[1],
    "not steered": lambda g: g.sample(range(9), 1)[0],
    "extreme": lambda g: g.weibullvariate(1, 2),
    "count": lambda g: g.randrange(0, 12, 2),
}
NUMPY_DRAWS = {
    "uniform": lambda g: g.uniform(1, 3),
    "normal": lambda g: g.normal(),
    "other normal": lambda g: g.multivariate_normal([0, 0], [[2, -1], [-1, 1]])[0],
    "exponential": lambda g: g.exponential(2),
    "gamma": lambda g: g.gamma(2),
    "other gamma": lambda g: g.gamma(2.2),
    "die": lambda g: g.choice(6),
    "coin": lambda g: g.binomial(1, 0.7, 2)[0],
    "array": lambda g: g.random(2)[0],
    "not steered": lambda g: g.permutation(9)[-1],
    "extreme": lambda g: g.gumbel(1, 3),
    "count": lambda g: g.geometric(0.4),
}
MAKERS = STDLIB_MAKERS + NUMPY_MAKERS
ACTIONS = st.sampled_from([*STDLIB_DRAWS, "copy", "rejection"])
STEPS = st.lists(st.tuples(ACTIONS, st.none() | ACTIONS), min_size=1, max_size=2)
"""Each is an action, and perhaps another that a rare branch takes in its place."""
PROGRAMS = st.lists(st.tuples(st.integers(0, len(MAKERS) - 1), STEPS), min_size=1, max_size=2)


def step(generator, action):
    """The generator to go on with, and a number."""
    if action == "copy":
        is_module = generator in (random, np.random)
        return generator if is_module else copy.deepcopy(generator), generator.random()
    if action == "rejection":
        return generator, next(u for u in iter(generator.random, None) if u < 0.5)
    draws = NUMPY_DRAWS if hasattr(generator, "normal") else STDLIB_DRAWS
    return generator, draws[action](generator)


def run(program, seed, is_rare):
    """Each generator is made twice, and in the rare branch the second takes the other actions."""
    drawn = []
    for (maker, steps), may_branch in itertools.product(program, (False, True)):
        generator = MAKERS[maker](seed)
        for usual, rare in steps:
            generator, number = step(generator, rare if rare and may_branch and is_rare else usual)
            drawn.append(float(number))
    return drawn


def features(rows):
    """The ranks, their products, and whether two numbers are equal."""
    ranks = stats.rankdata(rows, axis=0) / len(rows) - 0.5
    pairs = list(itertools.combinations(range(rows.shape[1]), 2))
    products = [ranks[:, a] * ranks[:, b] for a, b in pairs]
    return np.column_stack([ranks, *products, *(rows[:, a] == rows[:, b] for a, b in pairs)])


@pytest.mark.slow
@settings(max_examples=25)
@given(PROGRAMS)
@example([(0, [("normal", "other normal")])])
@example([(1, [("die", "not steered"), ("uniform", None)])])
@example([(5, [("gamma", "other gamma")])])
@example([(5, [("uniform", "extreme")])])
@example([(5, [("exponential", "count")])])
@example([(7, [("array", "coin")])])
def test_any_small_program_has_the_joint_law_of_a_plain_loop(program):
    """The rare branch is one that none of the first replications takes, and all the later do."""
    rows, is_rare = 120, False

    def simulate(seed):
        return run(program, seed, is_rare)

    model, is_rare = probed(simulate, n=400).model, True
    try:
        steered = on_points(model, rows).values
    except Tangled:
        model = probe_model(Problem(simulate), evaluator_for(400), tangled=True).model
        steered = on_points(model, rows).values
    random.seed(1), np.random.seed(1)
    plain = np.array([simulate(seed) for seed in random.sample(range(2**28), rows)])
    ours, theirs = np.split(features(np.vstack([steered, plain])), 2)
    stderr = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / rows)
    assert (abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= 4.5 * stderr + 1e-12).all()
