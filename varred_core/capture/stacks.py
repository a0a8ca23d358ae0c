"""salabim reads the source of every frame on the stack, several times in each replication.

Under our own twenty frames, a small model takes half as long again. A greenlet starts with none.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import TypeVar

Result = TypeVar("Result")


def on_a_short_stack(job: Callable[[], Result]) -> Result:
    """Run the job, in a greenlet of its own if salabim is using those."""
    if "salabim" not in sys.modules or (greenlet := sys.modules.get("greenlet")) is None:
        return job()
    runner = greenlet.greenlet(job)
    runner.gr_context = greenlet.getcurrent().gr_context
    resume = runner.switch
    while True:  # an older greenlet that the job switches to ends here, and not in the job
        try:
            result: Result = resume()
        except BaseException as error:
            if runner.dead:
                raise
            resume = partial(runner.throw, error)
        else:
            if runner.dead:
                return result
            resume = partial(runner.switch, result)
