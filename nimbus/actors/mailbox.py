"""A workspace's mailbox: the bounded memory channel on which calls wait for its actor.

`post` puts a call on the channel. The actor receives the call and ends it with `reply` or `refuse`,
which run the call's callback. `ask` posts a call whose callback wakes the asking task. Every call
must be ended exactly once, even if its caller is gone, because it counts against the bound.

A full mailbox refuses with 503, so a flood harms only its own workspace. Beyond the bound there is
a small reserve for each sender's urgent calls, so a flooding key can still be revoked.
"""

import logging
from abc import abstractmethod
from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Generator, Hashable
from typing import Any, TypeVar

import outcome
import trio
from msgspec import Struct
from trio.lowlevel import Abort, Task, checkpoint, current_task, reschedule, wait_task_rescheduled

from nimbus.domain.errors import Problem, overloaded, unavailable

log = logging.getLogger(__name__)

R = TypeVar("R")

CAPACITY = 1024
RESERVE = 4096
RESERVE_PER_SENDER = 8
NIMBUS_ITSELF = "nimbus"
"""The sender of messages that update an actor after a commit. They are never refused."""


class Call(Struct, eq=False):
    """A message, and callbacks for its end. They run in the actor's task, so they must be short."""

    message: Any
    reserved_for: Hashable | None

    @abstractmethod
    def on_reply(self, value: Any) -> None: ...

    @abstractmethod
    def on_refusal(self, problem: Problem) -> None: ...


class _AwaitedCall(Call):
    task: Task | None

    def on_reply(self, value: Any) -> None:
        if self.task is not None:
            reschedule(self.task, outcome.Value(value))

    def on_refusal(self, problem: Problem) -> None:
        if self.task is not None:
            reschedule(self.task, outcome.Error(problem))

    def abandon(self, _: object) -> Abort:
        self.task = None
        return Abort.SUCCEEDED


class _Woken(outcome.Outcome[None]):
    """Wakes an actor. Unlike `outcome.Value`, it can be used again, which spares three calls."""

    def unwrap(self) -> None:
        return None

    def send(self, gen: Generator[R, None, object]) -> R:
        return gen.send(None)

    async def asend(self, agen: AsyncGenerator[R, None]) -> R:
        return await agen.asend(None)


_WOKEN = _Woken()


def _tell_refusal(call: Call, problem: Problem) -> None:
    try:
        call.on_refusal(problem)
    except Exception:
        log.exception("a callback failed")


class Mailbox:
    __slots__ = (
        "_receiver",
        "_reserved",
        "_sender",
        "_sleeper",
        "calls_in_a_row",
        "queued",
        "unanswered",
    )

    def __init__(self) -> None:
        # `post` keeps the bound, since calls also count while they wait for the writer.
        self._sender, self._receiver = trio.open_memory_channel[Call](float("inf"))
        self._reserved: Counter[Hashable] = Counter()
        self.queued = 0
        self._sleeper: Task | None = None
        self.unanswered = 0
        self.calls_in_a_row = 0  # since the last call to any other workspace

    async def ask(self, message: object, urgent_for: Hashable | None) -> Any:
        """Wait for the reply. Cancelling stops the wait, but the actor still handles the call."""
        call = _AwaitedCall(message, None, current_task())
        self.post(call, urgent_for)
        return await wait_task_rescheduled(call.abandon)

    def post(self, call: Call, urgent_for: Hashable | None = None) -> None:
        """Queue a call, or raise a 503, in which case no callback runs."""
        if self.unanswered >= CAPACITY:
            if urgent_for != NIMBUS_ITSELF and not self._has_reserve_for(urgent_for):
                raise overloaded()
            self._reserved[urgent_for] += 1
            call.reserved_for = urgent_for
        try:
            self._sender.send_nowait(call)
        except trio.ClosedResourceError:
            raise unavailable() from None
        self.queued += 1
        self.unanswered += 1
        if self._sleeper is not None:
            reschedule(self._sleeper, _WOKEN)
            self._sleeper = None

    def _has_reserve_for(self, sender: Hashable | None) -> bool:
        return (
            sender is not None
            and self._reserved[sender] < RESERVE_PER_SENDER
            and self.unanswered < CAPACITY + RESERVE
        )

    def requeue(self, call: Call) -> None:
        self._sender.send_nowait(call)
        self.queued += 1

    def close(self) -> None:
        """Take no more calls. Those already queued can still be received."""
        self._sender.close()

    async def receive(self) -> Call:
        await self.wait()
        return self.take()

    def wait(self) -> Awaitable[None]:
        """Wait until a call is queued. Other tasks always get to run first. Await this at once.

        The channel's own `receive` would do, but with many workspaces an actor waits before nearly
        every verdict, and this way of waiting costs less.
        """
        if self.queued:
            return checkpoint()  # noqa: ASYNC105 - the caller awaits it
        self._sleeper = current_task()
        return wait_task_rescheduled(self._stop_sleeping)  # noqa: ASYNC105

    def _stop_sleeping(self, _: object) -> Abort:
        self._sleeper = None
        return Abort.SUCCEEDED

    def take(self) -> Call:
        """Return the next call, of which there must be one."""
        call = self._receiver.receive_nowait()
        self.queued -= 1
        return call

    def receive_nowait(self) -> Call | None:
        return self.take() if self.queued else None

    def reply(self, call: Call, value: object) -> None:
        self.unanswered -= 1
        if call.reserved_for is not None:
            self._free_reserve(call)
        try:
            call.on_reply(value)
        except Exception:  # the fault is the caller's, so it must not crash the actor
            log.exception("a callback failed")
            _tell_refusal(call, unavailable())

    def refuse(self, call: Call, problem: Problem) -> None:
        self.unanswered -= 1
        if call.reserved_for is not None:
            self._free_reserve(call)
        _tell_refusal(call, problem)

    def _free_reserve(self, call: Call) -> None:
        sender = call.reserved_for
        self._reserved[sender] -= 1
        if not self._reserved[sender]:
            del self._reserved[sender]
