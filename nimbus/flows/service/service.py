"""The `Service` record: the parts of a running Nimbus that the flows use."""

from collections.abc import AsyncIterator, Callable, Hashable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from msgspec.structs import replace

from nimbus.actors.messages.verdicts import ConfirmCaller
from nimbus.actors.registry import Workspaces
from nimbus.actors.state.message_types import Change
from nimbus.domain.access.callers import Caller
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.audit.chain import ChainKey
from nimbus.domain.audit.usage_counts import UsageCounts
from nimbus.domain.credentials.access_tokens import AccessTokens
from nimbus.domain.credentials.opaque_tokens import TokenMint
from nimbus.domain.credentials.sealing import Sealer
from nimbus.domain.credentials.tickets import Tickets
from nimbus.domain.errors import workspace_forbidden
from nimbus.domain.limits.alerts import QuotaAlerts
from nimbus.domain.limits.plans import Plans
from nimbus.domain.scopes import ScopeCatalogue
from nimbus.domain.times import Clock
from nimbus.flows.service.audit_recorder import AuditRecorder
from nimbus.flows.service.cors_origins import CorsOrigins
from nimbus.flows.service.passwords import Passwords
from nimbus.flows.service.signing_keys import KeyRing
from nimbus.scheduling.fairness import FairGate
from nimbus.settings.definitions import Settings
from nimbus.storage.database import Database

R = TypeVar("R")


@dataclass(frozen=True, repr=False)
class Service:
    settings: Settings
    clock: Clock
    database: Database
    workspaces: Workspaces
    mint: TokenMint
    access_tokens: AccessTokens
    key_ring: KeyRing
    sealer: Sealer
    tickets: Tickets
    passwords: Passwords
    origins: CorsOrigins
    rules: RuleTree
    scopes: ScopeCatalogue
    operator_digest: bytes
    gateway_digest: bytes
    chain_key: ChainKey
    usage_counts: UsageCounts
    recorder: AuditRecorder
    quota_alerts: QuotaAlerts
    _unlimited_by_sender: FairGate = field(
        default_factory=lambda: FairGate(100_000, waiting_per_lane=1024, most_lanes=100_000)
    )
    _unlimited_by_home: FairGate = field(
        default_factory=lambda: FairGate(
            100_000, waiting_per_lane=100_000, most_lanes=100_000, slots_per_lane=1024
        )
    )
    _parts: dict[object, Any] = field(default_factory=dict)

    def part(self, kind: "Callable[[Service], R]") -> R:
        """Return this service's one instance of a flow's private state, made on first use."""
        part: R | None = self._parts.get(kind)
        if part is None:
            part = self._parts[kind] = kind(self)
        return part

    @asynccontextmanager
    async def one_at_a_time(self, home_id: str, sender: Hashable) -> AsyncIterator[None]:
        """Queue a credential's requests that no rate limit bounds, so they cannot fill a mailbox.

        Nor can a workspace's credentials together, and no other workspace waits for them.
        """
        async with self._unlimited_by_sender.turn(sender), self._unlimited_by_home.turn(home_id):
            yield

    @property
    def plans(self) -> Plans:
        return self.rules.plans

    @property
    def public_url(self) -> str:
        return public_url(self.settings)

    async def confirm_at_home(self, caller: Caller, urgent_for: str | None = None) -> Caller:
        """Judge a caller again, free of charge. Raises if they can no longer act where they do."""
        current = await self.workspaces.ask(caller.home_id, ConfirmCaller(caller), urgent_for)
        if caller.workspace_id not in (caller.home_id, *current.workspaces):
            raise workspace_forbidden()
        return current

    async def submit(self, change: Change[R]) -> R:
        """Send a change to the actor of the workspace that its author acts in."""
        caller = change.by.caller
        assert caller is not None
        urgent_for = caller.credential_id if change.urgent or caller.type == "operator" else None
        if caller.home_id != caller.workspace_id:
            # The target cannot know of a revocation that came while the body was still arriving.
            change.by = replace(change.by, caller=await self.confirm_at_home(caller, urgent_for))
        return await self.workspaces.ask(caller.workspace_id, change, urgent_for)


def public_url(settings: Settings) -> str:
    local = f"{'https' if settings.certfile else 'http'}://localhost:{settings.port}"
    return settings.public_url or local
