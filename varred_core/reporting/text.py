"""The report for a terminal: one screen, in ASCII but for the user's own names."""

import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from varred_core.reporting import sentences
from varred_core.reporting.contents import Contents, Note
from varred_core.reporting.numbers import cell, printable, times
from varred_core.reporting.versions import version_table
from varred_core.scheduling.tree import Step

_MOST_TARGETS, _MOST_RIVALS, _MOST_ROWS, _MOST_SOURCES, _MOST_TIPS = 8, 3, 3, 4, 3
_MOST_COLUMNS, _MOST_ASKED_SOURCES = 6, 24
_SMALL_SHARE = 1 / 4  # of the evaluations: an effective size that could alarm
_NOTES = (
    "rests-on-declaration",
    "draws-unseen",
    "called-row-by-row",
    "reading-taken",
    "discretization-error",
)


def plain_text(report: Contents) -> str:
    return captured(lambda console: print_report(report, console, console))


def captured(write: Callable[[Console], None]) -> str:
    console = Console(file=io.StringIO(), width=80, color_system=None, force_jupyter=False)
    with console.capture() as capture:
        write(console)
    return capture.get().rstrip()


def print_report(report: Contents, results: Console, warnings: Console) -> None:
    print_trimmed(_sections(list(_body(report))), results)
    # Unwrapped, so that it can be copied.
    results.print(
        Text.assemble(("Replay    ", "bold"), printable(sentences.replay(report))), soft_wrap=True
    )
    print_warnings(report.warnings, warnings)


def print_warnings(notes: Sequence[Note], console: Console) -> None:
    if notes:
        lines = [
            Text.assemble((f"{note['code']}: ", "yellow"), printable(note["message"]))
            for note in notes
        ]
        print_trimmed(_sections([("Warning", line) for line in lines]), console)


def print_trimmed(table: Table, console: Console, width: int | None = None) -> None:
    """Without the spaces that pad a table's lines to its width."""
    for segments in console.render_lines(
        table, console.options.update_width(width or console.width)
    ):
        line = Text.assemble(*((segment.text, segment.style or "") for segment in segments))
        line.rstrip()
        console.print(line, soft_wrap=True)


def _sections(rows: Sequence[tuple[str, RenderableType]]) -> Table:
    grid = Table.grid()
    grid.add_column(style="bold", width=10, no_wrap=True)
    grid.add_column(overflow="fold")
    for row in rows:
        grid.add_row(*row)
    return grid


def _body(report: Contents) -> Iterator[tuple[str, RenderableType]]:
    yield "Estimate", Group(*_estimates(report))
    if rows := sentences.systems(report, sentences.headline_targets(report, _MOST_TARGETS)):
        yield "Systems", table_of(rows[1:], header=rows[0])
    if report.versions:
        header, *versions = version_table(report)
        yield "Versions", table_of(versions, header, rigid=4)
    yield "Tree", Group(_path(report), _text(f"-> {report.tree['pick']}", "cyan"))
    yield "Plan", Group(*_plan(report))
    yield (
        "Gain",
        Group(*map(_text, filter(None, [sentences.gain(report), sentences.blind_spot(report)]))),
    )
    if report.sources:
        yield "Noise", _sources(report)
    for tip in report.tips[:_MOST_TIPS]:
        yield "Note" if tip["code"] in _NOTES else "Next", _text(tip["message"])


def _estimates(report: Contents) -> Iterator[Text]:
    for name in (shown := sentences.headline_targets(report, _MOST_TARGETS)):
        value, interval = sentences.estimate(report.targets[name], report.confidence)
        label = "" if list(report.targets) == ["value"] else f"{printable(name)}: "
        yield Text.assemble(label, (value, "bold green"), "   ", interval)
    if (more := len(report.targets) - len(shown)) > 0:
        yield _text(f"and {more} more targets, in the JSON report")
    if verdict := sentences.comparison(report):
        yield _text(verdict)
    yield _text(sentences.effort(report))


def _path(report: Contents) -> Table:
    steps = report.tree["path"]
    return table_of([(f"{s['question']}?", _answer(s), s["reason"]) for s in steps], rigid=2)


def _answer(step: Step) -> str:
    if step.get("unknown"):
        return "unknown"
    return "yes" if step["answer"] else "no"


def _plan(report: Contents) -> Iterator[RenderableType]:
    yield _text(sentences.plan_name(report.plan), "bold cyan")
    yield _text(report.reason)
    if len(report.candidates) > 1:
        rows = [
            (
                sentences.plan_name(candidate["plan"]),
                times(sentences.figure(candidate)),
                sentences.role(candidate, report),
            )
            for candidate in sentences.rivals(report, _MOST_RIVALS)
        ]
        yield table_of(
            rows,
            header=(f"plans tried ({len(report.candidates)})", sentences.figure_name(report), ""),
        )
    for exhibit in report.exhibits:
        yield from _exhibit(exhibit)
    if (size := report.effective_sample_size) is not None:
        is_small = size < _SMALL_SHARE * report.evaluations
        remark = " A small one is usual for a rare event." if is_small else ""
        yield _text(f"Effective sample size of the weights: {size:,.0f}.{remark}")


def _sources(report: Contents) -> Table:
    most = _MOST_ASKED_SOURCES if report.replay.get("sensitivity") else _MOST_SOURCES
    header, *rows = sentences.source_table(report)
    if (more := len(rows) - most) > 0:
        rows[most:] = [(f"and {more:,} more",)]
    return table_of(rows, header=("where it comes from", *header[1:]))


def _exhibit(exhibit: dict[str, Any]) -> Iterator[RenderableType]:
    yield _text(exhibit["text"])
    if rows := exhibit["rows"]:
        shown = [[cell(value) for value in row[:_MOST_COLUMNS]] for row in rows[:_MOST_ROWS]]
        more = [[f"and {len(rows) - _MOST_ROWS:,} more"]] if len(rows) > _MOST_ROWS else []
        yield table_of(shown + more, header=exhibit["columns"][:_MOST_COLUMNS])
        if hidden := exhibit["columns"][_MOST_COLUMNS:]:
            yield _text(f"The page and the JSON also have {', '.join(hidden)}.", "dim")


def table_of(rows: Sequence[Sequence[str]], header: Sequence[str] = (), rigid: int = 0) -> Table:
    table = Table.grid(padding=(0, 2))
    for column in range(max(map(len, [header, *rows]))):
        table.add_column(overflow="fold", no_wrap=column < rigid)
    if header:
        table.add_row(*(_text(title, "dim") for title in header))
    for row in rows:
        table.add_row(*map(_text, row))
    return table


def _text(content: str, style: str = "") -> Text:
    return Text(printable(content), style)
