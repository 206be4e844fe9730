"""A run's results as one self-contained HTML page."""

from collections.abc import Iterable
from html import escape

import msgspec

from nimbus.cli.loadtest.charts import bar_chart, colour_of, time_charts
from nimbus.cli.loadtest.report import (
    ABOUT_LOAD,
    LOAD_COLUMNS,
    Report,
    Result,
    load_cells,
    setup_rows,
    verdict,
)
from nimbus.cli.loadtest.timeline import Timeline

_STYLE = """
:root{color-scheme:light dark;--good:#1a7f45;--bad:#c8402f;--rule:#8884}
@media(prefers-color-scheme:dark){:root{--good:#5fd08d;--bad:#ff8a7a;background:#171c23}}
body{font:15px/1.5 system-ui,sans-serif;max-width:760px;margin:2rem auto;padding:0 1rem;
overflow-wrap:break-word}
h2{margin-top:3rem}h3{margin:2rem 0 0}li{margin:.5rem 0}.verdict{font-size:1.2rem}
table{border-collapse:collapse;width:100%;margin:1rem 0;font-variant-numeric:tabular-nums}
th,td{text-align:left;vertical-align:top;padding:.3rem .6rem;border-bottom:1px solid var(--rule)}
@media(max-width:520px){table{font-size:12px}th,td{padding:.3rem .2rem}}
.passed{color:var(--good)}.failed,.warning{color:var(--bad);font-weight:600}
small{opacity:.75}svg{width:100%;height:auto}
.charts{display:grid;gap:1rem;grid-template-columns:repeat(auto-fit,minmax(280px,1fr))}
"""


def _word(passed: bool) -> str:
    return "passed" if passed else "failed"


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}" for text in texts)


def _answer(result: Result) -> str:
    return (
        f'<b>{escape(result.question)}</b> <b class="{_word(result.passed)}">{result.answer}</b> '
        f"{escape(result.summary)}"
    )


def _phase(timeline: Timeline) -> str:
    rows = "".join(
        f'<tr><td><span style="color:{colour_of(number)}" aria-hidden="true">■</span> '
        f"{escape(load.tenant)}{_each('td', load_cells(load))}"
        for number, load in enumerate(timeline.loads)
    )
    heading = f"{timeline.phase.capitalize() or 'The load'}, for {timeline.seconds:g} s"
    return (
        f"<h3>{escape(heading)}</h3>{_each('p', filter(None, [timeline.about]))}"
        f"<table><tr>{_each('th', ('Who', *LOAD_COLUMNS))}{rows}</table>"
        f'<div class="charts">{time_charts(timeline)}</div>'
    )


def _section(result: Result) -> str:
    rows = "".join(
        f"<tr>{_each('td', (check.name, check.result, check.target))}"
        f'<td class="{_word(check.passed)}">{_word(check.passed)}'
        for check in result.checks
    )
    settings = msgspec.structs.asdict(result.settings)
    described = "; ".join(
        f"{key} = {value}"
        for key, value in settings.items()
        if key != "name" and value not in (None, "")
    )
    warnings = _each('p class="warning"', result.warnings)
    return (
        f"<h2>{escape(result.name)}</h2><p>{_answer(result)}{_each('p', result.notes)}{warnings}"
        f"<table><tr><th>Check<th>Result<th>Target<th>Outcome{rows}</table>"
        f"{bar_chart(result.chart)}{''.join(map(_phase, result.timelines))}"
        f"<p><small>Settings: {escape(described)}</small>"
    )


def as_html(report: Report) -> str:
    word = _word(report.passed)
    answers = "".join(
        f"<li>{_answer(result)} <small>({escape(result.name)})</small>"
        for result in report.scenarios
    )
    skipped = "".join(f"<li><b>Not run.</b> {escape(reason)}" for reason in report.skipped)
    setup = "".join(f"<tr><th>{name}<td>{escape(text)}" for name, text in setup_rows(report))
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f"<title>Nimbus load test: {word}</title><style>{_STYLE}</style><main>"
        f'<h1>Nimbus load test: <span class="{word}">{word}</span></h1>'
        f'<p class="verdict">{escape(verdict(report))}<ul>{answers}{skipped}</ul>'
        f"<h2>What was measured</h2><table>{setup}</table><p>{ABOUT_LOAD}"
        "<p>In the charts over time, each line of the grid is ten times the one below it."
        + "\n".join(map(_section, report.scenarios))
        + "</main></html>\n"
    )
