"""Compile the modules in C into the wheel. Where that fails, varred goes without them."""

import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_FLAGS = ["-ffp-contract=off"]  # a fused multiply-add would round otherwise than Python does


class Compile(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = tempfile.TemporaryDirectory()
        is_editable = version == "editable"
        target = Path(self.root if is_editable else self._folder.name)
        try:
            modules = _compiled(Path(self.root), target, self._folder.name)
        except Exception as error:
            self.app.display_warning(f"varred will run without compiled code, more slowly: {error}")
            return
        for module in () if is_editable else modules:
            place = module.relative_to(target).as_posix().removeprefix("plugins/")
            build_data["force_include"][str(module)] = place
            build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()


def _compiled(root: Path, target: Path, scratch: str) -> list[Path]:
    from setuptools import Distribution, Extension

    extensions = [
        Extension(_module_of(source.relative_to(root)), [str(source)], extra_compile_args=_FLAGS)
        for source in (*root.glob("varred_core/**/*.c"), *root.glob("plugins/**/*.c"))
    ]
    distribution = Distribution({"ext_modules": extensions})
    command = distribution.get_command_obj("build_ext")
    command.build_lib, command.build_temp = str(target), scratch
    distribution.run_command("build_ext")
    return [*map(Path, command.get_outputs())]


def _module_of(source: Path) -> str:
    return ".".join(source.with_suffix("").parts)
