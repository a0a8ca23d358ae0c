"""The commands and their flags."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from varred_core import limits

app = typer.Typer(
    help="A variance-reduction advisor for Monte Carlo simulation.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

File = Annotated[
    str, Argument(metavar="FILE[:NAME]", help="A Python file that defines the problem.")
]
Rtol = Annotated[float | None, Option(metavar="R", help="Stop at this relative half-width.")]
Atol = Annotated[float | None, Option(metavar="A", help="Stop at this absolute half-width.")]
Count = Annotated[
    float | None, Option("-n", metavar="N", help="Stop after N evaluations, pilots included.")
]
Seconds = Annotated[float | None, Option(metavar="S", help="Stop after S seconds.")]
Confidence = Annotated[float, Option(metavar="C", help="The interval's level.")]
Seed = Annotated[int | None, Option(metavar="K", help="The same seed gives the same answer.")]
Strategy = Annotated[
    str, Option(metavar="measured|tree", help="Race all plans, or run the tree's pick.")
]
Use = Annotated[
    str | None, Option(metavar="A,B", help="Run just this plan; options as NAME:KEY=VALUE.")
]
Strict = Annotated[bool, Option("--strict", help="Make a refuted declaration an error.")]
VarySeeds = Annotated[
    bool, Option("--vary-seeds", help="Treat the model's constant seeds as random.")
]
Cost = Annotated[
    float | None, Option(metavar="SECONDS", help="What one evaluation takes, if not as measured.")
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set a parameter or a constant input. Repeatable."),
]
Cheaper = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUE[@COST]", help="A rougher version of the model. Repeatable."),
]
Size = Annotated[
    str | None, Option(metavar="NAME", help="The model returns a mean over this many paths.")
]
OnFailure = Annotated[
    str | None, Option(metavar="stop|omit|X", help="What a failed run means, or counts as.")
]
Debug = Annotated[bool, Option("--debug", help="If the model raises, open a debugger there.")]
Rows = Annotated[Path | None, Option(metavar="FILE", help="Also write the runs, as a CSV file.")]
Sensitivity = Annotated[
    bool, Option("--sensitivity", help="Spend the budget on which inputs matter (Sobol' indices).")
]
DryRun = Annotated[bool, Option("--dry-run", help="Give the advice and the projected time only.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Html = Annotated[Path | None, Option(metavar="FILE", help="Also write the report as a page.")]
Workers = Annotated[int, Option(metavar="N", help="Use N processes.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use a Dask cluster.")]
Checkpoint = Annotated[
    Path | None, Option(metavar="PATH", help="Keep the work in this file, or go on from it.")
]
Targets = Annotated[
    list[str] | None,
    Option(metavar="T", help="Estimate x, 'quantile(x, 0.99)' or the like instead. Repeatable."),
]
Timing = Annotated[
    str | None, Option(metavar="RECORD", help="From a replay command: what the clock decided.")
]


def _print_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print(f"varred {metadata.version('varred')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def _start_processes(count: int) -> None:
    """They then load SciPy while this process does."""
    from varred_core.cli.terminal import output_to_stderr
    from varred_core.evaluation.processes import process_pool, warm_up

    with output_to_stderr():
        process_pool(count).submit(warm_up)


def _consult(command: str, files: list[str], flags: dict[str, Any]) -> None:
    if flags["scheduler"] is None and 1 < flags["workers"] <= limits.WORKERS:
        _start_processes(flags["workers"])
    from varred_core.cli import consulting, sweeping

    if command == "sweep":
        raise typer.Exit(sweeping.sweep(files, flags))
    raise typer.Exit(consulting.consult(command, files, flags))


@app.command()
def advise(
    file: File,
    rtol: Rtol = None,
    atol: Atol = None,
    n: Count = None,
    seconds: Seconds = None,
    confidence: Confidence = 0.95,
    seed: Seed = None,
    strategy: Strategy = "measured",
    use: Use = None,
    strict: Strict = False,
    target: Targets = None,
    settings: Settings = None,
    cheaper: Cheaper = None,
    size: Size = None,
    vary_seeds: VarySeeds = False,
    cost: Cost = None,
    on_failure: OnFailure = None,
    debug: Debug = False,
    checkpoint: Checkpoint = None,
    rows: Rows = None,
    sensitivity: Sensitivity = False,
    dry_run: DryRun = False,
    json: Json = False,
    html: Html = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    timing: Timing = None,
) -> None:
    """Choose a plan, run it, and say what it gained.

    With no limit given, it stops at --rtol 1e-3 or after 10 seconds.
    """
    flags = dict(locals())
    _consult("advise", [flags.pop("file")], flags)


@app.command()
def compare(
    first: File,
    second: File,
    rtol: Rtol = None,
    atol: Atol = None,
    n: Count = None,
    seconds: Seconds = None,
    confidence: Confidence = 0.95,
    seed: Seed = None,
    strategy: Strategy = "measured",
    use: Use = None,
    strict: Strict = False,
    target: Targets = None,
    settings: Settings = None,
    size: Size = None,
    vary_seeds: VarySeeds = False,
    cost: Cost = None,
    on_failure: OnFailure = None,
    debug: Debug = False,
    checkpoint: Checkpoint = None,
    rows: Rows = None,
    sensitivity: Sensitivity = False,
    dry_run: DryRun = False,
    json: Json = False,
    html: Html = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    timing: Timing = None,
) -> None:
    """Estimate the first mean minus the second, on common random numbers."""
    flags = dict(locals())
    _consult("compare", [flags.pop("first"), flags.pop("second")], flags)


@app.command()
def sweep(
    files: Annotated[
        list[str], Argument(metavar="FILE[:NAME]...", help="The model; or several, to choose from.")
    ],
    vary: Annotated[
        list[str] | None,
        Option(metavar="NAME=A,B,C", help="Try these values. Repeat it for every combination."),
    ] = None,
    scenarios: Annotated[
        Path | None, Option(metavar="FILE", help="Read a scenario from each row of a CSV file.")
    ] = None,
    minimize: Annotated[str | None, Option(metavar="T", help="The least of this is best.")] = None,
    maximize: Annotated[str | None, Option(metavar="T", help="The most of this is best.")] = None,
    require: Annotated[
        list[str] | None, Option(metavar="'T <= X'", help="The pick must meet this. Repeatable.")
    ] = None,
    indifference: Annotated[
        float | None, Option(metavar="D", help="A gap in the objective that does not matter.")
    ] = None,
    rtol: Rtol = None,
    atol: Atol = None,
    n: Count = None,
    seconds: Seconds = None,
    confidence: Confidence = 0.95,
    seed: Seed = None,
    target: Targets = None,
    settings: Settings = None,
    vary_seeds: VarySeeds = False,
    cost: Cost = None,
    on_failure: OnFailure = None,
    debug: Debug = False,
    checkpoint: Checkpoint = None,
    json: Json = False,
    html: Html = None,
    rows: Rows = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    timing: Timing = None,
) -> None:
    """Choose the best of many scenarios, or estimate them all.

    With no indifference and no limit given, it stops after 10 seconds at most.
    """
    flags = dict(locals())
    _consult("sweep", flags.pop("files"), flags)


CampaignFile = Annotated[Path, Option(metavar="PATH", help="The file that keeps the campaign.")]


@app.command()
def ask(
    file: File,
    checkpoint: CampaignFile,
    n: Annotated[
        float | None, Option("-n", metavar="N", help="Begin with at most N runs, or extend to N.")
    ] = None,
    rounds: Annotated[int | None, Option(metavar="K", help="Ask for them in K rounds.")] = None,
    rtol: Rtol = None,
    atol: Atol = None,
    confidence: Confidence = 0.95,
    seed: Seed = None,
    target: Targets = None,
    settings: Settings = None,
    on_failure: OnFailure = None,
) -> None:
    """Print the runs that are still wanted in this round, as CSV, to make them elsewhere."""
    flags = dict(locals())
    from varred_core.cli import campaigns

    raise typer.Exit(campaigns.ask(flags.pop("file"), flags))


@app.command()
def tell(
    file: File,
    checkpoint: CampaignFile,
    results: Annotated[
        list[Path] | None,
        Argument(metavar="[RESULTS.csv]...", help="With the column `run`, and the outputs."),
    ] = None,
    rtol: Rtol = None,
    atol: Atol = None,
    confidence: Confidence = 0.95,
    target: Targets = None,
    settings: Settings = None,
    on_failure: OnFailure = None,
    json: Json = False,
    html: Html = None,
) -> None:
    """Keep the results of runs that were asked for, and print the report so far."""
    flags = dict(locals())
    from varred_core.cli import campaigns

    raise typer.Exit(campaigns.tell(flags.pop("file"), flags.pop("results") or [], flags))


@app.command()
def example(name: Annotated[str | None, Argument(metavar="[NAME]")] = None) -> None:
    """List the examples, or print one to start from."""
    from varred_core.cli.examples import show_example

    raise typer.Exit(show_example(name))


@app.command()
def plugins(json: Json = False) -> None:
    """List every technique, and any plugin that failed to load."""
    from varred_core.cli.techniques import list_plugins

    raise typer.Exit(list_plugins(as_json=json))


@app.command()
def check(technique: Annotated[str, Argument(metavar="TECHNIQUE")]) -> None:
    """Test a technique on problems with exact answers."""
    from varred_core.cli.techniques import check_technique

    raise typer.Exit(check_technique(technique))
