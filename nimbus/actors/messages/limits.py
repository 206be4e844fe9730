"""Queries that read a workspace's limits, counters and use. They charge nothing."""

from collections.abc import Sequence
from copy import copy

from nimbus.actors.state.message_types import Query
from nimbus.actors.state.workspace_state import WorkspaceState
from nimbus.domain.access.callers import Caller
from nimbus.domain.limits.bucket import SECOND_US, LimitStatus, Meter
from nimbus.domain.limits.charging import status_of
from nimbus.domain.limits.plans import Due
from nimbus.domain.limits.usage import Tallies
from nimbus.domain.limits.workspace_limits import WorkspaceLimits


class ReadMeters(Query[dict[str, Meter]]):
    """Returns a copy of each subject's meter, leaving out those that are not in memory."""

    subjects: Sequence[str]

    def answer(self, state: WorkspaceState, now: float) -> dict[str, Meter]:
        meters = {subject: state.ledger.peek(subject) for subject in self.subjects}
        return {subject: copy(meter) for subject, meter in meters.items() if meter is not None}


class ReadTallies(Query[Tallies]):
    def answer(self, state: WorkspaceState, now: float) -> Tallies:
        return state.ledger.tallies()


class ReadLimits(Query[WorkspaceLimits]):
    def answer(self, state: WorkspaceState, now: float) -> WorkspaceLimits:
        return state.limits


class ListOwnDues(Query[tuple[Due, ...]]):
    """Asked of a credential's home: what each of its requests pays there."""

    caller: Caller

    def answer(self, state: WorkspaceState, now: float) -> tuple[Due, ...]:
        if self.caller.session is not None:
            return state.limits.dues_of_user(self.caller.subject, state.id, is_capped=True)
        key = state.keys.get(self.caller.credential_id)
        return () if key is None else state.limits.dues_of_key(key.record)


class ReadStatuses(Query[list[LimitStatus]]):
    dues: Sequence[Due]

    def answer(self, state: WorkspaceState, now: float) -> list[LimitStatus]:
        peek, now_us = state.ledger.peek, int(now * SECOND_US)
        return [status_of(limit, peek(subject), now_us) for limit, subject in self.dues]


class CountKeys(Query[int]):
    """Returns how many keys count towards `max_keys`."""

    def answer(self, state: WorkspaceState, now: float) -> int:
        return state.count_unexpired_keys(now)


class ListKeyDues(Query[list[Due]]):
    """Returns the plan's limits that count this key apart from the others."""

    key_id: str

    def answer(self, state: WorkspaceState, now: float) -> list[Due]:
        if (key := state.keys.get(self.key_id)) is None:
            return []
        dues = state.limits.dues_of_plan(state.id, key.record.lineage_id or self.key_id, True)
        return [due for due in dues if due[0].per != "workspace"]
