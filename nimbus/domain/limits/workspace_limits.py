"""The limits in force in one workspace, from its tier, its plan and its own settings.

A key or a user always has the bucket that the workspace's admins can set. Lowering a bucket caps
its debt, so an admin could refill it by lowering and raising it. A plan's `key_rate_limit` and
`user_rate_limit` are therefore second buckets, the *ceilings*, which no customer can change.
"""

from collections.abc import Container, Mapping

from msgspec import Struct
from msgspec.structs import replace

from nimbus.domain.limits.plans import PLAN_SETTINGS, Due, Limit, Plan, Plans, per_minute
from nimbus.domain.records import ApiKey, Workspace

STANDARD_USER_LIMIT = 120
STANDARD_KEY_LIMIT = 600
MOST_KEYS = 100_000


def with_overrides(plan: Plan, overrides: Mapping[str, int]) -> Plan:
    """Apply the overrides whose names the plan has. The others wait for a plan that has them."""
    if not overrides:
        return plan
    limits = tuple(each.resized(overrides.get(each.name, each.limit)) for each in plan.limits)
    settings = {name: overrides[name] for name in PLAN_SETTINGS if name in overrides}
    return replace(plan, limits=limits, **settings)


def _within(stored: int | None, ceiling: int | None, standard: int) -> int:
    return (stored or standard) if ceiling is None else min(stored or ceiling, ceiling)


class WorkspaceLimits(Struct, frozen=True, gc=False):
    may_be_set: bool = False  # whether the rate limits stored on the workspace and its keys count
    user_rate_limit: int = STANDARD_USER_LIMIT
    key_rate_limit: int = STANDARD_KEY_LIMIT
    workspace_rate_limit: int | None = None
    plan: str | None = None
    user_ceiling: int | None = None
    key_ceiling: int | None = None
    max_keys: int = MOST_KEYS
    plan_limits: tuple[Limit, ...] = ()
    is_plan_unknown: bool = False  # as on a node whose rules file is older than the others'

    @classmethod
    def of(cls, workspace: Workspace | None, plans: Plans) -> "WorkspaceLimits":
        if workspace is None:
            return _STANDARD
        name, is_enterprise = workspace.plan or plans.default, workspace.tier == "enterprise"
        if name is None and not is_enterprise:
            return _STANDARD
        plan = Plan("")
        if name is not None:
            plan = with_overrides(plans.by_name.get(name, plan), workspace.limit_overrides)
        user_ceiling = plan.user_rate_limit or (None if is_enterprise else STANDARD_USER_LIMIT)
        key_ceiling = plan.key_rate_limit or (None if is_enterprise else STANDARD_KEY_LIMIT)
        return cls(
            may_be_set=True,
            user_rate_limit=_within(workspace.user_rate_limit, user_ceiling, STANDARD_USER_LIMIT),
            key_rate_limit=_within(workspace.key_rate_limit, key_ceiling, STANDARD_KEY_LIMIT),
            workspace_rate_limit=workspace.workspace_rate_limit,
            plan=name,
            user_ceiling=user_ceiling,
            key_ceiling=key_ceiling,
            max_keys=MOST_KEYS if plan.max_keys is None else plan.max_keys,
            plan_limits=plan.limits,
            is_plan_unknown=name is not None and name not in plans.by_name,
        )

    def own_limit_of(self, key: ApiKey) -> int | None:
        """Return the key's `rate_limit`, capped at the workspace's unless an admin set it."""
        if key.rate_limit is None or not self.may_be_set:
            return key.rate_limit
        most = self.key_ceiling if key.limit_set_by_admin else self.key_rate_limit
        return min(key.rate_limit, most or key.rate_limit)

    def dues_of_key(self, key: ApiKey) -> tuple[Due, ...]:
        """Return what each request of one of this workspace's keys pays, on any route."""
        size = (self.may_be_set and self.own_limit_of(key)) or self.key_rate_limit
        dues: tuple[Due, ...] = ((per_minute("key_rate_limit", "key", size), key.id),)
        dues += self.shared_due(key.workspace_id)
        if self.key_ceiling is None:
            return dues
        ceiling = per_minute("key_rate_limit", "key", self.key_ceiling)
        return (*dues, (ceiling, ceiling.subject_for(key.lineage_id or key.id)))

    def dues_of_user(self, user_id: str, home_id: str, *, is_capped: bool) -> tuple[Due, ...]:
        """The same for a session. Unless `is_capped`, it skips `workspace_rate_limit`."""
        own = per_minute("user_rate_limit", "user", self.user_rate_limit)
        dues: tuple[Due, ...] = ((own, user_id),)
        if is_capped:
            dues += self.shared_due(home_id)
        if self.user_ceiling is None:
            return dues
        ceiling = per_minute("user_rate_limit", "user", self.user_ceiling)
        return (*dues, (ceiling, ceiling.subject_for(user_id)))

    def shared_due(self, workspace_id: str) -> tuple[Due, ...]:
        if (cap := self.workspace_rate_limit) is None:
            return ()
        return ((per_minute("workspace_rate_limit", "workspace", cap), workspace_id),)

    def dues_of_plan(
        self, workspace_id: str, payer_id: str, is_key: bool, categories: Container[str | None] = ()
    ) -> tuple[Due, ...]:
        """Return the plan's limits on a user, or on a key and its successors.

        With `categories`, return only those that count such a request.
        """
        others = "user" if is_key else "key"
        return tuple(
            (limit, limit.subject_for(workspace_id if limit.per == "workspace" else payer_id))
            for limit in self.plan_limits
            if limit.per != others and (not categories or limit.category in categories)
        )


_STANDARD = WorkspaceLimits()
