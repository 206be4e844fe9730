"""Updates one actor's state in a cluster, by reading again what the change feed has named.

Nothing else changes that state: even the actor's own changes come back through the feed. So a late
reply to a commit can never put back what another node has since revoked.
"""

from collections.abc import Collection, Iterable, Sequence

import trio

from nimbus.actors.state.loading import ActorContext, Loader, actor_lane, load_state
from nimbus.actors.state.workspace_state import WorkspaceState
from nimbus.scheduling.pacing import Pacer
from nimbus.storage.bulk import for_each_of
from nimbus.storage.cluster.change_feed import EVERYTHING, KEYS_OF, SESSIONS_OF, WEBHOOKS_SUBJECT
from nimbus.storage.drivers.driver import Row, Statement
from nimbus.storage.tables.keys import KEYS
from nimbus.storage.tables.members import roles_in
from nimbus.storage.tables.sessions import SESSIONS
from nimbus.storage.tables.webhooks import parse_subscriptions_of, subscriptions_in
from nimbus.storage.tables.workspaces import WORKSPACES, workspaces_by_id

_MOST_SUBJECTS = 400  # beyond that, the whole state is loaded again
_BY_PREFIX = {
    "ses_": SESSIONS.select("id IN ({})").sql,
    "key_": KEYS.select("id IN ({}) AND revoked_at IS NULL").sql,
}


def _of_kind(prefix: str, subjects: Iterable[str]) -> list[str]:
    return sorted(subject for subject in subjects if subject.startswith(prefix))


def _queries(workspace_id: str, subjects: Collection[str]) -> list[tuple[str, Statement]]:
    queries = [
        (prefix, query)
        for prefix, sql in _BY_PREFIX.items()
        for query in for_each_of(sql, _of_kind(prefix, subjects))
    ]
    roles = f"{roles_in(workspace_id).sql} AND user_id IN ({{}})"
    queries += [("usr_", it) for it in for_each_of(roles, _of_kind("usr_", subjects), workspace_id)]
    if workspace_id in subjects:
        queries.append(("ws", workspaces_by_id([workspace_id])))
    if WEBHOOKS_SUBJECT in subjects:
        queries.append((WEBHOOKS_SUBJECT, subscriptions_in(workspace_id)))
    return queries


class StateSync:
    def __init__(self, context: ActorContext) -> None:
        self._context = context
        self._behind: set[str] = set()
        self._reading: trio.Event | None = None
        self._being_read: Collection[str] = ()
        self.catch_ups = 0

    @property
    def is_current(self) -> bool:
        """Whether the state shows every change that this node has read from the feed."""
        return not self._behind and self._reading is None

    @property
    def is_far_behind(self) -> bool:
        """Whether catching up may take a time that grows with the size of the workspace."""
        bulk = (EVERYTHING, KEYS_OF, SESSIONS_OF)
        return any(each.startswith(bulk) for each in (*self._behind, *self._being_read))

    def note(self, subjects: Sequence[str]) -> None:
        self._behind.update(subjects)
        if len(self._behind) > _MOST_SUBJECTS:
            self._behind = {EVERYTHING}

    def forget(self) -> None:
        """Drop the noted changes. Call this just before the whole state is loaded."""
        self._behind = set()

    async def _read(self, workspace_id: str, subjects: Collection[str]) -> dict[str, list[Row]]:
        named = _queries(workspace_id, subjects)
        if not named:
            return {}
        kinds, queries = zip(*named, strict=True)
        found = await self._context.database.read_all(actor_lane(workspace_id), queries)
        rows: dict[str, list[Row]] = {}
        for kind, some in zip(kinds, found, strict=True):
            rows.setdefault(kind, []).extend(some)
        return rows

    async def _apply(self, state: WorkspaceState, subjects: Collection[str]) -> None:
        # Held before any session is read, or this actor could miss the news that it has ended.
        hold = self._context.accounts.hold
        users = [hold(user_id, state.id) for user_id in _of_kind("usr_", subjects)]
        rows = await self._read(state.id, subjects)
        if "ws" in rows:
            state.put_workspace(next(iter(WORKSPACES.parse(rows["ws"])), None))
        if state.workspace is None:
            return
        if WEBHOOKS_SUBJECT in rows:
            state.subscriptions = parse_subscriptions_of(state.id, rows[WEBHOOKS_SUBJECT])
        loader, pacer = Loader(self._context, state), Pacer(state.id)
        roles = {row[0]: row[1] for row in rows.get("usr_", ())}
        await loader.put_people({each.user_id: roles.get(each.user_id) for each in users})
        sessions, keys = rows.get("ses_", ()), rows.get("key_", ())
        state.drop_sessions({*_of_kind("ses_", subjects)} - {row[0] for row in sessions})
        state.drop_keys({*_of_kind("key_", subjects)} - {row[0] for row in keys})
        await pacer.each(sessions, lambda row: state.put_session(SESSIONS.parse_row(row)))
        await pacer.each(keys, lambda row: state.put_key(KEYS.parse_row(row)))
        for subject in _of_kind(SESSIONS_OF, subjects):
            await loader.reload_sessions_of(subject.removeprefix(SESSIONS_OF))
        for subject in _of_kind(KEYS_OF, subjects):
            await loader.reload_keys_of(subject.removeprefix(KEYS_OF))
        for each in users:
            state.forget_if_gone(each.user_id)

    async def catch_up(self, state: WorkspaceState) -> None:
        """Apply the noted changes. If this raises, the caller must drop the state."""
        while self._reading is not None:
            await self._reading.wait()
        if not self._behind:
            return
        subjects, self._behind, self._reading = self._behind, set(), trio.Event()
        self._being_read = subjects
        self.catch_ups += 1
        try:
            if EVERYTHING in subjects:
                fresh = await load_state(self._context, state.id, state.ledger)
                state.drop_records()
                fresh.dropped += state.dropped
                vars(state).update(vars(fresh))
            else:
                await self._apply(state, subjects)
            await state.free_dropped()
        except BaseException:
            self._behind = {EVERYTHING}
            raise
        finally:
            self._reading.set()
            self._reading, self._being_read = None, ()
