"""The users that a node's actors know, each held once however many workspaces they are in.

An actor decides the roles in its own workspace. It also needs each user's e-mail address, whether
they are disabled, and their roles elsewhere, which belong to no workspace. If every actor kept a
copy, a change to a user in 1,000 workspaces would make 1,000 actors read 1,000 roles each. So the
actors share one `Account`, which they only read, and a change to it is one query.
"""

from collections import OrderedDict
from collections.abc import Hashable, Iterable, Sequence
from weakref import WeakValueDictionary

import trio
from msgspec import Struct

from nimbus.domain.errors import Problem
from nimbus.domain.scopes import Role
from nimbus.scheduling.pacing import Pacer
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Row
from nimbus.storage.tables.members import profiles_of

_USERS_PER_READ = 48
_MOST_DELETIONS = 10_000


class Profile(Struct, frozen=True, gc=False):
    """A user as they were last read. The default is for one who is unknown, or in no workspace."""

    email: str = ""
    disabled: bool = True
    roles: dict[str, Role] = {}
    workspaces: tuple[str, ...] = ()  # in the order of joining


class Account(Struct, weakref=True, eq=False):
    user_id: str
    profile: Profile = Profile()
    holders: dict[str, None] = {}  # the workspaces whose actors have asked for it
    changes: int = 1
    changes_read: int = 0
    reading: trio.Event | None = None


class DeletedWorkspaces:
    """The latest deletions. Profiles list such a workspace until its members' rows are gone."""

    def __init__(self) -> None:
        self.ids = OrderedDict[str, None]()
        self.count = 0

    def add(self, workspace_id: str) -> None:
        self.ids[workspace_id] = None
        self.count += 1
        if len(self.ids) > _MOST_DELETIONS:
            self.ids.popitem(last=False)

    def left_of(self, profile: Profile) -> tuple[str, ...]:
        if profile.roles.keys().isdisjoint(self.ids.keys()):
            return profile.workspaces
        return tuple(each for each in profile.workspaces if each not in self.ids)


class Accounts:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._generation = database.generation
        self._accounts = WeakValueDictionary[str, Account]()
        self._deleted = DeletedWorkspaces()

    @property
    def deleted(self) -> DeletedWorkspaces:
        self._held()
        return self._deleted

    def _held(self) -> WeakValueDictionary[str, Account]:
        if self._generation != self._database.generation:  # every actor will reload, too
            self._generation, self._accounts = self._database.generation, WeakValueDictionary()
            self._deleted = DeletedWorkspaces()
        return self._accounts

    def hold(self, user_id: str, workspace_id: str) -> Account:
        """Return the account, which lives for as long as an actor keeps it. It may be unread."""
        account = self._held().setdefault(user_id, Account(user_id))
        account.holders[workspace_id] = None
        return account

    def holders_of(self, user_id: str) -> list[str]:
        account = self._held().get(user_id)
        return list(account.holders) if account else []

    def note_change(self, user_id: str) -> Account | None:
        if (account := self._held().get(user_id)) is not None:
            account.changes += 1
        return account

    async def refresh(self, user_ids: Iterable[str]) -> None:
        """Read the held accounts again, after a commit that may have changed them."""
        changed = [account for each in user_ids if (account := self.note_change(each))]
        try:
            # Each call has its own lane, so that no flood can delay a revocation.
            await self.catch_up(changed, object())
        except Problem:
            self._database.invalidate_caches()

    async def catch_up(self, accounts: Sequence[Account], lane: Hashable) -> None:
        """Return once the accounts show every change that was noted before this call."""
        pacer = Pacer(lane)
        for start in range(0, len(accounts), _USERS_PER_READ):
            wanted = {each: each.changes for each in accounts[start : start + _USERS_PER_READ]}
            while behind := [each for each, noted in wanted.items() if each.changes_read < noted]:
                # One task reads an account at a time, so an older answer never comes last.
                if unclaimed := [each for each in behind if each.reading is None]:
                    await self._read(unclaimed, lane, pacer)
                elif (reading := behind[0].reading) is not None:
                    await reading.wait()
            await pacer.pace()

    async def _read(self, accounts: list[Account], lane: Hashable, pacer: Pacer) -> None:
        noted, done = {each: each.changes for each in accounts}, trio.Event()
        found: dict[str, Profile] = {}

        def add(row: Row) -> None:
            user_id, email, disabled, workspace_id, role = row
            if user_id not in found:
                found[user_id] = Profile(email, bool(disabled))
            found[user_id].roles[workspace_id] = role

        for account in accounts:
            account.reading = done
        try:
            query = profiles_of([account.user_id for account in accounts])
            await pacer.each(await self._database.read(lane, query), add)
            for account, changes in noted.items():
                it = found.get(account.user_id, Profile())
                account.profile = Profile(it.email, it.disabled, it.roles, tuple(it.roles))
                account.changes_read = changes
        finally:
            for account in accounts:
                account.reading = None
            done.set()
