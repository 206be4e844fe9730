"""The task that owns a workspace: it loads the state, runs the actor and restarts it."""

import logging
import math
from collections import deque
from collections.abc import Callable
from typing import Self

import trio

from nimbus.actors.actor import Actor
from nimbus.actors.mailbox import Call, Mailbox
from nimbus.actors.state.ledger import Ledger
from nimbus.actors.state.loading import ActorContext, load_state
from nimbus.actors.state.workspace_state import WorkspaceState
from nimbus.actors.writer import Writer
from nimbus.domain.errors import Problem, StorageUnavailable, unavailable
from nimbus.logs import fields
from nimbus.scheduling.pacing import Pacer

log = logging.getLogger(__name__)

FREE_RESTARTS = 3
RESTART_WINDOW_SECONDS = 120
LONGEST_BACKOFF_SECONDS = 16


class Supervisor:
    __slots__ = (
        "_context",
        "_crashes",
        "_running",
        "_state",
        "ledger",
        "mailbox",
        "was_called",
        "workspace_id",
    )

    def __init__(
        self, context: ActorContext, workspace_id: str, on_change: Callable[[Self], None]
    ) -> None:
        self.workspace_id = workspace_id
        self.mailbox = Mailbox()
        self.was_called = False  # since the registry's last sweep
        self.ledger = Ledger(lambda: on_change(self), context.alerts)
        self._context = context
        self._crashes: deque[float] = deque()
        self._running = trio.CancelScope()
        self._state: WorkspaceState | None = None

    @property
    def may_leave(self) -> bool:
        return not self.mailbox.unanswered and self.ledger.is_saved

    def stop(self) -> None:
        """Stop the actor. A commit that is under way finishes, and waiting callers get 503."""
        self._running.cancel()

    async def run(self) -> None:
        with self._running:
            try:
                await self._supervise()
            finally:
                self.mailbox.close()
                self._refuse_queued(unavailable)
        await self._drop_state()
        if self.ledger.is_saved:
            await Pacer(self.workspace_id).run(self.ledger.clear())

    async def _drop_state(self) -> None:
        if self._state is not None:
            state, self._state = self._state, None
            state.drop_records()
            await state.free_dropped()

    async def _supervise(self) -> None:
        call: Call | None = None
        while True:
            # State is loaded only for a call, so an outage makes no idle workspace retry.
            first, call = call or await self.mailbox.receive(), None
            try:
                # Awaited here and not in `_load`, since each wake passes through every frame.
                life = (await self._load(first)).run(first)
                del first  # or every live workspace would keep one request in memory
                call = await life
            except Problem:
                self._refuse_queued(StorageUnavailable)
            except Exception as crash:
                self._report(crash)
                self._refuse_queued(unavailable)
                await self._back_off()
            except BaseExceptionGroup as group:
                # A crash that meets a cancellation must not end the other workspaces either.
                crashes, cancellation = group.split(Exception)
                if crashes is not None:
                    self._report(crashes)
                assert cancellation is not None
                raise cancellation from None

    def _report(self, crash: Exception) -> None:
        self._context.database.metrics.actor_restarts += 1
        log.error("an actor crashed", exc_info=crash, extra=fields(workspace_id=self.workspace_id))

    async def _load(self, first: Call) -> Actor:
        try:
            await self._drop_state()
            generation = self._context.database.generation
            state = self._state = await load_state(self._context, self.workspace_id, self.ledger)
        except BaseException as error:
            problem = StorageUnavailable() if isinstance(error, Problem) else unavailable()
            self.mailbox.refuse(first, problem)
            raise
        return self._new_actor(state, generation)

    def _new_actor(self, state: WorkspaceState, generation: int) -> Actor:
        writer = Writer(self._context, self.mailbox, state, generation)
        return Actor(self._context, self.mailbox, state, writer)

    def _refuse_queued(self, problem: Callable[[], Problem]) -> None:
        while call := self.mailbox.receive_nowait():
            self.mailbox.refuse(call, problem())

    async def _back_off(self) -> None:
        now = trio.current_time()
        self._crashes.append(now)
        while self._crashes[0] < now - RESTART_WINDOW_SECONDS:
            self._crashes.popleft()
        over_budget = len(self._crashes) - FREE_RESTARTS
        if over_budget > 0:
            until = now + min(2 ** (over_budget - 1), LONGEST_BACKOFF_SECONDS)
            with trio.move_on_at(until):
                while True:
                    call = await self.mailbox.receive()
                    seconds_left = max(1, math.ceil(until - trio.current_time()))
                    self.mailbox.refuse(call, unavailable(seconds_left))
