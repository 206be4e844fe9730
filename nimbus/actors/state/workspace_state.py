"""One workspace's members, sessions, keys and policy in memory. No method does I/O."""

from bisect import bisect_right, insort
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from nimbus.actors.state.accounts import Account, DeletedWorkspaces, Profile
from nimbus.actors.state.ledger import Ledger
from nimbus.domain import errors
from nimbus.domain.access.callers import Caller
from nimbus.domain.access.key_rules import refusal_of_use, usable_until, workspaces_reached
from nimbus.domain.access.needs import Needs
from nimbus.domain.access.session_rules import unmet_requirement
from nimbus.domain.address_ranges import Ranges, is_in_ranges, ranges_of
from nimbus.domain.addresses import Address
from nimbus.domain.limits.charging import Charge
from nimbus.domain.limits.plans import NO_PLANS, Due, Plans
from nimbus.domain.limits.workspace_limits import WorkspaceLimits
from nimbus.domain.records import ApiKey, Metadata, Policy, Session, Workspace
from nimbus.domain.scopes import Role, ScopeCatalogue, Scopes
from nimbus.domain.webhooks.events import Subscriptions
from nimbus.scheduling.pacing import Pacer, emptying

_MOST_CHARGES = 20


_Index = dict[str, dict[str, None]]  # not sets, which the garbage collector would scan


class Person(Struct, frozen=True, gc=False):
    """A member, or the creator of a key.

    This actor decides only the role in its own workspace. The account has copies of the other
    roles, which spare a verdict from asking a workspace that would refuse.
    """

    role: Role | None
    account: Account


class Payer(Struct, gc=False, kw_only=True):
    """What each verdict on a key or a session would otherwise work out again.

    All of it follows from immutable records, and is dropped when one of those is replaced.
    """

    workspace: Workspace | None = None
    charges: dict[Needs, Charge] = {}  # for the needs that it meets at home, what a request pays

    def remember(self, needs: Needs, charge: Charge) -> None:
        if len(self.charges) >= _MOST_CHARGES:
            self.charges.clear()
        # Most needs differ only in their scopes, so they can share one object.
        self.charges[needs] = next((old for old in self.charges.values() if old == charge), charge)


class LiveSession(Payer, gc=False):
    caller: Caller
    person: Person
    profile: Profile
    deletions: int
    known_scopes: Scopes


class LiveKey(Payer, gc=False):
    """An unrevoked key."""

    record: ApiKey
    networks: Ranges
    at_home: Caller  # without its further workspaces, which depend on its creator's roles
    usable_until: float
    last_inside: Address | None = None  # the last IP address that was found in `networks`
    dues: tuple[Due, ...] = ()

    def may_come_from(self, address: Address | None) -> bool:
        if not self.networks or (address is self.last_inside and address is not None):
            return True
        if is_inside := is_in_ranges(address, self.networks):
            self.last_inside = address
        return is_inside


def _subjects_of(session: Session) -> Iterable[str]:
    return filter(None, (session.user_id, session.app_id, session.connection_id))


def _unlist(index: _Index, subject: str | None, record_id: str) -> None:
    if subject is not None and (ids := index.get(subject)) is not None:
        ids.pop(record_id, None)
        if not ids:
            del index[subject]


