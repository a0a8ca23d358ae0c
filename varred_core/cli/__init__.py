"""The command line. Heavy imports wait inside the commands, so that `--help` is instant."""

from varred_core.cli.commands import app


def main() -> None:
    app(prog_name="varred")
