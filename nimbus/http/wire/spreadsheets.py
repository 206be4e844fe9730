"""CSV that is safe to open in a spreadsheet, whatever users have typed into it."""

import csv
import io
import unicodedata
from collections.abc import Iterable, Sequence

import msgspec

MEDIA_TYPE = b"text/csv; charset=utf-8"
_FORMULA_MARKS = ("=", "+", "-", "@")


def _as_text(cell: str) -> str:
    is_formula = unicodedata.normalize("NFKC", cell).lstrip(' \t\r\n"').startswith(_FORMULA_MARKS)
    return f"'{cell}" if is_formula or cell.startswith(("\t", "\r", "\n")) else cell


def text_cell(text: str | None) -> str | None:
    # Where the list separator is a semicolon, a spreadsheet begins a new cell at each one.
    return text and ";".join(map(_as_text, text.split(";")))


def json_cell(value: object) -> str:
    """Encode a JSON object. It starts with a brace, so it is no formula."""
    return msgspec.json.encode(value).decode().replace(";", "\\u003b")


def csv_lines(rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()
