"""In all but their values, steered draws are NumPy's: every method, in every form of call."""

import copy
import inspect
import itertools
import pickle
import warnings

import numpy as np
import pytest

from tests.opened import assert_mean, on_points, probed, values
from varred_core.capture.replication import Replication
from varred_core.capture.seeds import Seeds
from varred_core.draws.generator import PlannedLegacy
from varred_core.draws.sites import Layout
from varred_core.draws.tapes import Tape

VALID = {
    "beta": (2, 3), "binomial": (5, 0.3), "chisquare": (3,), "choice": ([1.5, 2, 4],),
    "dirichlet": ([1, 2],), "exponential": (2,), "f": (3, 4), "gamma": (2, 3), "geometric": (0.3,),
    "gumbel": (1, 2), "hypergeometric": (4, 5, 3), "integers": (2, 9), "laplace": (1, 2),
    "logistic": (1, 2), "lognormal": (1, 2), "logseries": (0.5,), "multinomial": (4, [0.5, 0.5]),
    "multivariate_hypergeometric": ([3, 4], 2), "multivariate_normal": ([0, 1], [[2, 1], [1, 2]]),
    "negative_binomial": (3, 0.4), "noncentral_chisquare": (3, 1), "noncentral_f": (3, 4, 1),
    "normal": (1, 2), "pareto": (3,), "poisson": (3,), "power": (2,), "random": (),
    "rayleigh": (2,), "standard_cauchy": (), "standard_exponential": (), "standard_gamma": (2,),
    "standard_normal": (), "standard_t": (4,), "triangular": (0, 1, 3), "uniform": (1, 2),
    "vonmises": (0, 1), "wald": (1, 2), "weibull": (2,), "zipf": (3,),
}  # fmt: skip
SIZES = [None, 0, 3, (), (2, 3), (0, 3), [2], np.int8(2), -1, 2.0, "3", (2, None)]
ODD_VALUES = [
    0, -0.0, -1, 1, 0.5, 2.5, True, 1e-300, 1e308, 10**30, 10**400, np.inf, -np.inf, np.nan, None,
    "2", 1j, np.float32(2), np.float64(0.5), np.int32(2**31 - 5), np.uint8(3), np.int64(4),
    2**31 + 5, np.array(2), np.array(0.5), [], [1, 2, 3], [0.5], [0.5, 0], [1, -1], [1, np.nan],
    [[1], [2]], [[1, 2], [3]], np.asfortranarray(np.full((2, 3), 0.5)), ["a", "b"], [None, 1],
    np.ones((2, 3), int), range(1, 4),
]  # fmt: skip


def steered():
    return Replication(Tape(1, Layout()), np.random.default_rng(1), Seeds(), {}).rng


def legacy():
    run = Replication(Tape(1, Layout()), np.random.default_rng(1), Seeds(), {})
    return PlannedLegacy(np.random.RandomState(1), run.feed(""), run)


def outcome(generator, method, arguments, named):
    """All that can be seen of a call, but for the values of its finite draws."""
    named = {name: copy.deepcopy(value) for name, value in named.items()}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = getattr(generator, method)(*arguments, **named)
    except Exception as error:
        return type(error), str(error)
    if not isinstance(result, np.ndarray):
        return type(result) if method != "choice" or np.ndim(result) else "an item"
    layout = result.flags.c_contiguous, result.flags.writeable
    return result.shape, result.dtype, layout, result is named.get("out")


def calls_of(method, valid):
    for size in SIZES:
        yield valid, {"size": size}
    for at, odd, size in itertools.product(range(len(valid)), ODD_VALUES, [None, 3, (2, 3)]):
        yield (*valid[:at], odd, *valid[at + 1 :]), {"size": size}


def differences(method, calls, ours, numpys):
    return [
        (arguments, named, got, expected)
        for arguments, named in calls
        if (got := outcome(ours, method, arguments, named))
        != (expected := outcome(numpys, method, arguments, named))
    ]


def test_every_method_that_draws_is_among_those_compared():
    methods = {name for name in dir(np.random.Generator) if not name.startswith("_")}
    others = {"bit_generator", "spawn", "bytes", "permutation", "permuted", "shuffle"}
    assert methods - others == set(VALID)


@pytest.mark.parametrize("method", VALID)
def test_types_shapes_layouts_and_errors_are_a_generators(method):
    ours, numpys = steered(), np.random.default_rng(1)
    is_numpys_own = not inspect.ismethod(getattr(ours, method)) or not inspect.isfunction(
        getattr(type(ours), method)
    )
    calls = [(VALID[method], {"size": 3})] if is_numpys_own else calls_of(method, VALID[method])
    assert not differences(method, calls, ours, numpys)


LEGACY = {
    name: valid
    for name, valid in (VALID | {"randint": (2, 9), "random_sample": ()}).items()
    if hasattr(np.random.RandomState, name) and inspect.isfunction(getattr(PlannedLegacy, name))
}


@pytest.mark.parametrize("method", LEGACY)
def test_they_are_a_random_states_too(method):
    calls = calls_of(method, LEGACY[method])
    assert not differences(method, calls, legacy(), np.random.RandomState(1))


