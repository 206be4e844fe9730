"""A change while it is being planned: what to commit, and what to do to memory afterwards."""

from collections.abc import Awaitable, Callable, Sequence
from functools import cached_property

from nimbus.actors.state.loading import ActorContext, Loader, actor_lane
from nimbus.actors.state.workspace_state import WorkspaceState
from nimbus.domain.access.callers import Author, Caller
from nimbus.domain.access.owners import owner_id_of
from nimbus.domain.audit.chain import AuditRow
from nimbus.domain.errors import not_found
from nimbus.domain.records import Workspace
from nimbus.domain.webhooks.events import new_event, subscribers
from nimbus.storage.audit.appending import audit_model, audit_row
from nimbus.storage.drivers.driver import Row, Statement, Transaction
from nimbus.storage.tables.deliveries import fan_out
from nimbus.storage.tables.owners import end_ownerless, owned_by, with_owners_checked


class DependsOnEarlier(Exception):
    """The change cannot be checked until the earlier ones are stored, so it is planned again."""


class Draft:
    def __init__(
        self,
        state: WorkspaceState,
        context: ActorContext,
        by: Author,
        now: float,
        earlier: Sequence["Draft"] = (),
    ) -> None:
        """`earlier` are the drafts that will be stored before this one, in the same commit."""
        self.state = state
        self.now = now
        self._context = context
        self._database = context.database
        self._by = by
        self._earlier = earlier
        self._claims: set[str] = set()
        self.affects_checks = False
        """Whether any later change must wait until this one has been applied."""
        self._statements: list[Statement] = []
        self._effects: list[Callable[[], object]] = []
        self._reloads: list[Callable[[Loader], Awaitable[None]]] = []
        self._audited = False
        self._owners_changed: list[str] = []
        self._owned_queries: list[Statement] = []

    @cached_property
    def caller(self) -> Caller:
        """The author's rights as they are now, not as they were when the change was queued."""
        assert self._by.caller is not None
        return self.state.confirm(self._by.caller, self.now)

    @property
    def workspace(self) -> Workspace:
        if self.state.workspace is None:
            raise not_found("workspace")
        return self.state.workspace

    @property
    def size(self) -> int:
        return len(self._statements)

    @property
    def text_length(self) -> int:
        """About how many bytes the statements send to the database."""
        arguments = (each for statement in self._statements for each in statement.arguments)
        return sum(len(each) for each in arguments if isinstance(each, str | bytes))

    def claim(self, record_id: str) -> None:
        """Keep the changes to one record apart: each is planned once the one before is stored."""
        if any(record_id in draft._claims for draft in self._earlier):
            raise DependsOnEarlier
        self._claims.add(record_id)

    def has_room(self, room: int) -> bool:
        """Whether one more record fits. Each earlier change may take one of the `room` places."""
        if 0 < room <= len(self._earlier):
            raise DependsOnEarlier
        return room > 0

    async def read(self, *queries: Statement) -> list[Sequence[Row]]:
        """Read what storage holds after all earlier changes."""
        if self._earlier:
            raise DependsOnEarlier
        return await self._fetch(queries)

    async def read_record(self, record_id: str, query: Statement) -> Sequence[Row]:
        """Claim one record and read it. Changes to other records may still be uncommitted."""
        self.claim(record_id)
        return (await self._fetch([query]))[0]

    async def _fetch(self, queries: Sequence[Statement]) -> list[Sequence[Row]]:
        lane = actor_lane(self.state.id)
        if len(queries) == 1:
            return [await self._database.read(lane, queries[0])]
        return await self._database.read_all(lane, queries)

    def write(self, *statements: Statement) -> None:
        self._statements += statements

    def then(self, effect: Callable[[], object]) -> None:
        """Change the state after the commit. No later change is planned until then."""
        self.affects_checks = True
        self._effects.append(effect)

    def then_put(self, record_id: str, effect: Callable[[], object]) -> None:
        """Like `then`, for an effect on one record that leaves every caller's rights alone."""
        self.claim(record_id)
        self._effects.append(effect)

    def then_load(self, effect: Callable[[Loader], Awaitable[None]]) -> None:
        """Like `then`, for an effect that takes turns. The reply waits for it; verdicts go on."""
        self.affects_checks = True
        self._reloads.append(effect)

    def changes_owner(self, owner_id: str) -> None:
        """At the commit, end the owner's invitations and webhooks that it has no right to."""
        self.affects_checks = True
        self._owners_changed.append(owner_id)

    def changes_owners_of(self, queries: list[Statement]) -> None:
        self.affects_checks = True
        self._owned_queries += queries

    def require_owner(self, still_there: Statement) -> None:
        """Call this after writing an invitation or webhook, with a statement that requires it.

        The caller's account, or its key in another workspace, can end before the commit.
        """
        self.write(end_ownerless(owned_by([owner_id_of(self.caller)]), self.now), still_there)

    def audit(self, action: str, target_id: str, /, **details: object) -> None:
        self._audited = True
        self.write(audit_row(self.state.id, self.now, self._by, action, target_id, details))

    def audit_model(self, action: str) -> AuditRow:
        """Return the model of the audit rows that a bulk change's slices will write."""
        self._audited = True
        return audit_model(self.now, self._by, action)

    def was_audited(self) -> None:
        """Declare that an earlier transaction wrote the audit row for this change."""
        self._audited = True

    def subscribers(self, event_type: str) -> list[str]:
        webhooks = self.state.subscriptions
        return subscribers(webhooks, event_type) if webhooks else []

    def emit(self, event_type: str, data: Callable[[], object]) -> None:
        """Queue an event with the change. Its data is worked out only if someone subscribes."""
        if webhook_ids := self.subscribers(event_type):
            self.write(
                *fan_out(new_event(self.state.id, event_type, data(), self.now), webhook_ids)
            )

    def transaction(self) -> Transaction:
        assert self._audited, "every stored change has an audit row"
        if owned := owned_by(self._owners_changed) + self._owned_queries:
            return with_owners_checked(self._statements, owned, self.now)
        return self._statements

    def apply(self) -> None:
        for effect in self._effects:
            effect()

    async def finish(self) -> None:
        """Call this after `apply`. If it raises, the state is half changed and must be dropped."""
        for effect in self._reloads:
            await effect(Loader(self._context, self.state))