class WorkspaceState:
    def __init__(
        self, workspace_id: str, ledger: Ledger, scopes: ScopeCatalogue, plans: Plans = NO_PLANS
    ) -> None:
        self.scopes = scopes
        self.plans = plans
        self.id = workspace_id
        self._only_home = (workspace_id,)
        self.ledger = ledger
        self.deleted = DeletedWorkspaces()  # loading puts the node's own here
        self.workspace: Workspace | None = None  # None if it was deleted
        self.policy = Policy()
        self.limits = WorkspaceLimits.of(None, plans)
        self.metadata: Metadata | None = None
        self.closure: Callable[[], errors.Problem] | None = None
        """Makes the refusal, while the guarded API is closed to the whole workspace."""
        self.dropped: list[Iterator[None]] = []  # the steps that free what is no longer used
        self._start_empty()

    def _start_empty(self) -> None:
        self.people: dict[str, Person] = {}
        self._admins: dict[str, None] = {}
        self.sessions: dict[str, Session] = {}
        self._live_sessions: dict[str, LiveSession] = {}
        self.session_ids_of: _Index = {}  # by user, by OAuth app and by SSO connection
        self.keys: dict[str, LiveKey] = {}
        self.keys_by_digest: dict[bytes, LiveKey] = {}
        self.key_ids_of: _Index = {}  # by creator
        self._key_expiries: list[float] = []  # sorted, so that counting visits no key
        self.subscriptions: dict[str, Subscriptions] = {}  # of each active webhook

    def drop_records(self) -> None:
        """Forget all people, sessions and keys at once. `free_dropped` frees their memory."""
        tables: list[dict[Any, Any]] = [self.people, self.sessions, self._live_sessions]
        tables += self.session_ids_of, self.keys, self.keys_by_digest, self.key_ids_of
        self.dropped.append(emptying(tables))
        self._start_empty()

    async def free_dropped(self) -> None:
        while self.dropped:
            await Pacer(self.id).run(self.dropped.pop())

    def put_workspace(self, workspace: Workspace | None) -> None:
        self.workspace = workspace
        self.policy = Policy.of(workspace)
        self.limits = WorkspaceLimits.of(workspace, self.plans)
        self.metadata = None if workspace is None else workspace.metadata
        self.closure = errors.plan_unknown if self.limits.is_plan_unknown else None
        if workspace is not None and workspace.suspended:
            self.closure = errors.workspace_suspended
        if workspace is None:
            self.drop_records()
            self.dropped.append(self.ledger.clear())

    def put_person(self, user_id: str, person: Person) -> None:
        self.people[user_id] = person
        if person.role == "admin":
            self._admins[user_id] = None
        else:
            self._admins.pop(user_id, None)

    def forget_if_gone(self, user_id: str) -> None:
        if not self.is_member(user_id) and user_id not in self.key_ids_of:
            self.people.pop(user_id, None)
            self._admins.pop(user_id, None)

    def put_session(self, session: Session) -> None:
        self.sessions[session.id] = session
        for subject in _subjects_of(session):
            self.session_ids_of.setdefault(subject, {})[session.id] = None

    def drop_sessions(self, session_ids: Iterable[str]) -> None:
        for session_id in session_ids:
            if (session := self.sessions.pop(session_id, None)) is not None:
                for subject in _subjects_of(session):
                    _unlist(self.session_ids_of, subject, session_id)
            self._live_sessions.pop(session_id, None)
            self.ledger.retire(session_id)

    def put_key(self, key: ApiKey) -> None:
        if key.revoked_at is None:
            scopes = self.scopes.within_role(key.scopes, key.creator_role)
            home = self.id
            caller = Caller(
                "api_key", key.id, key.created_by, None, home, home, scopes, scopes, self._only_home
            )
            before = self.keys.get(key.id)
            if before is not None and before.record.allowed_cidrs == key.allowed_cidrs:
                networks = before.networks
            else:
                networks = ranges_of(key.allowed_cidrs)
            live = LiveKey(key, networks, caller, usable_until(key))
            if before is not None:
                self._forget_expiry(before.record)
            if key.created_by is not None:
                self.key_ids_of.setdefault(key.created_by, {})[key.id] = None
            if key.expires_at is not None:
                insort(self._key_expiries, key.expires_at)
            self.keys[key.id] = self.keys_by_digest[key.digest] = live
        else:
            self.drop_keys([key.id])

    def drop_keys(self, key_ids: Iterable[str]) -> None:
        for key_id in key_ids:
            if key := self.keys.pop(key_id, None):
                del self.keys_by_digest[key.record.digest]
                _unlist(self.key_ids_of, key.record.created_by, key_id)
                self._forget_expiry(key.record)
                self.ledger.retire(key_id)

    def _forget_expiry(self, key: ApiKey) -> None:
        if key.expires_at is not None:
            del self._key_expiries[bisect_right(self._key_expiries, key.expires_at) - 1]

    def count_unexpired_keys(self, now: float) -> int:
        return len(self.keys) - bisect_right(self._key_expiries, now)

    def role_of(self, user_id: str | None, workspace_id: str) -> Role | None:
        person = self.people.get(user_id) if user_id else None
        if person is None or (profile := person.account.profile).disabled:
            return None
        if workspace_id == self.id:
            return person.role
        return None if workspace_id in self.deleted.ids else profile.roles.get(workspace_id)

    def is_member(self, user_id: str) -> bool:
        """This is true of a disabled member too, but not of one whose account was deleted."""
        person = self.people.get(user_id)
        return person is not None and person.role is not None and bool(self.email_of(user_id))

    def email_of(self, user_id: str) -> str:
        return self.people[user_id].account.profile.email

    def is_last_admin(self, user_id: str) -> bool:
        others = (each for each in self._admins if each != user_id)
        is_admin = self.role_of(user_id, self.id) == "admin"
        return is_admin and not any(self.role_of(each, self.id) for each in others)

    def caller_of_session(self, session_id: str) -> Caller | None:
        live = self.live_session(session_id)
        return None if live is None else live.caller

    def live_session(self, session_id: str) -> LiveSession | None:
        session = self.sessions.get(session_id)
        if session is None:
            return None
        person = self.people.get(session.user_id)
        live = self._live_sessions.get(session_id)
        if (
            live is not None
            and live.caller.session is session
            and live.person is person
            and live.profile is live.person.account.profile
            and live.deletions == self.deleted.count
            and live.workspace is self.workspace
            and live.known_scopes is self.scopes.known
        ):
            return live
        if person is None or (role := self.role_of(session.user_id, self.id)) is None:
            return None
        profile = person.account.profile
        caller = Caller(
            "user" if session.app_id is None else "oauth",
            session_id,
            session.user_id,
            profile.email,
            self.id,
            self.id,
            session.scopes,
            self.scopes.within_role(session.scopes, role),
            self._only_home if session.is_confined else self.deleted.left_of(profile),
            session,
            self.limits.plan,
            self.metadata,
        )
        live = LiveSession(
            caller, person, profile, self.deleted.count, self.scopes.known, workspace=self.workspace
        )
        self._live_sessions[session_id] = live
        return live

    def caller_of_key(self, key: LiveKey) -> Caller:
        record = key.record
        if key.workspace is not self.workspace:  # done here, so that no change visits every key
            key.at_home = replace(
                key.at_home,
                plan=self.limits.plan,
                workspace_metadata=self.metadata,
                key_metadata=record.metadata,
                lineage_id=record.lineage_id,
            )
            key.dues, key.charges = self.limits.dues_of_key(record), {}
            key.workspace = self.workspace
        if not record.workspace_ids:
            return key.at_home
        return replace(key.at_home, workspaces=workspaces_reached(record, self.role_of))

    def _hold_to_policy(self, caller: Caller) -> Caller:
        if caller.session and (refusal := unmet_requirement(self.policy, caller.session)):
            raise refusal
        return caller

    def admit_visitor(self, caller: Caller) -> Caller:
        """Return a caller from another workspace with its scopes here, or raise its refusal."""
        role = self.role_of(caller.user_id, self.id)
        if role is None or caller.confined_to or (caller.type == "api_key" and role != "admin"):
            raise errors.workspace_forbidden()
        scopes = self.scopes.within_role(caller.granted, role)
        here = {
            "workspace_id": self.id,
            "plan": self.limits.plan,
            "workspace_metadata": self.metadata,
        }
        return self._hold_to_policy(replace(caller, scopes=scopes, **here))

    def confirm(self, caller: Caller, now: float) -> Caller:
        """Judge a caller again, free of charge: rights may have changed since the verdict."""
        if caller.type == "operator":
            return caller
        if caller.home_id != self.id:
            return self.admit_visitor(caller)
        if caller.session is not None:
            if user := self.caller_of_session(caller.credential_id):
                return self._hold_to_policy(user)
            raise errors.session_ended()
        key = self.keys.get(caller.credential_id)
        if refusal := refusal_of_use(key.record if key else None, now):
            raise refusal
        assert key is not None
        return self.caller_of_key(key)
