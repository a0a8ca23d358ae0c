"""`varred plugins` and `varred check`."""

import dataclasses
import json

from rich.table import Table

from varred_core.cli.terminal import Exit, console, fail, output_to_stderr
from varred_core.errors import VarredError
from varred_core.reporting.contents import strict_json
from varred_core.reporting.numbers import printable
from varred_core.reporting.text import print_trimmed
from varred_core.techniques.registry import PLAIN, Registry, options_of, role_of


def list_plugins(*, as_json: bool) -> Exit:
    with output_to_stderr():
        registry = Registry()
    plain = {
        "name": PLAIN,
        "role": "design",
        "origin": "varred_core",
        "summary": "Independent points; the baseline.",
    }
    techniques = [{**plain, "options": []}] + [
        {
            "name": name,
            "role": role_of(technique),
            "origin": registry.origins[name],
            "summary": technique.summary,
            "options": list(options_of(technique)),
        }
        for name, technique in registry.techniques.items()
    ]
    if as_json:
        failed = [dataclasses.asdict(fault) for fault in registry.failures]
        print(json.dumps(strict_json({"techniques": techniques, "failed": failed}), indent=2))
        return Exit.OK
    table = Table("technique", "role", "from", "what it is", box=None, pad_edge=False)
    out = console()
    for column in table.columns[:3]:
        column.no_wrap = True
    for listed in techniques:
        options = f" Options: {', '.join(listed['options'])}." if listed["options"] else ""
        cells = listed["name"], listed["role"], listed["origin"], f"{listed['summary']}{options}"
        table.add_row(*(printable(str(cell)) for cell in cells))
    print_trimmed(table, out)
    for failure in registry.failures:
        out.print(
            printable(f"Failed to load: {failure.plugin} ({failure.origin}): {failure.reason}"),
            style="red",
        )
    return Exit.OK


def check_technique(technique: str) -> Exit:
    from varred_core.conformance.suite import verdicts

    out, passed = console(), True
    try:
        with output_to_stderr():
            found = list(verdicts(technique))
    except VarredError as error:
        return fail(error)
    except KeyboardInterrupt:
        return Exit.INTERRUPTED
    for verdict in found:
        out.print(
            printable(str(verdict)),
            style="red" if verdict.passed is False else None,
            soft_wrap=True,
        )
        passed &= verdict.passed is not False
    out.print(printable(f"{technique} {'passes' if passed else 'FAILS'}."), style="bold")
    return Exit.OK if passed else Exit.FAILED
