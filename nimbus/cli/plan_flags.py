"""The flags that set a workspace's plan, overrides and metadata."""

import argparse
import re
from collections.abc import Mapping
from typing import Any

import msgspec

from nimbus.domain.errors import SetupError, quote, suggest
from nimbus.domain.limits.terms import fold_name
from nimbus.domain.text import trim

_NUMBER = re.compile(r"\d{1,20}|\d{1,3}(?:[_, ]\d{3}){1,6}", re.ASCII)


def _override(text: str) -> tuple[str, int]:
    name, _, number = map(trim, text.partition("="))
    if not name or not _NUMBER.fullmatch(number):
        raise argparse.ArgumentTypeError("give a name and a whole number, such as monthly=50000")
    return name, int(re.sub(r"\D", "", number))


def _metadata(text: str) -> dict[str, Any]:
    try:
        return msgspec.json.decode(trim(text), type=dict[str, Any])
    except (ValueError, msgspec.DecodeError, RecursionError):
        example = """'{"customer": "c_123"}'"""
        raise argparse.ArgumentTypeError(f"give a JSON object, such as {example}") from None


def add_plan_flags(create: argparse.ArgumentParser, update: argparse.ArgumentParser) -> None:
    either = update.add_mutually_exclusive_group()
    for holder in (create, either):
        holder.add_argument("--plan", help="a plan of the rules file")
    either.add_argument("--default-plan", action="store_true", help="follow the file's default")
    for parser in (create, update):
        parser.add_argument(
            "--override",
            type=_override,
            action="append",
            default=[],
            metavar="NAME=NUMBER",
            help="its own figure for a limit of the plan; repeatable",
        )
        parser.add_argument(
            "--metadata", type=_metadata, metavar="JSON", help="replaces it whole; {} removes it"
        )
    update.add_argument(
        "--remove-override", action="append", default=[], metavar="NAME", help="repeatable"
    )
    create.set_defaults(remove_override=[])


def edited_overrides(stored: Mapping[str, int], arguments: argparse.Namespace) -> dict[str, int]:
    """Return the stored overrides with the flags applied. Those that no flag names are kept."""
    for name in arguments.remove_override:
        if fold_name(name) not in map(fold_name, stored):
            raise SetupError(f"It has no override {quote(name)}.{suggest(name, stored)}")
    given = dict(arguments.override)
    named = {fold_name(name) for name in (*arguments.remove_override, *given)}
    return {name: value for name, value in stored.items() if fold_name(name) not in named} | given
