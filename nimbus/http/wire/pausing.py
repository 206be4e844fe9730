"""Parsers that can pause: generators that yield between small steps, and return their result.

A request's task runs one in turns. Code that is not on a server's event loop runs it at once.
"""

from collections.abc import Generator
from typing import TypeVar, cast

from nimbus.scheduling.pacing import Pacer

T = TypeVar("T")

Pausing = Generator[None, None, T]


def at_once(work: Pausing[T]) -> T:
    try:
        while True:
            next(work)
    except StopIteration as done:
        return cast(T, done.value)


async def in_turns(pacer: Pacer, work: Pausing[T]) -> T:
    while True:
        try:
            next(work)
        except StopIteration as done:
            return cast(T, done.value)
        if pacer.is_due:
            await pacer.pace()
