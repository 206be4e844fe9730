"""A workspace's writer: the task that checks its changes and commits them.

It takes the queued changes in order, revocations first. It plans a change against the state,
commits it, applies it to the state, and only then replies. So memory never shows what is not
stored.

Waiting changes may share a commit, as a *group*, each in a transaction of its own. The later ones
are then planned before the earlier ones are stored, so a group holds only changes whose checks do
not depend on each other. Whichever of them storage refuses, the checks of the rest still hold.
`Change.shares_commit` says which changes may be in a group, and their drafts end the group at the
first sign of a dependency.
"""

from collections import deque
from collections.abc import Sequence

import trio

from nimbus.actors.mailbox import Call, Mailbox
from nimbus.actors.state.draft import DependsOnEarlier, Draft
from nimbus.actors.state.loading import ActorContext
from nimbus.actors.state.workspace_state import WorkspaceState
from nimbus.domain.access.callers import Author
from nimbus.domain.errors import NotCommitted, Problem, StorageUnavailable, unavailable

URGENT_IN_A_ROW = 16
"""After this many, an ordinary change goes next, so that revocations cannot block every login."""
FULL_GROUP_STATEMENTS = 128
"""A group with this many takes no further change. An event for many webhooks can fill one."""
FULL_GROUP_BYTES = 128 * 1024
ANSWERS_PER_TURN = 4  # each wakes a task that renders and sends a response


class Group:
    """The calls that share one commit, and what has become of them so far."""

    def __init__(self, first: Call) -> None:
        self.calls = [first]
        self.drafts: dict[Call, Draft] = {}
        self.replies: dict[Call, object] = {}
        self.refusals: dict[Call, Problem] = {}


class Writer:
    def __init__(
        self, context: ActorContext, mailbox: Mailbox, state: WorkspaceState, generation: int
    ) -> None:
        self.generation = generation
        """The state can be trusted for as long as this equals the database's generation."""
        self._state = state
        self._mailbox = mailbox
        self._context = context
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
        while first := self._next_change():
            group = Group(first)
            try:
                await self._write(group)
            except BaseException:
                self.distrust_state()
                for call in group.calls:
                    self._mailbox.refuse(call, unavailable())
                raise
            await self._answer(group)
            await trio.lowlevel.checkpoint()
        self._writing = False

    async def _answer(self, group: Group) -> None:
        """Answer every call, even if cancelled, since their changes may be committed."""
        for problem in group.refusals.values():
            if problem.status == 503 and not isinstance(problem, NotCommitted):
                # The commit may have happened. Storage knows, so reload before the next answer.
                self.distrust_state()
        for count, call in enumerate(group.calls):
            if count and count % ANSWERS_PER_TURN == 0:
                await trio.lowlevel.cancel_shielded_checkpoint()
            if call in group.refusals:
                self._mailbox.refuse(call, group.refusals[call])
            else:
                self._mailbox.reply(call, group.replies[call])

    async def _write(self, group: Group) -> None:
        """Plan the group's first call and those that can join it, then commit them."""
        await self._plan(group, group.calls[0], earlier=())
        if self._may_share(group.calls[0]):
            await self._fill(group)
        await self._commit(group)

    def _may_share(self, call: Call) -> bool:
        return bool(call.message.shares_commit and not call.message.urgent)

    def _new_draft(self, by: Author, earlier: Sequence[Draft]) -> Draft:
        return Draft(self._state, self._context, by, self._clock(), earlier)

    async def _plan(self, group: Group, call: Call, earlier: Sequence[Draft]) -> None:
        try:
            if self.generation != self._database.generation:
                raise StorageUnavailable
            draft = self._new_draft(call.message.by, earlier)
            group.replies[call] = await call.message.plan(draft)
            group.drafts[call] = draft
        except Problem as problem:
            group.refusals[call] = problem

    async def _fill(self, group: Group) -> None:
        share, statements, length = self._database.share_of_commit(self._state.id), 0, 0
        while len(group.calls) < share and self._changes:
            last = group.drafts.get(group.calls[-1])
            if last is not None:
                statements += last.size
                length += last.text_length
                is_full = statements >= FULL_GROUP_STATEMENTS or length >= FULL_GROUP_BYTES
                if is_full or last.affects_checks:
                    return
            await trio.lowlevel.checkpoint()
            if self._urgent_changes or not self._may_share(self._changes[0]):
                return
            group.calls.append(call := self._changes.popleft())
            try:
                await self._plan(group, call, list(group.drafts.values()))
            except DependsOnEarlier:
                self._changes.appendleft(group.calls.pop())
                return

    async def _commit(self, group: Group) -> None:
        """Commit, then apply the effects to memory before any other task can run."""
        stored = {call: draft.transaction() for call, draft in group.drafts.items() if draft.size}
        if stored:
            refusals = await self._database.commit_each(
                list(stored.values()), self.generation, self._state.id
            )
            for call, refusal in zip(stored, refusals, strict=True):
                if refusal is not None:
                    group.refusals[call] = refusal
        done = [draft for call, draft in group.drafts.items() if call not in group.refusals]
        for draft in done:
            draft.apply()
        try:
            for draft in done:
                await draft.finish()
        except Problem:  # the change is stored, and the state is loaded before the next answer
            self.distrust_state()
