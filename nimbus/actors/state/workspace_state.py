"""One workspace's members, sessions, keys and policy in memory. No method does I/O."""

from bisect import bisect_right, insort
from collections.abc import Callable, Collection, Iterable
from ipaddress import ip_network

from msgspec import Struct
from msgspec.structs import replace

from nimbus.actors.state.ledger import Ledger
from nimbus.domain import errors
from nimbus.domain.access.callers import Caller
from nimbus.domain.access.key_rules import refusal_of_use, usable_until, workspaces_reached
from nimbus.domain.access.needs import Needs
from nimbus.domain.access.session_rules import unmet_requirement
from nimbus.domain.addresses import Address, Network, is_within
from nimbus.domain.limits.charging import Charge
from nimbus.domain.limits.plans import NO_PLANS, Due, Plans
from nimbus.domain.limits.workspace_limits import WorkspaceLimits
from nimbus.domain.records import ApiKey, Member, Metadata, Policy, Session, Workspace
from nimbus.domain.scopes import Role, ScopeCatalogue, Scopes
from nimbus.domain.webhooks.events import Subscriptions

_MOST_CHARGES = 20


class Person(Struct, frozen=True, gc=False):
    """A member, or the creator of a key.

    This actor decides only the role in its own workspace. The other roles are copies, which spare
    a verdict from asking a workspace that would refuse.
    """

    email: str
    disabled: bool
    roles: dict[str, Role]

    def role_in(self, workspace_id: str) -> Role | None:
        return None if self.disabled else self.roles.get(workspace_id)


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
    known_scopes: Scopes


class LiveKey(Payer, gc=False):
    """An unrevoked key."""

    record: ApiKey
    networks: tuple[Network, ...]
    at_home: Caller  # without its further workspaces, which depend on its creator's roles
    usable_until: float
    last_inside: Address | None = None  # the last IP address that was found in `networks`
    dues: tuple[Due, ...] = ()

    def may_come_from(self, address: Address | None) -> bool:
        if not self.networks or (address is self.last_inside and address is not None):
            return True
        if is_inside := is_within(address, self.networks):
            self.last_inside = address
        return is_inside


def _people_of(memberships: Iterable[Member]) -> dict[str, Person]:
    people: dict[str, Person] = {}
    for member in memberships:
        person = people.setdefault(member.user_id, Person(member.email, member.disabled, {}))
        person.roles[member.workspace_id] = member.role
    return people


class WorkspaceState:
    def __init__(
        self, workspace_id: str, ledger: Ledger, scopes: ScopeCatalogue, plans: Plans = NO_PLANS
    ) -> None:
        self.scopes = scopes
        self.plans = plans
        self.id = workspace_id
        self._only_home = (workspace_id,)
        self.ledger = ledger
        self.workspace: Workspace | None = None  # None if it was deleted
        self.policy = Policy()
        self.limits = WorkspaceLimits.of(None, plans)
        self.metadata: Metadata | None = None
        self.closure: Callable[[], errors.Problem] | None = None
        """Makes the refusal, while the guarded API is closed to the whole workspace."""
        self.people: dict[str, Person] = {}
        self.sessions: dict[str, Session] = {}
        self._live_sessions: dict[str, LiveSession] = {}
        self.keys: dict[str, LiveKey] = {}
        self.keys_by_digest: dict[bytes, LiveKey] = {}
        self._key_expiries: list[float] = []  # sorted, so that counting visits no key
        self.subscriptions: dict[str, Subscriptions] = {}  # of each active webhook

    def put_workspace(self, workspace: Workspace | None) -> None:
        self.workspace = workspace
        self.policy = Policy.of(workspace)
        self.limits = WorkspaceLimits.of(workspace, self.plans)
        self.metadata = None if workspace is None else workspace.metadata
        self.closure = errors.plan_unknown if self.limits.is_plan_unknown else None
        if workspace is not None and workspace.suspended:
            self.closure = errors.workspace_suspended
        if workspace is None:
            for held in (self.people, self.sessions, self.keys, self.keys_by_digest, self.ledger):
                held.clear()
            self._live_sessions.clear()
            self.subscriptions.clear()
            self._key_expiries.clear()

    def put_person(self, user_id: str, person: Person) -> None:
        self.people[user_id] = person

    # Each `refresh` takes the ids that were read again and the records that were found for them.

    def refresh_people(self, user_ids: Iterable[str], memberships: Iterable[Member]) -> None:
        found = _people_of(memberships)
        for user_id in {*user_ids} - found.keys():
            self.people.pop(user_id, None)
        self.people |= found

    def refresh_sessions(self, session_ids: Iterable[str], found: Collection[Session]) -> None:
        self.drop_sessions({*session_ids} - {session.id for session in found})
        self.sessions |= {session.id: session for session in found}

    def refresh_keys(self, key_ids: Iterable[str], found: Collection[ApiKey]) -> None:
        self.drop_keys({*key_ids} - {key.id for key in found})
        for key in found:
            self.put_key(key)

    def put_session(self, session: Session) -> None:
        self.sessions[session.id] = session

    def drop_sessions(self, session_ids: Iterable[str]) -> None:
        for session_id in session_ids:
            self.sessions.pop(session_id, None)
            self._live_sessions.pop(session_id, None)
            self.ledger.retire(session_id)

    def put_key(self, key: ApiKey) -> None:
        if key.revoked_at is None:
            scopes = self.scopes.within_role(key.scopes, key.creator_role)
            home = self.id
            caller = Caller(
                "api_key", key.id, key.created_by, None, home, home, scopes, scopes, self._only_home
            )
            live = LiveKey(
                key, tuple(map(ip_network, key.allowed_cidrs)), caller, usable_until(key)
            )
            if before := self.keys.get(key.id):
                self._forget_expiry(before.record)
            if key.expires_at is not None:
                insort(self._key_expiries, key.expires_at)
            self.keys[key.id] = self.keys_by_digest[key.digest] = live
        else:
            self.drop_keys([key.id])

    def drop_keys(self, key_ids: Iterable[str]) -> None:
        for key_id in key_ids:
            if key := self.keys.pop(key_id, None):
                del self.keys_by_digest[key.record.digest]
                self._forget_expiry(key.record)
                self.ledger.retire(key_id)

    def _forget_expiry(self, key: ApiKey) -> None:
        if key.expires_at is not None:
            del self._key_expiries[bisect_right(self._key_expiries, key.expires_at) - 1]

    def count_unexpired_keys(self, now: float) -> int:
        return len(self.keys) - bisect_right(self._key_expiries, now)

    def session_ids_of(self, user_id: str) -> list[str]:
        return [session.id for session in self.sessions.values() if session.user_id == user_id]

    def keys_made_by(self, user_id: str) -> list[ApiKey]:
        return [key.record for key in self.keys.values() if key.record.created_by == user_id]

    def role_of(self, user_id: str | None, workspace_id: str) -> Role | None:
        person = self.people.get(user_id) if user_id else None
        return person.role_in(workspace_id) if person else None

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
            and live.workspace is self.workspace
            and live.known_scopes is self.scopes.known
        ):
            return live
        if person is None or (role := person.role_in(self.id)) is None:
            return None
        caller = Caller(
            "user" if session.app_id is None else "oauth",
            session_id,
            session.user_id,
            person.email,
            self.id,
            self.id,
            session.scopes,
            self.scopes.within_role(session.scopes, role),
            self._only_home if session.is_confined else tuple(person.roles),
            session,
            self.limits.plan,
            self.metadata,
        )
        live = LiveSession(caller, person, self.scopes.known, workspace=self.workspace)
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
