"""Put compiled code in front of the methods that make the commonest scalar draws, if it was built.

A shortcut gives the very number that its method would, so only the speed depends on it.
"""

import enum
import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

from varred_core.compiled import compiled

Method = TypeVar("Method", bound=Callable[..., Any])

_shortcuts = compiled("draws._shortcuts")


class Formula(enum.IntEnum):
    """What a method makes of a standard draw x, and of its parameters a and b."""

    ITS_FEED = 0  # no draw, but the generator's feed
    FORWARDED = 1  # the call goes to the steered generator behind a proxy; `kind` names the method
    ONE = 2  # as `Feed.one`
    STANDARD = 3  # x
    SCALED = 4  # a x
    AT_RATE = 5  # x / a
    LOCATED = 6  # a + b x
    LOG_LOCATED = 7  # exp(a + b x)
    BETWEEN = 8  # a + (b - a) x
    GAMMA = 9  # b x, where a is the shape of x
    SHAPED = 10  # x, of the shape a
    UP_TO = 11  # a whole number from a to b
    BELOW = 12  # one from a and below b; or below a, if b is None
    ITEM = 13  # of the sequence a
    POISSON = 14  # as `Feed.shaped`, of the mean a; `law` is the quantile function
    BINOMIAL = 15  # the same, of a trials with the chance b


def shortcut(
    formula: Formula,
    kind: Any = None,
    law: Any = None,
    *,
    here: Any = None,
    base: type | None = None,
    zero: Any = 0,
) -> Callable[[Method], Method]:
    """The formula takes the method's parameters, up to any `size`.

    A generator holds its own feed; but one of the class `base` has it in the replication `here`.
    Whole numbers come in the type of `zero`, and a binomial's trials may be of that type too.
    """

    def decorate(method: Method) -> Method:
        if _shortcuts is None:
            return method
        _, *parameters = inspect.signature(method, follow_wrapped=False).parameters.values()
        known = list(itertools.takewhile(_is_of_the_formula, parameters))
        names = tuple(each.name for each in known)
        defaults = tuple(each.default for each in known if each.default is not each.empty)
        quick = _shortcuts.Shortcut(method, formula, kind, law, names, defaults, here, base, zero)
        return functools.update_wrapper(quick, method)  # type: ignore[return-value]

    return decorate


def _is_of_the_formula(parameter: inspect.Parameter) -> bool:
    return parameter.name != "size" and parameter.kind is parameter.POSITIONAL_OR_KEYWORD
