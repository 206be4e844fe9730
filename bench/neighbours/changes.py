"""Cases in which one small request loads or changes very many rows."""

import json
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from bench.findings import Finding
from bench.neighbours.clients import require
from bench.neighbours.measuring import ROUNDS, measure
from bench.neighbours.requests import seed_small_contacts
from bench.neighbours.stage import Stage
from bench.neighbours.stores import id_of_copy
from bench.neighbours.tenants import Tenant, log_in

_MOST_KEYS = 100_000
_LONGEST_LOADING_SECONDS = 120


def _seed_keys(stage: Stage, tenant: Tenant, count: int, **changed: str) -> None:
    """The copies' ids lie before the member's second key, so both ends of the list are checked."""
    original, digest = tenant.first_member_key_id, stage.store.new_digest
    stage.store.copy_by_id("api_keys", original, count, digest=digest, **changed)


def _seed_sessions(stage: Stage, count: int) -> None:
    store = stage.store
    (original,) = store.sql(f"SELECT min(id) FROM sessions WHERE workspace_id = '{stage.heavy.id}'")
    store.copy_by_id("sessions", original, count, refresh_digest=store.new_digest)


def cidr_keys(stage: Stage) -> Iterator[Finding]:
    count, tenants, heavy = stage.scaled(400), stage.tenants.heavy[:ROUNDS], stage.heavy
    for number, tenant in enumerate(tenants):
        blocks = json.dumps([f"{10 + number}.KEY.{last}/32" for last in range(200)])
        distinct = f"replace('{blocks}', 'KEY', (n / 256) || '.' || (n % 256))"
        _seed_keys(stage, tenant, count, allowed_cidrs=distinct)
    stage.start()

    def load(number: int) -> None:
        stage.verify_everywhere(tenants[number].member_keys[0])

    def change_role(number: int) -> None:
        role, status = [("viewer", 403), ("member", 200)][number % 2]
        stage.api.call(f"PATCH members/{heavy.member_id}/", heavy.key, {"role": role})
        stage.verify_everywhere(*heavy.member_keys, scope="contacts:write", expect=status)

    yield from measure(stage, f"A cold start with {count:,} keys of 200 blocks", load)
    yield from measure(stage, f"A role change with {count:,} keys of 200 blocks", change_role)


def _bulk_change(
    stage: Stage, name: str, line: str, by: str, ended: list[str]
) -> Iterator[Finding]:
    stage.verify_everywhere(*ended)
    stage.await_rest(5)

    def change(_: int) -> None:
        stage.api.call(line, by)
        stage.verify_everywhere(*ended, expect=401)

    yield from measure(stage, name, change, cleans_up=True)


def _remove_member(stage: Stage, count: int) -> Iterator[Finding]:
    heavy = stage.heavy
    _seed_keys(stage, heavy, count - 3)  # three keys are there already
    stage.start()
    line = f"DELETE members/{heavy.member_id}/?revoke_keys=true"
    name = f"Removing a member with {count:,} keys"
    live = f"SELECT count(*) FROM api_keys WHERE workspace_id = '{heavy.id}' AND revoked_at IS NULL"
    require(stage.store.sql(live) == [str(count)], "the keys were not seeded")
    yield from _bulk_change(stage, name, line, heavy.key, heavy.member_keys)
    require(stage.is_cleaning_up() or stage.store.sql(live) == ["1"], "some keys were not revoked")


def revoke_keys(stage: Stage) -> Iterator[Finding]:
    yield from _remove_member(stage, stage.scaled(10_000, _MOST_KEYS))


def revoke_more_keys(stage: Stage) -> Iterator[Finding]:
    if (count := stage.scaled(40_000)) < _MOST_KEYS:  # else `revoke_keys` has reached the limit
        yield from _remove_member(stage, count)


def logout_all(stage: Stage) -> Iterator[Finding]:
    count, tokens = stage.scaled(100_000), stage.heavy.member_tokens
    _seed_sessions(stage, count)
    stage.start()
    name = f"Logging out {count:,} sessions"
    yield from _bulk_change(stage, name, "POST auth/logout-all/", tokens[0], tokens)


