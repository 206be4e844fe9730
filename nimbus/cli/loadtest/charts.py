"""Bar charts and charts over time, as self-contained SVG, with no scripts or external files."""

import math
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from nimbus.cli.loadtest.scenario import Chart
from nimbus.cli.loadtest.timeline import Timeline

_WIDTH, _ROW, _TOP, _VALUE_ROOM, _CHARACTER_WIDTH = 720, 26, 36, 70, 7
_STYLE = (
    "text{font:13px system-ui,sans-serif;fill:#1f2933}.back{fill:#fff}.bar{fill:#3b74c4}"
    ".over{fill:#c8402f}line{stroke:#1f2933;stroke-width:2}"
    "@media(prefers-color-scheme:dark){text{fill:#e4e9ef}.back{fill:#171c23}line{stroke:#e4e9ef}}"
)
# Each can be seen on a light and on a dark page.
_COLOURS = ("#3b82d6", "#1a9e77", "#e0701a", "#b565c9", "#a68a00", "#d6477a", "#7f8b99")
_PLOT_LEFT, _PLOT_RIGHT, _PLOT_TOP, _PLOT_BOTTOM = 58, 346, 32, 152


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value == int(value) else f"{value:.1f}"


def bar_chart(chart: Chart) -> str:
    left = 24 + _CHARACTER_WIDTH * max(len(bar.label) for bar in chart.bars)
    longest = max(max(bar.value, bar.mark or 0) for bar in chart.bars)
    scale = (_WIDTH - left - _VALUE_ROOM) / (longest or 1)
    height = _TOP + _ROW * len(chart.bars) + 8
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" role="img">'
        f"<title>{escape(chart.title)}</title><style>{_STYLE}</style>"
        f'<rect class="back" width="{_WIDTH}" height="{height}"/>'
        f'<text x="12" y="22" style="font-weight:600">{escape(chart.title)}</text>'
    ]
    for number, bar in enumerate(chart.bars):
        top = _TOP + _ROW * number
        kind = "over" if bar.mark is not None and bar.value > bar.mark else "bar"
        parts.append(
            f'<text x="{left - 8}" y="{top + 15}" text-anchor="end">{escape(bar.label)}</text>'
            f'<rect class="{kind}" x="{left}" y="{top + 2}" width="{bar.value * scale:.1f}" '
            f'height="18"/><text x="{_WIDTH - 12}" y="{top + 15}" text-anchor="end">'
            f"{_number(bar.value)}</text>"
        )
        if bar.mark is not None:
            x = f"{left + bar.mark * scale:.1f}"
            parts.append(f'<line x1="{x}" x2="{x}" y1="{top - 1}" y2="{top + 23}"/>')
    return "\n".join([*parts, "</svg>"])


class _Line(NamedTuple):
    colour: str
    values: Sequence[float | None]
    is_dashed: bool = False


def colour_of(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def _time_chart(title: str, seconds: float, lines: list[_Line], floor: str) -> str:
    """The scale is logarithmic, so that a quiet tenant can be seen beside a flood.

    Its lowest mark is labelled `floor`, and stands for 0.1 and less.
    """
    highest = max((value or 0 for line in lines for value in line.values), default=0)
    decades = math.ceil(math.log10(max(10, highest))) + 1

    def height_of(value: float) -> float:
        share = (math.log10(max(0.1, value)) + 1) / decades
        return _PLOT_BOTTOM - (_PLOT_BOTTOM - _PLOT_TOP) * share

    def left_of(share: float) -> float:
        return _PLOT_LEFT + (_PLOT_RIGHT - _PLOT_LEFT) * share

    parts = [
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 360 176" role="img">'
        f'<title>{escape(title)}</title><text x="0" y="16">{escape(title)}</text>'
    ]
    for power in range(-1, decades):
        y = height_of(10**power)
        parts.append(
            f'<path d="M{_PLOT_LEFT} {y:.1f}H{_PLOT_RIGHT}" stroke="#8885"/>'
            f'<text x="{_PLOT_LEFT - 6}" y="{y + 4:.1f}" text-anchor="end" style="font-size:11px">'
            f"{floor if power < 0 else _number(10**power)}</text>"
        )
    parts += (
        f'<text x="{left_of(share):.1f}" y="170" text-anchor="middle" style="font-size:11px">'
        f"{seconds * share:g} s</text>"
        for share in (0, 0.5, 1)
    )
    for colour, values, is_dashed in reversed(lines):  # the first tenant is drawn on top
        points = [
            f"{left_of((step + 0.5) / len(values)):.1f} {height_of(value):.1f}"
            for step, value in enumerate(values)
            if value is not None
        ]
        style = 'stroke-dasharray="2 4" stroke-width="1.5"' if is_dashed else 'stroke-width="2"'
        if len(points) == 1:  # a round cap makes a dot of it
            points, style = points * 2, 'stroke-width="7"'
        parts.append(
            f'<path d="M{"L".join(points)}" fill="none" stroke="{colour}" {style} '
            'stroke-linecap="round" stroke-linejoin="round"/>'
        )
    return "".join([*parts, "</svg>"])


def time_charts(timeline: Timeline) -> str:
    """Return two charts for a page that has a bar chart's styles: rates, and latencies."""
    rates, latencies = [], []
    for number, load in enumerate(timeline.loads):
        colour = colour_of(number)
        rates.append(_Line(colour, load.admitted_per_second))
        if load.offered != load.admitted:
            rates.append(_Line(colour, load.offered_per_second, is_dashed=True))
        latencies.append(_Line(colour, load.longest_ms))
    return _time_chart(
        "Requests a second: admitted, and offered (dotted)", timeline.seconds, rates, "0"
    ) + _time_chart("Longest wait for an answer, in ms", timeline.seconds, latencies, "0.1")
