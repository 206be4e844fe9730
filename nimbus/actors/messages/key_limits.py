"""Queries about a workspace's keys and its plan. They charge nothing."""

from nimbus.actors.state.message_types import Query
from nimbus.actors.state.workspace_state import WorkspaceState
from nimbus.domain.limits.plans import Due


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
        categories = tuple(each.category for each in state.limits.plan_limits)
        payer_id = key.record.lineage_id or self.key_id
        dues = state.limits.dues_of_plan(state.id, payer_id, True, categories)
        return [due for due in dues if due[0].per != "workspace"]
