"""How a simulation is to be called, as far as its signature tells."""

import dis
import enum
import inspect
import itertools
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_GENERATOR_WORDS = "rng", "rand", "gen"
_ROW_COUNTS = "n", "size", "rows"
_SEED_NAMES = "seed", "random_seed", "random_state"
SEED_BITS = 28, 22, 18
"""The widths of the seeds to try in turn. In 32 bits they can be multiplied by 15, 1000, 10,000."""


class Argument(enum.Enum):
    """What a simulation is given to draw with."""

    GENERATOR = "rng"
    SEED = "seed"
    NOTHING = ""


@dataclass(frozen=True)
class Form:
    argument: Argument = Argument.GENERATOR
    keyword: str | None = None
    """The argument's name, if it can only be passed by that."""
    seed_names: tuple[str, ...] = ()
    """The other parameters that get seeds."""
    seed_bits: int = SEED_BITS[0]
    size: str | None = None
    """The parameter for the number of paths, if the function returns their mean."""

    @property
    def takes_a_seed(self) -> bool:
        return self.argument is Argument.SEED or bool(self.seed_names)


def form_with_inputs(model: object, inputs: Container[str]) -> Form:
    seeds = (seed.name for seed in _seed_parameters(model) if seed.name not in inputs)
    return Form(Argument.NOTHING, seed_names=tuple(seeds))


def forms_of(simulate: object) -> tuple[Form, ...]:
    """The likeliest form first. The next is for a simulation that fails in that one."""
    forms = _forms_by_first_parameter(simulate)
    signature = signature_of(simulate)
    first = next(iter(signature.parameters), None) if signature else None
    seeds = [seed for seed in _seed_parameters(simulate) if seed.name != first]
    names = tuple(seed.name for seed in seeds)
    # Code such as `rng = random_state or np.random` wants no number, and does well without one.
    unseeded = forms[:1] if seeds and all(seed.default is None for seed in seeds) else ()
    return *(replace(form, seed_names=names) for form in forms), *unseeded


def _seed_parameters(function: object) -> list[inspect.Parameter]:
    """Those that are named for a seed, unless the default or the code shows a generator."""
    signature = signature_of(function)
    return [
        parameter
        for name, parameter in (signature.parameters.items() if signature else ())
        if name in _SEED_NAMES
        and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        and not (hasattr(parameter.default, "random") or _is_drawn_from(function, name))
    ]


def _forms_by_first_parameter(simulate: object) -> tuple[Form, ...]:
    if (signature := signature_of(simulate)) is None:
        return (Form(),)
    first = next(iter(signature.parameters.values()), None)
    if first is None or first.kind is first.VAR_KEYWORD:
        return (Form(Argument.NOTHING),)
    keyword = first.name if first.kind is first.KEYWORD_ONLY else None
    generator, name = Form(Argument.GENERATOR, keyword), first.name.lower()
    if _is_drawn_from(simulate, first.name) or isinstance(first.default, np.random.Generator):
        return (generator,)
    is_a_setting = isinstance(first.default, float)  # as `seed_money=100.0` is
    is_named_so = any(seed.name == first.name for seed in _seed_parameters(simulate))
    if is_named_so or ("seed" in name and not is_a_setting):
        return Form(Argument.SEED, keyword), generator
    if first.default is first.empty:
        return (generator,)
    words = _GENERATOR_WORDS if first.default is None else ("rng", "random_state")
    both = generator, Form(Argument.NOTHING)
    return both if any(word in name for word in words) else both[::-1]


def guess_in(simulate: object, form: Form) -> str | None:
    """How this form reads the signature, if the parameters' names leave that in doubt."""
    signature = signature_of(simulate)
    if signature is None or not signature.parameters or form.argument is Argument.NOTHING:
        return None
    first, *others = signature.parameters
    if is_vectorized(simulate) and others[0].lower() not in _ROW_COUNTS:
        name, meaning = others[0], "the number of rows, as in `simulate(rng, n)`"
    elif form.argument is Argument.SEED and not first.lower().endswith(_SEED_NAMES):
        name, meaning = first, "a seed, and was given a random whole number"
    elif not any(word in first.lower() for word in ("seed", *_GENERATOR_WORDS)):
        if _is_drawn_from(simulate, first):
            return None
        name, meaning = first, "a NumPy Generator, as in `simulate(rng)`"
    else:
        return None
    return (
        f"`{name}` was taken for {meaning}. If it is a setting of the model, pass a function that "
        "sets it, such as a lambda."
    )


def is_vectorized(simulate: object) -> bool:
    """Whether a function has a second parameter without a default, as `simulate(rng, n)` has."""
    signature = signature_of(simulate)
    parameters = list(signature.parameters.values())[1:2] if signature else []
    return any(
        second.default is second.empty
        and second.name not in _SEED_NAMES
        and second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
        for second in parameters
    )


def signature_of(function: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


def _is_drawn_from(function: Any, parameter: str) -> bool:
    """Whether the code calls a Generator's method on this parameter, and never assigns to it."""
    if (code := getattr(inspect.unwrap(function), "__code__", None)) is None:
        return False
    drawn_from = False
    for step, following in itertools.pairwise(dis.get_instructions(code)):
        names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        if step.opname.startswith(("STORE_FAST", "STORE_DEREF")) and parameter in names:
            return False
        if step.opname.startswith(("LOAD_FAST", "LOAD_DEREF")) and names[-1] == parameter:
            is_lookup = following.opname in ("LOAD_ATTR", "LOAD_METHOD")
            drawn_from |= is_lookup and following.argval in vars(np.random.Generator)
    return drawn_from
