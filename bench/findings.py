"""What a benchmark reports."""

from typing import NamedTuple

TABLE_HEAD = "| Measure | Result | Target |\n|---|---|---|"


class Finding(NamedTuple):
    measure: str
    value: str
    target: str = ""
    met: bool = True


def at_least(measure: str, value: float, lowest: float, unit: str = "x") -> Finding:
    return Finding(measure, f"{value:.2f}{unit}", f"{lowest}{unit} or more", value >= lowest)


def under(measure: str, value: float, highest: float, unit: str) -> Finding:
    return Finding(measure, f"{value:.3g} {unit}", f"under {highest} {unit}", value < highest)


def as_rows(findings: list[Finding]) -> str:
    rows = [
        f"| {each.measure} | {each.value} | {each.target}{'' if each.met else ' **missed**'} |"
        for each in findings
    ]
    return "\n".join(rows)
