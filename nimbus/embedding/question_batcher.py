"""Batches the questions of concurrent requests, on Trio or on asyncio."""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

import anyio
import anyio.lowlevel
import sniffio
import trio

from nimbus.domain.errors import overloaded, unavailable
from nimbus.flows.verdicts.gateway import Answer, Question, refusal

log = logging.getLogger(__name__)

LARGEST_BATCH = 100
_BATCHES_IN_FLIGHT = 8  # so that a workspace which is slow to answer does not hold up all others
_MOST_BATCHES_WAITING = 100


class _Batch:
    """Questions and their answers, by number. All who asked wait for one event."""

    def __init__(self) -> None:
        self.size = 0  # including questions that were withdrawn
        self.questions: dict[int, Question] = {}
        self.answers: dict[int, Answer] = {}
        self.done = trio.Event() if sniffio.current_async_library() == "trio" else asyncio.Event()


class QuestionBatcher:
    """No request joins a batch that is already sent, so a revocation takes effect at once."""

    def __init__(
        self,
        ask_all: Callable[[list[Question]], Awaitable[list[Answer]]],
        timeout_seconds: float | None = None,
    ) -> None:
        self._timeout_seconds = timeout_seconds
        self._ask_all = ask_all
        self._waiting: deque[_Batch] = deque()
        self._senders = 0
        self._is_gathering = False
        self._failing = False
        self._asyncio_tasks: set[asyncio.Task[None]] = set()

    async def ask(self, question: Question) -> Answer:
        if not self._waiting or self._waiting[-1].size == LARGEST_BATCH:
            if len(self._waiting) >= _MOST_BATCHES_WAITING:
                return refusal(overloaded())
            self._waiting.append(_Batch())
        batch = self._waiting[-1]
        number = batch.size = batch.size + 1
        batch.questions[number] = question
        if not self._is_gathering and self._senders < _BATCHES_IN_FLIGHT:
            self._is_gathering = True
            self._senders += 1
            self._start_background_task(self._send_batches)
        if self._timeout_seconds is None:
            await batch.done.wait()
        else:
            with anyio.move_on_after(self._timeout_seconds):
                await batch.done.wait()
            del batch.questions[number]  # so that it is not sent and charged after the timeout
        return batch.answers.get(number) or refusal(unavailable())

    def _start_background_task(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Start a background task, so that one cancelled request cannot fail its whole batch."""
        if sniffio.current_async_library() == "trio":
            trio.lowlevel.spawn_system_task(work)
        else:
            task = asyncio.get_running_loop().create_task(work())
            self._asyncio_tasks.add(task)
            task.add_done_callback(self._asyncio_tasks.discard)

    async def _send_batches(self) -> None:
        try:
            await anyio.lowlevel.checkpoint()  # so that more questions join the batch
            self._is_gathering = False
            while self._waiting:
                if (batch := self._waiting.popleft()).questions:
                    await self._send(batch)
        finally:
            self._senders -= 1

    async def _send(self, batch: _Batch) -> None:
        numbers = list(batch.questions)
        try:
            answers = await self._ask_all(list(batch.questions.values()))
            batch.answers = dict(zip(numbers, answers, strict=True))
            self._failing = False
        except Exception as error:
            if not self._failing:
                log.error("Refusing requests: no verdicts from Nimbus: %r", error)
            self._failing = True
        finally:
            batch.done.set()
