"""A workspace's writer: the task that checks its changes and commits them.

It takes the queued changes one at a time, revocations first. It checks a change against the state,
commits it, applies it to the state, and only then replies. So memory never shows what is not
stored.
"""

from collections import deque

import trio

from nimbus.actors.mailbox import Call, Mailbox
from nimbus.actors.state.draft import Draft
from nimbus.actors.state.loading import ActorContext
from nimbus.actors.state.workspace_state import WorkspaceState
from nimbus.domain.errors import NotCommitted, Problem, StorageUnavailable, unavailable

URGENT_IN_A_ROW = 16
"""After this many, an ordinary change goes next, so that revocations cannot block every login."""


class Writer:
    def __init__(
        self, context: ActorContext, mailbox: Mailbox, state: WorkspaceState, generation: int
    ) -> None:
        self.generation = generation
        """The state can be trusted for as long as this equals the database's generation."""
        self._state = state
        self._mailbox = mailbox
        self._database = context.database
        self._clock = context.clock
        self._urgent_changes: deque[Call] = deque()
        self._changes: deque[Call] = deque()
        self._urgent_streak = 0
        self._writing = False

    def distrust_state(self) -> None:
        self.generation = -1

    def submit(self, call: Call, nursery: trio.Nursery) -> None:
        """Queue a change, and start the writer's task in the nursery unless it is running."""
        (self._urgent_changes if call.message.urgent else self._changes).append(call)
        if not self._writing:
            self._writing = True
            nursery.start_soon(self._write_changes)

    def refuse_waiting(self) -> None:
        while waiting := self._next_change():
            self._mailbox.refuse(waiting, unavailable())

    def _next_change(self) -> Call | None:
        if self._urgent_changes and (self._urgent_streak < URGENT_IN_A_ROW or not self._changes):
            self._urgent_streak += 1
            return self._urgent_changes.popleft()
        self._urgent_streak = 0
        return self._changes.popleft() if self._changes else None

    async def _write_changes(self) -> None:
        while call := self._next_change():
            try:
                reply = await self._write(call)
            except Problem as problem:
                if problem.status == 503 and not isinstance(problem, NotCommitted):
                    # The commit may have happened. Storage knows, so reload before the next answer.
                    self.distrust_state()
                self._mailbox.refuse(call, problem)
            except BaseException:
                self.distrust_state()
                self._mailbox.refuse(call, unavailable())
                raise
            else:
                self._mailbox.reply(call, reply)
            await trio.lowlevel.checkpoint()
        self._writing = False

    async def _write(self, call: Call) -> object:
        if self.generation != self._database.generation:
            raise StorageUnavailable
        change = call.message
        draft = Draft(self._state, self._database, change.by, self._clock())
        reply = await change.plan(draft)
        await draft.commit(self.generation)
        return reply
