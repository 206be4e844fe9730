"""Chooses the scenarios to run: built-in ones by name, or those of a TOML file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nimbus.cli.loadtest.fair_share import FairShare
from nimbus.cli.loadtest.heavy_work import HeavyWork
from nimbus.cli.loadtest.limits import Limits
from nimbus.cli.loadtest.noisy_neighbour import NoisyNeighbour
from nimbus.cli.loadtest.quota import Quota
from nimbus.cli.loadtest.revocation import Revocation
from nimbus.cli.loadtest.scenario import Scenario
from nimbus.cli.loadtest.shared_limit import SharedLimit
from nimbus.domain.errors import Problem, SetupError, quote, suggest
from nimbus.domain.text import fold
from nimbus.http.wire.inputs import read_fields
from nimbus.settings.sources import read_toml

KINDS: dict[str, type[Scenario]] = {
    scenario.kind: scenario
    for scenario in (Limits, FairShare, NoisyNeighbour, Revocation, SharedLimit, Quota, HeavyWork)
}


def _scenario(table: Mapping[str, Any], overrides: Mapping[str, Any], place: str) -> Scenario:
    fields = {fold(key[:100]).replace("-", "_"): value for key, value in table.items()}
    if len(fields) != len(table):
        raise SetupError(f"{place}a key is set twice.")
    given = str(fields.pop("kind", ""))[:100]
    kind = fold(given).replace("_", "-").replace("neighbor", "neighbour")
    if kind not in KINDS:
        hint = suggest(kind, KINDS) or f" Give one of {', '.join(KINDS)}."
        raise SetupError(f"{place}kind: unknown scenario {quote(given)}.{hint}")
    try:
        return read_fields(KINDS[kind], {**fields, **overrides}, strict=False)
    except (Problem, ValueError) as error:
        raise SetupError(f"{place}{error}") from None


def _from_file(path: Path, overrides: Mapping[str, Any]) -> list[Scenario]:
    document = read_toml(path)
    tables = document.pop("scenario", [])
    if isinstance(tables, dict):
        tables = [tables]
    if document or not tables or not isinstance(tables, list):
        fault = f"unknown key {quote(next(iter(document)))}" if document else "no scenario"
        raise SetupError(f"{path}: {fault}. Begin each scenario with [[scenario]].")
    return [
        _scenario(
            table if isinstance(table, dict) else {}, overrides, f"{path}, scenario {number}: "
        )
        for number, table in enumerate(tables, 1)
    ]


def read_plan(words: Sequence[str], seconds: float | None) -> list[Scenario]:
    """Return the scenarios that `words` name, each by kind or by file. The default is all kinds."""
    overrides = {} if seconds is None else {"seconds": seconds}
    plan = []
    for word in words or KINDS:
        if word not in KINDS and (word.lower().endswith(".toml") or Path(word).is_file()):
            plan += _from_file(Path(word), overrides)
        else:
            plan.append(_scenario({"kind": word}, overrides, ""))
    return plan
