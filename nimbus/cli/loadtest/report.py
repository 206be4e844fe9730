"""A run's results, as JSON and as text for a terminal."""

import textwrap
from collections.abc import Sequence

import msgspec
from msgspec import Struct

from nimbus.cli.loadtest.machine import Setup
from nimbus.cli.loadtest.scenario import Chart, Check, Scenario
from nimbus.cli.loadtest.timeline import Load, Timeline
from nimbus.cli.loadtest.traffic import NO_ANSWER

LOAD_COLUMNS = ("Offered", "Admitted", "Longest wait", "Not admitted")
ABOUT_LOAD = (
    "A tenant is one customer of the server, with a workspace of its own. Offered requests were "
    "sent, and admitted ones were answered with success. A quiet or modest client sends at a fixed "
    "rate, and its wait counts from when a request was due. A flood sends again as soon as it is "
    "answered. The server delays a flood's refusals by up to a second on purpose, to slow it down, "
    "so a client that is refused over and over shows long waits and offers less."
)
_MEANINGS = {
    NO_ANSWER: "unanswered",
    400: "invalid",
    401: "unauthenticated",
    429: "over the limit",
    503: "told to retry",
}
_TEXT_WIDTH = 100


class Result(Struct):
    name: str
    kind: str
    passed: bool
    settings: Scenario
    checks: list[Check]
    figures: dict[str, object]
    warnings: list[str]
    chart: Chart
    question: str
    summary: str
    notes: Sequence[str]
    timelines: list[Timeline]

    @property
    def answer(self) -> str:
        return "Yes." if self.passed else "No."


class Report(Struct):
    version: str
    target: str
    started_at: str
    passed: bool
    scenarios: list[Result]
    setup: Setup
    skipped: list[str]  # why each scenario or flood that could not run was left out


def verdict(report: Report) -> str:
    total = len(report.scenarios)
    if failed := [result.name for result in report.scenarios if not result.passed]:
        of_all = "its one scenario" if total == 1 else f"{len(failed)} of {total} scenarios"
        text = f"Nimbus failed {of_all}: {', '.join(failed)}."
    else:
        text = f"Nimbus passed {'its one scenario' if total == 1 else f'all {total} scenarios'}."
    if report.skipped:
        text += " Part of the load test could not run against this server."
    if any(result.warnings for result in report.scenarios):
        text += " The machine or the load generator affected some timings, as the warnings say."
    return text


def setup_rows(report: Report) -> list[tuple[str, str]]:
    rows = [(name.title(), text) for name, text in msgspec.structs.asdict(report.setup).items()]
    return [*rows, ("Run", f"at {report.started_at}, by the load test of Nimbus {report.version}")]


def load_cells(load: Load) -> tuple[str, ...]:
    """Return a cell for each of `LOAD_COLUMNS`."""
    others = (
        f"{count:,} {_MEANINGS.get(status, f'with status {status}')}"
        for status, count in load.other_statuses.items()
    )
    return f"{load.offered:,}", f"{load.admitted:,}", f"{load.max_ms:,.1f} ms", ", ".join(others)


def as_json(report: Report) -> bytes:
    return msgspec.json.format(msgspec.json.encode(report)) + b"\n"


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _wrap(text: str, first: str = "") -> str:
    indent = " " * len(first)
    return textwrap.fill(
        text, _TEXT_WIDTH, initial_indent=first, subsequent_indent=indent, break_on_hyphens=False
    )


def as_text(report: Report) -> str:
    results = report.scenarios
    answers = [f"{each.name}: {each.question} {each.answer} {each.summary}" for each in results]
    answers += (f"Not run: {reason}" for reason in report.skipped)
    checks = [("Scenario", "Check", "Result", "Target", "")] + [
        (result.name, check.name, check.result, check.target, "ok" if check.passed else "FAILED")
        for result in results
        for check in result.checks
    ]
    loads = [("Phase", "Who", *LOAD_COLUMNS)] + [
        ("" if number else f"{result.name} {timeline.phase}", load.tenant, *load_cells(load))
        for result in results
        for timeline in result.timelines
        for number, load in enumerate(timeline.loads)
    ]
    notes = [ABOUT_LOAD]
    for result in results:
        notes += (f"{result.name}: {note}" for note in result.notes)
        notes += (f"{each.phase}: {each.about}" for each in result.timelines if each.about)
    blocks = [
        _wrap(verdict(report)),
        "\n".join(_wrap(answer, "- ") for answer in answers),
        "\n".join(_wrap(text, name.ljust(10)) for name, text in setup_rows(report)),
        _table(checks),
        _table(loads),
        "\n".join(_wrap(note, "- ") for note in notes),
        "\n".join(f"Warning, {each.name}: {text}" for each in results for text in each.warnings),
    ]
    if len(results) > 1:  # the opening has scrolled out of sight
        blocks.append(blocks[0])
    return "\n\n".join(filter(None, blocks))
