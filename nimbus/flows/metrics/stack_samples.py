"""Describes what another thread is running. It gives names and ids, and no other variable."""

import gc
import sys
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import reduce
from types import FrameType
from typing import Any, NamedTuple

from nimbus.domain.ids import is_id

_COLLECTOR_OFF = threading.Lock()
_CALLERS_SHOWN = 5
_ROUTE = ["exchange.route_path"]
_WORKSPACE = ["exchange.caller.workspace_id", "self.workspace_id", "self._state.id", "workspace_id"]


class Work(NamedTuple):
    function: str
    called_by: str | None
    """The nearest callers that are not Trio's, innermost first."""
    route: str | None
    workspace_id: str | None


def _name(frame: FrameType) -> str:
    return f"{frame.f_globals.get('__name__')}.{frame.f_code.co_qualname}"


def _texts_at(paths: list[str], variables: list[Mapping[str, Any]]) -> Iterable[str]:
    for each in variables:
        for path in paths:
            name, *attributes = path.split(".")
            with suppress(KeyError, AttributeError):
                if isinstance(value := reduce(getattr, attributes, each[name]), str):
                    yield value


def take_stack(thread: int) -> list[FrameType]:
    """Return the frames of the task that another thread is running, innermost first."""
    # In Python 3.11, asking for a frame can start a collection. That can let the other thread run
    # and free the frame meanwhile, which corrupts memory.
    with _COLLECTOR_OFF:
        was_on = gc.isenabled()
        gc.disable()
        try:
            frame: FrameType | None = sys._current_frames()[thread]
            frames: list[FrameType] = []
            # What lies beyond the loop's own frame started the process, and not this task.
            while frame and not (frames and frame.f_code.co_name == "unrolled_run"):
                frames.append(frame)
                frame = frame.f_back
            return frames
        finally:
            if was_on:
                gc.enable()


def describe(frames: list[FrameType]) -> Work:
    """Call it on the frames' own thread, since no other can safely read their variables."""
    innermost = frames[0]
    ours = [frame for frame in frames if _name(frame).startswith("nimbus.")]
    # A library's frames could fill the list, and it is the code that called it that matters.
    package = _name(innermost).partition(".")[0]
    skipped = ("trio.",) if package == "nimbus" else ("trio.", f"{package}.")
    callers = [name for name in map(_name, frames[1:]) if not name.startswith(skipped)]
    variables: list[Mapping[str, Any]] = [frame.f_locals for frame in ours]
    ids = (text for text in _texts_at(_WORKSPACE, variables) if text[:3] == "ws_" and is_id(text))
    return Work(
        _name(innermost),
        " < ".join(callers[:_CALLERS_SHOWN]) or None,
        next(iter(_texts_at(_ROUTE, variables)), None),
        next(ids, None),
    )
