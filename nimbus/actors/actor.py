"""A workspace's actor: the loop that answers its messages, for as long as its state is trusted.

The loop takes calls from the mailbox in order. It answers a query at once from memory, and hands a
change to the workspace's writer, so queries, verdicts among them, never wait for a commit. After a
few calls it yields, so that every workspace gets equally short turns.

The state is a copy of storage, made at one `Database.generation`. If the generation moves on, or a
commit's outcome is unknown, `run` returns and the supervisor loads the state again.
"""

import trio

from nimbus.actors.mailbox import Call, Mailbox
from nimbus.actors.state.loading import ActorContext
from nimbus.actors.state.message_types import Query, Unfinished
from nimbus.actors.state.workspace_state import WorkspaceState
from nimbus.actors.writer import Writer
from nimbus.domain.errors import Problem, unavailable

MESSAGES_PER_TURN = 4
"""Short turns give every workspace the same share, however many connections it has."""
MESSAGES_PER_LONE_TURN = 64
ALONE_AFTER_CALLS = 1000
"""After this many calls in a row to one workspace, it gets the longer and cheaper turns."""


class Actor:
    __slots__ = ("_clock", "_database", "_mailbox", "_state", "_writer")

    may_lag = False  # true in a cluster, where other nodes change the database too

    def __init__(
        self, context: ActorContext, mailbox: Mailbox, state: WorkspaceState, writer: Writer
    ) -> None:
        self._state = state
        self._writer = writer
        self._mailbox = mailbox
        self._database = context.database
        self._clock = context.clock

    async def run(self, call: Call) -> Call:
        """Serve until the state is stale, then return the next call, which is still unanswered.

        Every other call that was taken from the mailbox is answered, on a crash or cancel too.
        """
        mailbox, database, writer = self._mailbox, self._database, self._writer
        in_hand: Call | None = call
        try:
            async with trio.open_nursery() as nursery:
                turn = 0
                while writer.generation == database.generation:
                    if self.may_lag:
                        await self._catch_up_for_next_call()
                        if writer.generation != database.generation:
                            break
                    in_hand = None
                    turn += self._handle(call, nursery)
                    # Kept during the wait, the request would have left the processor's cache by
                    # the time that it is freed.
                    del call
                    is_alone = mailbox.calls_in_a_row >= ALONE_AFTER_CALLS
                    longest = MESSAGES_PER_LONE_TURN if is_alone else MESSAGES_PER_TURN
                    if turn >= longest or not mailbox.queued:
                        turn = 0
                        await mailbox.wait()
                    call = in_hand = mailbox.take()
            in_hand = None
            return call
        finally:
            if in_hand is not None:
                mailbox.refuse(in_hand, unavailable())
            writer.refuse_waiting()

    async def _catch_up_for_next_call(self) -> None:
        """A single node never lags, because this actor makes every change itself."""

    def _handle(self, call: Call, nursery: trio.Nursery) -> int:
        """Answer a query or queue a change. Returns how much of the turn that used up."""
        message = call.message
        if not isinstance(message, Query):
            self._writer.submit(call, nursery)
            return 1
        try:
            reply = message.answer(self._state, self._clock())
        except Unfinished:
            self._mailbox.requeue(call)
            return MESSAGES_PER_LONE_TURN
        except Problem as problem:
            self._mailbox.refuse(call, problem)
        except BaseException:
            self._writer.distrust_state()  # its task may start before the cancellation reaches it
            self._mailbox.refuse(call, unavailable())
            raise
        else:
            self._mailbox.reply(call, reply)
        return 1
