"""Cursor pagination. A cursor is the last item's id, so it stays valid when the list changes."""

from typing import Annotated, Generic, TypeVar

from msgspec import Meta, Struct

from nimbus.domain.ids import is_id

T = TypeVar("T")


def _parse_cursor(text: str) -> str:
    if text and not is_id(text):
        raise ValueError("pass next_cursor from the previous page, unchanged.")
    return text


class PageQuery(Struct):
    cursor: Annotated[str, _parse_cursor] = ""
    page_size: Annotated[int, Meta(ge=1, le=500)] = 50


class Page(Struct, Generic[T]):
    results: list[T]
    next_cursor: str | None
