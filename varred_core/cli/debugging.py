"""`--debug`: a debugger in the very call of the model that raised."""

import pdb
import traceback

from varred_core.errors import ModelError, VarredError


def debug(error: BaseException) -> None:
    """The model's own exception lies behind ours, unless it was raised on a worker."""
    cause: BaseException | None = error if isinstance(error, ModelError) else None
    while isinstance(cause, VarredError):
        cause = cause.__context__
    if cause is not None:
        print("".join(traceback.format_exception_only(cause)), end="")
        pdb.post_mortem(cause.__traceback__)
