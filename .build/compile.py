"""Compile the shortcuts for scalar draws into the wheel. Where that fails, varred goes without."""

import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_MODULE = "varred_core.draws._shortcuts"
_SOURCE = "varred_core/draws/_shortcuts.c"


class Compile(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = tempfile.TemporaryDirectory()
        is_editable = version == "editable"
        target = Path(self.root if is_editable else self._folder.name)
        try:
            built = _compiled(Path(self.root, _SOURCE), target, self._folder.name)
        except Exception as error:
            self.app.display_warning(f"varred will steer draws in Python, more slowly: {error}")
            return
        if not is_editable:
            build_data["force_include"][str(built)] = built.relative_to(target).as_posix()
            build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()


def _compiled(source: Path, target: Path, scratch: str) -> Path:
    from setuptools import Distribution, Extension

    distribution = Distribution({"ext_modules": [Extension(_MODULE, [str(source)])]})
    command = distribution.get_command_obj("build_ext")
    command.build_lib, command.build_temp = str(target), scratch
    distribution.run_command("build_ext")
    return Path(command.get_ext_fullpath(_MODULE))
