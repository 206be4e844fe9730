"""Reads a workspace's state, or a part of it, from storage, in short reads and short turns.

The reads share no snapshot, and need none. On one node the workspace's writer is the reader, or is
not running yet, and a change to an account is followed by a message. In a cluster the change feed
names whatever changes meanwhile, and the actor reads that again before it answers.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from nimbus.actors.state.accounts import Account, Accounts
from nimbus.actors.state.ledger import Ledger
from nimbus.actors.state.workspace_state import Person, WorkspaceState
from nimbus.domain.limits.alerts import QuotaAlerts
from nimbus.domain.limits.plans import Plans
from nimbus.domain.limits.quota import MOST_DAYS_AHEAD, day_of
from nimbus.domain.scopes import Role, ScopeCatalogue
from nimbus.domain.times import Clock
from nimbus.scheduling.pacing import Pacer
from nimbus.storage.bulk import rows_after
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Row, Statement
from nimbus.storage.tables.checkpoints import live_meters, live_quotas, parse_meters
from nimbus.storage.tables.keys import KEYS, roles_of_keys, unrevoked_keys
from nimbus.storage.tables.members import roles_in
from nimbus.storage.tables.quotas import parse_quotas
from nimbus.storage.tables.sessions import SESSIONS, live_sessions, two_factor_by_session
from nimbus.storage.tables.webhooks import parse_subscriptions_of, subscriptions_in
from nimbus.storage.tables.workspace_usage import parse_tallies, tallies_since
from nimbus.storage.tables.workspaces import WORKSPACES, workspaces_by_id

ROWS_PER_READ = 250


class ActorContext(NamedTuple):
    """What all the actors of a node share."""

    database: Database
    clock: Clock
    scopes: ScopeCatalogue
    plans: Plans
    alerts: QuotaAlerts
    accounts: Accounts


def actor_lane(workspace_id: str) -> tuple[str, str]:
    """An actor reads in a lane of its own, so that it never queues behind its clients' reads."""
    return ("actor", workspace_id)


class _Scan(NamedTuple):
    """A query that is read in pages, in the order of its first column."""

    query: Statement
    first_column: str
    take: Callable[[Row], object]

    def page(self, after: str = "") -> Statement:
        return rows_after(self.query, self.first_column, after, ROWS_PER_READ)


class Loader:
    def __init__(self, context: ActorContext, state: WorkspaceState) -> None:
        self._context = context
        self._state = state
        self._lane = actor_lane(state.id)
        self._pacer = Pacer(state.id)

    async def _scan(self, scan: _Scan, rows: Sequence[Row] | None = None) -> None:
        """Pass `rows` if the first page has been read."""
        read = self._context.database.read
        rows = await read(self._lane, scan.page()) if rows is None else rows
        await self._pacer.each(rows, scan.take)
        while len(rows) == ROWS_PER_READ:
            rows = await read(self._lane, scan.page(rows[-1][0]))
            await self._pacer.each(rows, scan.take)

    def _put_person(self, user_id: str, role: Role | None) -> None:
        account = self._context.accounts.hold(user_id, self._state.id)
        self._state.put_person(user_id, Person(role, account))

    async def _catch_up_accounts(self, people: Iterable[Person]) -> None:
        accounts: list[Account] = []
        await self._pacer.each(people, lambda person: accounts.append(person.account))
        await self._context.accounts.catch_up(accounts, self._lane)

    async def put_people(self, roles: dict[str, Role | None]) -> None:
        """Set these users' roles, and wait until their accounts are up to date."""
        for user_id, role in roles.items():
            self._put_person(user_id, role)
        await self._catch_up_accounts([self._state.people[user_id] for user_id in roles])

    async def change_member(self, user_id: str, role: Role | None) -> None:
        """Follow this actor's own change to a membership, which other actors see in the account."""
        self._put_person(user_id, role)
        await self._context.accounts.refresh([user_id])
        self._state.forget_if_gone(user_id)

    def _put_key(self, row: Row) -> None:
        self._state.put_key(key := KEYS.parse_row(row))
        if key.created_by is not None and key.created_by not in self._state.people:
            self._put_person(key.created_by, None)

    async def load_all(self) -> None:
        state, ledger, now = self._state, self._state.ledger, self._context.clock()
        first_day = day_of(now) - MOST_DAYS_AHEAD  # in case the clock is set back
        whole = [workspaces_by_id([state.id]), subscriptions_in(state.id)]
        scans = [
            _Scan(roles_in(state.id), "user_id", lambda row: self._put_person(*row)),
            _Scan(unrevoked_keys(state.id), "id", self._put_key),
        ]
        if ledger.charges:
            whole.append(tallies_since(state.id, first_day))
            meters, quotas = live_meters(state.id), live_quotas(state.id)
            scans.append(_Scan(meters, "subject", lambda row: ledger.restore(parse_meters([row]))))
            scans.append(_Scan(quotas, "subject", lambda row: ledger.restore(parse_quotas([row]))))
        queries = [*whole, *(scan.page() for scan in scans)]
        found = await self._context.database.read_all(self._lane, queries)
        ledger.load_tallies(first_day, parse_tallies(found[2] if ledger.charges else ()))
        workspace = next(iter(WORKSPACES.parse(found[0])), None)
        if workspace is not None:
            state.subscriptions = parse_subscriptions_of(state.id, found[1])
            for scan, rows in zip(scans, found[len(whole) :], strict=True):
                await self._scan(scan, rows)
        if state.people:
            await self._catch_up_accounts(state.people.values())
            # Last, since news of ended sessions reaches only the actors that hold the account.
            sessions = live_sessions(state.id, now)
            await self._scan(
                _Scan(sessions, "id", lambda row: state.put_session(SESSIONS.parse_row(row)))
            )
        state.put_workspace(workspace)

    async def _reload(self, scan: _Scan, held: dict[str, None], drop: Callable[..., None]) -> None:
        """Take each row that storage still has, and drop the other ids that were `held`."""

        def take(row: Row) -> None:
            held.pop(row[0], None)
            scan.take(row)

        if held:
            await self._scan(scan._replace(take=take))
        while held:
            drop([held.popitem()[0] for _ in range(min(len(held), 16))])
            await self._pacer.pace()

    async def reload_sessions_of(self, subject: str) -> None:
        """Follow a bulk change to the sessions of a user, an OAuth app or an SSO connection."""
        state = self._state

        def take(row: Row) -> None:
            if (session := state.sessions.get(row[0])) is not None:
                state.put_session(replace(session, two_factor=bool(row[1])))

        scan = _Scan(two_factor_by_session(state.id, subject), "id", take)
        await self._reload(scan, state.session_ids_of.pop(subject, {}), state.drop_sessions)

    async def reload_keys_of(self, user_id: str) -> None:
        """Follow a bulk change to the keys that a user created."""
        state = self._state

        def take(row: Row) -> None:
            if (key := state.keys.get(row[0])) is not None:
                state.put_key(replace(key.record, creator_role=row[1]))

        scan = _Scan(roles_of_keys(state.id, user_id), "id", take)
        await self._reload(scan, state.key_ids_of.pop(user_id, {}), state.drop_keys)
        state.forget_if_gone(user_id)


async def load_state(context: ActorContext, workspace_id: str, ledger: Ledger) -> WorkspaceState:
    state = WorkspaceState(workspace_id, ledger, context.scopes, context.plans)
    state.deleted = context.accounts.deleted
    await Loader(context, state).load_all()
    return state