DTYPES = [np.float32, "f4", float, np.dtype("f8"), ">f8", np.float16, int, None, "nonsense"]
BUFFERS = [
    np.empty(3), np.empty(3, np.float32), np.empty((2, 3), order="F"), np.empty(6)[::2],
    np.empty(()), np.empty(3, int), [0.0] * 3, np.broadcast_to(0.0, 3),
]  # fmt: skip


@pytest.mark.parametrize(
    "method", ["random", "standard_normal", "standard_exponential", "standard_gamma"]
)
def test_precisions_and_buffers_are_numpys(method):
    options = itertools.product([None, 3, (2, 3)], DTYPES, [None, *BUFFERS])
    calls = [(VALID[method], dict(zip(("size", "dtype", "out"), o, strict=True))) for o in options]
    assert not differences(method, calls, steered(), np.random.default_rng(1))


def test_whole_numbers_of_every_type_are_numpys():
    bounds = [
        (5,),
        (-3, 3),
        (0, 256),
        (0, 255),
        (3, 3),
        ([1, 2], 7),
        (np.int32(2**31 - 5), 2**31 + 5),
    ]
    dtypes = [np.int8, np.uint8, "i4", np.int64, np.uint64, int, bool, float, ">i4", None]
    options = itertools.product(bounds, [None, 2], dtypes, [False, True])
    calls = [(b, {"size": s, "dtype": d, "endpoint": e}) for b, s, d, e in options]
    assert not differences("integers", calls, steered(), np.random.default_rng(1))
    assert steered().integers(np.int32(2**31 - 5), 2**31 + 5) >= 2**31 - 5


def test_choices_are_numpys():
    table = np.arange(6.0).reshape(3, 2)
    chances = [None, [0.2, 0.3, 0.5], [0.5, 0.6, 0], [-1, 1, 1], [0.5, 0.5], [np.nan, 0, 1], "abc"]
    options = itertools.product(
        [3, table, table.T, list("abc")], [None, (), 2, (2, 2)], [True, False], chances, [0, 1]
    )
    calls = [(option, {}) for option in options]
    assert not differences("choice", calls, steered(), np.random.default_rng(1))
    assert not np.shares_memory(steered().choice(table), table)


@pytest.mark.parametrize("draw", [{"dtype": np.float32}, {"out": np.empty(1)}], ids=str)
def test_single_precision_and_buffers_follow_the_design(draw):
    batch = on_points(probed(lambda rng: rng.random(1, **draw)[0]).model)
    assert batch.values == pytest.approx(batch.points.uniforms, abs=1e-7)


def test_spawned_generators_follow_the_design():
    batch = on_points(probed(lambda rng: [child.random() for child in rng.spawn(2)][1]).model)
    assert (batch.values[:, 0] == batch.points.uniforms[:, 1]).all()


def test_drawn_joint_normals_do_not_depend_on_units():
    deviations = np.array([3e3, 1e-4, 1e10])
    correlations = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
    covariance = correlations * np.outer(deviations, deviations)
    drawn = steered().multivariate_normal(np.zeros(3), covariance, 40_000) / deviations
    assert np.cov(drawn.T) == pytest.approx(correlations, abs=4 * (2 / 40_000) ** 0.5)


def restored(rng):
    draw, state = rng.gamma, rng.bit_generator.state
    first = draw(2.0), rng.normal(size=3).sum()
    rng.bit_generator.state = state
    return first == (draw(2.0), rng.normal(size=3).sum())


REPEATS = {
    "restored": restored,
    "deepcopy": lambda rng: copy.deepcopy(rng).poisson(900) == rng.poisson(900),
    "pickle": lambda rng: pickle.loads(pickle.dumps(rng)).normal() == rng.normal(),
    "copied bits": lambda rng: (
        np.random.Generator(copy.deepcopy(rng.bit_generator)).normal() == rng.normal()
    ),
    "shallow copy": lambda rng: copy.copy(rng).random() != rng.random(),
}
KEPT = np.random.default_rng(5)
GENERATORS = {
    "given": lambda use: lambda rng: rng.normal() * 0 + use(rng),
    "seeded": lambda use: lambda seed: (rng := np.random.default_rng(seed)).normal() * 0 + use(rng),
    "kept": lambda use: lambda: KEPT.normal() * 0 + use(KEPT),
}


@pytest.mark.parametrize("generator", GENERATORS.values(), ids=GENERATORS)
@pytest.mark.parametrize("repeats", REPEATS.values(), ids=REPEATS)
def test_a_saved_state_gives_the_same_draws_again(generator, repeats):
    assert values(generator(repeats), rows=10).all()


@pytest.mark.parametrize("generator", GENERATORS.values(), ids=GENERATORS)
def test_jumped_generators_are_independent_from_row_to_row(generator):
    def jumped(rng):
        return np.random.Generator(rng.bit_generator.jumped()).exponential(size=20).mean()

    model = probed(generator(jumped)).model
    for batch in (on_points(model, 200), model.sample(200, np.random.default_rng(1))):
        sample = batch.values[:, 0]
        assert_mean(sample, 1)
        assert abs(np.corrcoef(sample[1:], sample[:-1])[0, 1]) < 4 / 200**0.5
