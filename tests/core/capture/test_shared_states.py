"""Generators that share a seed, a state or a bit generator are related as in a plain loop."""

import copy
import random
import sys

import numpy as np
import pytest
from numpy.random import PCG64, Generator, RandomState, default_rng
from scipy import stats

from tests.exact import tip_codes
from tests.opened import on_points, probed, values
from varred_core import ModelError, Problem, ProblemError, advise
from varred_core.draws.last_bits import with_fair_last_bits

each_kind = pytest.mark.parametrize("make", [random.Random, default_rng, RandomState])


@each_kind
def test_older_generators_in_equal_states_give_the_same_draws(make):
    first, twin, other = make(42), make(42), make(43)
    model = probed(lambda: {"a": first.random(), "b": twin.random(), "c": other.random()}).model
    a, b, c = on_points(model, 10).values.T
    assert model.dimension == 2
    assert (a == b).all()
    assert len({*a, *c}) == 20


def test_they_do_so_beside_declared_inputs():
    first, twin = default_rng(1), default_rng(1)
    problem = Problem(lambda x: first.random(len(x)) - twin.random(len(x)), {"x": stats.norm()})
    assert not values(problem).any()


def test_older_generators_on_one_bit_generator_take_turns():
    first = default_rng(1)
    second = Generator(first.bit_generator)
    assert values(lambda: first.random() - second.random()).all()


def test_a_jump_from_a_constant_seed_is_a_constant():
    def simulate():
        return Generator(PCG64(5).jumped()).random()

    assert set(values(simulate)) == {simulate()}


def test_a_jump_from_a_random_seed_is_steered():
    batch = on_points(probed(lambda seed: Generator(PCG64(seed).jumped()).random()).model)
    assert (batch.values == with_fair_last_bits(batch.points.uniforms)).all()


def test_an_advanced_bit_generator_stays_on_the_stream_of_its_seed():
    def simulate(seed):
        return default_rng(seed).random(2)[1] - Generator(PCG64(seed).advance(1)).random()

    assert not values(simulate).any()


@pytest.mark.parametrize("wrap", [lambda bits: default_rng(bits), lambda bits: RandomState(bits)])
def test_an_older_bit_generator_moves_on_between_wrappers_and_is_left_as_found(wrap):
    bits = PCG64(3)
    model = probed(lambda: {"a": wrap(bits).random(), "b": wrap(bits).random()}).model
    drawn = on_points(model, 10).values
    assert len(np.unique(drawn)) == 20
    assert (drawn == on_points(model, 10).values).all()
    assert bits.state == PCG64(3).state


@each_kind
def test_a_template_gives_its_real_numbers(make):
    template = make(8)
    found = probed(lambda: copy.deepcopy(template).random())
    assert set(on_points(found.model).values[:, 0]) == {make(8).random()}
    assert "`template`" in found.findings[0].message


@pytest.mark.parametrize(("moves_on", "distinct"), [(False, 1), (True, 40)])
def test_a_generator_that_is_set_back_is_fixed_unless_it_then_moves_on(moves_on, distinct):
    generator = random.Random(4)

    def simulate():
        state, drawn = generator.getstate(), generator.random()
        generator.setstate(state)
        return generator.random() if moves_on else drawn

    assert len(set(values(simulate))) == distinct


@pytest.mark.parametrize(
    ("touch", "stay_equal"),
    [(lambda twin: twin.getstate(), True), (lambda twin: twin.shuffle([1, 2, 3]), False)],
)
def test_one_seed_twice_parts_ways_in_a_late_branch_as_in_a_loop(touch, stay_equal):
    def simulate(seed):
        first, twin = random.Random(seed), random.Random(seed)
        is_taken = first.random() < 0.03 > twin.random()
        if is_taken:
            touch(twin)
        return {
            "odd": is_taken and (first.random() == twin.random()) != stay_equal,
            "late": is_taken,
        }

    report = advise(simulate, n=600, seed=1, use="plain")
    assert report.targets["odd"]["estimate"] == 0 < report.targets["late"]["estimate"]
    assert "draws-unseen" in tip_codes(report)


SCENARIOS = list(range(10**6, 10**9, 10**7))


@pytest.mark.parametrize("seed_of", [lambda k: f"customer {k}", lambda k: SCENARIOS[k]])
def test_seeds_from_a_fixed_set_give_their_real_numbers(seed_of):
    drawn = values(lambda: random.Random(seed_of(random.randrange(100))).random())
    assert set(drawn) <= {random.Random(seed_of(k)).random() for k in range(100)}


def test_a_model_that_lists_the_seeds_it_was_given_is_still_steered():
    seeds = []

    def simulate(seed):
        seeds.append(seed)
        return random.Random(seed).random()

    assert [probed(simulate).model.dimension for _ in range(2)] == [1, 1]


def test_no_proxy_stays_in_a_module_that_the_model_imports(tmp_path, monkeypatch):
    (tmp_path / "imported_late.py").write_text(
        "from random import gauss\n"
        "from numpy.random import Generator, default_rng, rand\n"
        "RNG = default_rng(1)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    advise(lambda: __import__("imported_late").RNG.random(), n=20, seed=1)
    late = sys.modules.pop("imported_late")
    assert (late.Generator, late.default_rng, type(late.RNG)) == (Generator, default_rng, Generator)
    assert (late.gauss, late.rand) == (random.gauss, np.random.rand)


def test_no_proxy_stays_where_the_model_stores_a_generator():
    shared = {"rng": default_rng(1)}

    def simulate(seed):
        shared["rng"] = default_rng(seed)
        return shared["rng"].random()

    advise(simulate, n=20, seed=1)
    assert type(shared["rng"]) is Generator


def test_a_guess_at_the_signature_is_stated():
    (finding,) = probed(lambda n_seeds=3: random.random()).findings
    assert "`n_seeds` was taken for a seed" in finding.message
    with pytest.raises(ModelError, match="`customers` was taken for a NumPy Generator"):
        probed(lambda customers: sum(range(customers)))
    with pytest.raises(ProblemError, match="`customers` was taken for the number"):
        probed(lambda seed, customers: random.Random(seed).random())


def test_a_setting_with_a_float_default_is_not_a_seed():
    assert (values(lambda seed_money=100.0: seed_money + random.random()) < 101).all()


@pytest.mark.parametrize("order", [1, -1])
def test_one_twister_seeded_through_both_libraries_gives_the_same_draws(order):
    def simulate(seed):
        makers = [random.Random, lambda seed: RandomState([seed])][::order]
        first, second = (make(seed).random() for make in makers)
        return first - second

    assert not values(simulate).any()


@pytest.mark.parametrize(
    "make", [lambda seed: random.Random(seed << 20_000), lambda seed: RandomState([seed] * 624)]
)
def test_a_seed_may_be_as_long_as_the_twisters_state(make):
    assert stats.kstest(values(lambda seed: make(seed).random()), "uniform").pvalue > 1e-4
