"""`varred example`."""

import ast
from pathlib import Path

from varred_core.cli.terminal import Exit, fail
from varred_core.errors import UsageError, suggest

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the examples inside the package; a checkout has them among the docs.
_FOLDERS = _PACKAGE / "examples", _PACKAGE.parent / "docs" / "examples"


def show_example(name: str | None) -> Exit:
    folder = next(path for path in _FOLDERS if path.is_dir())
    sources = {path.stem: path.read_text(encoding="utf-8") for path in sorted(folder.glob("*.py"))}
    if name is None:
        for stem, source in sources.items():
            summary = (ast.get_docstring(ast.parse(source)) or "").partition("\n")[0]
            print(f"{stem:17}{summary}")
        print("\nTo start from one: varred example bridge > problem.py")
        return Exit.OK
    stem = name.removesuffix(".py").replace("-", "_")
    if stem not in sources:
        return fail(UsageError(f"There is no example {name!r}. {suggest(stem, sources)}"))
    print(sources[stem], end="")
    return Exit.OK
