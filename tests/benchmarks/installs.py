"""Install varred as users would, and run it outside the checkout.

    python -m tests.benchmarks.installs [PYTHON ...]

The Pythons take turns at a wheel, an sdist and a git URL. The first also gets the oldest
dependencies that pyproject.toml allows, and runs the tests with them.
"""

import itertools
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run(*command, folder):
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def installed(python, folder, *requirements):
    environment = Path(tempfile.mkdtemp(dir=folder))
    run(python, "-m", "venv", environment, folder=folder)
    run(environment / "bin/pip", "install", "--quiet", *requirements, folder=folder)
    return environment / "bin"


def try_out(commands, folder):
    (folder / "p.py").write_text(run(commands / "varred", "example", "bridge", folder=folder))
    advice = run(
        commands / "varred", "advise", "p.py", "--html", "p.html", "--workers", "2", folder=folder
    )
    return advice.splitlines()[0]


def main(pythons, folder):
    run(
        installed(pythons[0], folder, "build") / "python",
        "-m",
        "build",
        "-o",
        folder,
        ROOT,
        folder=folder,
    )
    wheel, sdist = (next(folder.glob(pattern)) for pattern in ("*.whl", "*.tar.gz"))
    sources = [wheel, sdist, f"git+{ROOT.as_uri()}"]
    for python, source in zip(itertools.cycle(pythons), sources):
        print(
            python,
            source,
            try_out(installed(python, folder, source), folder),
            sep="\n  ",
            flush=True,
        )
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    oldest = [each.replace(">=", "==") for each in project["dependencies"]]
    commands = installed(pythons[0], folder, f"{wheel}[test]", *oldest)
    print("oldest dependencies", try_out(commands, folder), sep="\n  ", flush=True)
    subprocess.run([commands / "pytest", "-q", "-n", "2"], cwd=ROOT, check=True)


if __name__ == "__main__":
    found = [path for minor in (11, 12, 13) if (path := shutil.which(f"python3.{minor}"))]
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1:] or found, Path(scratch))
