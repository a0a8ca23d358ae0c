"""A study for a terminal: the verdict, and then the table."""

from rich.console import Console
from rich.text import Text

from varred_core.reporting.numbers import printable
from varred_core.reporting.studies import sentences
from varred_core.reporting.studies.contents import StudyContents
from varred_core.reporting.text import captured, print_trimmed, print_warnings, table_of

_MOST_ROWS, _MOST_TARGETS = 40, 4


def plain_text(study: StudyContents) -> str:
    return captured(lambda console: print_study(study, console, console))


def print_study(study: StudyContents, results: Console, warnings: Console) -> None:
    results.print(Text(printable(sentences.verdict(study)), "bold"), soft_wrap=True)
    results.print()
    header, *rows = sentences.table(study, _MOST_TARGETS)
    shown = rows if study.best is None else rows[:_MOST_ROWS]
    # A folded row cannot be read, so the table takes the width that it needs.
    width = sum(max(map(len, column)) + 2 for column in zip(header, *shown, strict=True))
    print_trimmed(table_of(shown, header, rigid=len(header)), results, max(2 * width, 80))
    results.print()
    hidden = {
        "scenarios": len(rows) - len(shown),
        "targets": len(study.scenarios[0]["targets"]) - _MOST_TARGETS,
    }
    lines = [
        *(f"The page and the JSON have {n:,} more {what}." for what, n in hidden.items() if n > 0),
        sentences.effort(study),
        *(f"Note: {tip['message']}" for tip in study.tips),
        f"Replay: {sentences.replay(study)}",
    ]
    for line in lines:
        results.print(Text(printable(line)), soft_wrap=True)
    print_warnings(study.warnings, warnings)