def delete_workspace(stage: Stage) -> Iterator[Finding]:
    count, heavy = stage.scaled(100_000), stage.heavy
    _seed_sessions(stage, count)
    _seed_keys(stage, heavy, count // 10 - 3)
    seed_small_contacts(stage, heavy.small_contact_id, count // 10)
    stage.start()
    name = f"Deleting a workspace of {count:,} sessions, and a tenth as many keys and contacts"
    line, ended = f"DELETE operator/workspaces/{heavy.id}/", heavy.member_keys + heavy.member_tokens
    yield from _bulk_change(stage, name, line, stage.operator, ended)


class _SupportUser:
    """A tenant's member, who is also in many copies of its workspace. Each has a live actor."""

    def __init__(self, stage: Stage, tenant: Tenant, count: int) -> None:
        self._stage, self._tenant, self.count = stage, tenant, count
        spare = 2 * ROUNDS
        stage.store.copy_by_id("workspaces", tenant.id, count + spare)
        where = f"workspace_id = '{tenant.id}'"
        stage.store.copy("members", where, count, workspace_id=id_of_copy(tenant.id))
        like = f"id LIKE '{tenant.id[:-8]}%' AND id <> '{tenant.id}'"
        homes = stage.store.sql(f"SELECT id FROM workspaces WHERE {like} ORDER BY id")
        self._homes, self._not_joined = homes[:count], homes[count:]
        self._token = tenant.member_tokens[0]

    def _enter(self, home: str) -> None:
        self._stage.verify_everywhere(self._token, headers={"X-Workspace-Id": home})

    def load_workspaces(self) -> None:
        deadline = time.monotonic() + _LONGEST_LOADING_SECONDS

        def load(home: str) -> None:
            require(time.monotonic() < deadline, f"{self.count:,} workspaces took minutes to load")
            self._enter(home)

        with ThreadPoolExecutor(8) as threads:
            list(threads.map(load, self._homes))

    def join(self, _: int = 0) -> None:
        home, stage = self._not_joined.pop(), self._stage
        line = f"PUT operator/workspaces/{home}/members/{self._tenant.member_id}/"
        stage.api.call(line, stage.operator, {"role": "member"})
        self._enter(home)

    def log_in(self) -> None:
        self._token = log_in(self._stage.api, self._tenant.member_email)

    def log_out(self, _: int = 0) -> None:
        self._stage.api.call("POST auth/logout-all/", self._token)
        self._stage.verify_everywhere(self._token, expect=401)


def _cost_seconds(stage: Stage, user: _SupportUser, act: Callable[[_SupportUser], None]) -> float:
    """The CPU that an act takes on an idle server, with whatever follows its answer."""
    costs: list[float] = []
    while len(costs) < ROUNDS and sum(costs) < 0.5:
        user.log_in()
        stage.await_rest(30)
        before = stage.cpu_seconds()
        act(user)
        require(stage.await_rest(60), "the server was still busy a minute after the answer")
        costs.append(stage.cpu_seconds() - before)
    return statistics.median(costs)


def support_user(stage: Stage) -> Iterator[Finding]:
    few = _SupportUser(stage, stage.tenants.heavy[0], stage.scaled(100))
    many = _SupportUser(stage, stage.tenants.heavy[1], stage.scaled(1000))
    stage.start()
    few.load_workspaces()
    many.load_workspaces()
    for verb, act in (("joins another", _SupportUser.join), ("logs out", _SupportUser.log_out)):
        name = f"A user in {many.count:,} workspaces {verb}"
        small, large = (_cost_seconds(stage, user, act) for user in (few, many))
        value = f"{large * 1000:,.0f} ms, {large / small:.1f}x that in {few.count:,}"
        yield Finding(f"{name}: CPU", value, "about 10x or less (15x)", large <= 15 * small)
        many.log_in()
        work = getattr(many, act.__name__)
        yield from measure(stage, name, work, cleans_up=True, also="cold verdict")
