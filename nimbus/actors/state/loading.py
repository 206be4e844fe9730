"""Builds a workspace's state from one snapshot of storage."""

from typing import NamedTuple

import trio

from nimbus.actors.state.ledger import Ledger
from nimbus.actors.state.workspace_state import WorkspaceState
from nimbus.domain.limits.alerts import QuotaAlerts
from nimbus.domain.limits.plans import Plans
from nimbus.domain.limits.quota import MOST_DAYS_AHEAD, day_of
from nimbus.domain.scopes import ScopeCatalogue
from nimbus.domain.times import Clock
from nimbus.storage.database import Database
from nimbus.storage.tables.checkpoints import live_meters, live_quotas, parse_meters
from nimbus.storage.tables.keys import KEYS, unrevoked_keys
from nimbus.storage.tables.members import MEMBERS, memberships_known_to
from nimbus.storage.tables.quotas import parse_quotas
from nimbus.storage.tables.sessions import SESSIONS, live_sessions
from nimbus.storage.tables.webhooks import parse_subscriptions_of, subscriptions_in
from nimbus.storage.tables.workspace_usage import parse_tallies, tallies_since
from nimbus.storage.tables.workspaces import WORKSPACES

_ROWS_PER_TURN = 200


class ActorContext(NamedTuple):
    """What all the actors of a node share."""

    database: Database
    clock: Clock
    scopes: ScopeCatalogue
    plans: Plans
    alerts: QuotaAlerts


def actor_lane(workspace_id: str) -> tuple[str, str]:
    """An actor reads in a lane of its own, so that it never queues behind its clients' reads."""
    return ("actor", workspace_id)


async def load_state(context: ActorContext, workspace_id: str, ledger: Ledger) -> WorkspaceState:
    first_day = day_of(context.clock()) - MOST_DAYS_AHEAD  # in case the clock is set back
    queries = [
        WORKSPACES.select("id = $1", workspace_id),
        memberships_known_to(workspace_id),
        live_sessions(workspace_id, context.clock()),
        unrevoked_keys(workspace_id),
        subscriptions_in(workspace_id),
    ]
    if ledger.charges:
        queries += live_meters(workspace_id), live_quotas(workspace_id)
        queries.append(tallies_since(workspace_id, first_day))
    found = await context.database.read_all(actor_lane(workspace_id), queries)
    workspaces, members, sessions, keys, webhooks, *counted = found
    meters, quotas, tallies = counted or ((), (), ())
    ledger.load_tallies(first_day, parse_tallies(tallies))
    state = WorkspaceState(workspace_id, ledger, context.scopes, context.plans)
    state.refresh_people((), MEMBERS.parse(members))
    state.subscriptions = parse_subscriptions_of(workspace_id, webhooks)
    # In slices, so that a large workspace waking up does not stall the others.
    for start in range(0, max(map(len, (sessions, keys, meters, quotas))), _ROWS_PER_TURN):
        rows = slice(start, start + _ROWS_PER_TURN)
        state.refresh_sessions((), SESSIONS.parse(sessions[rows]))
        state.refresh_keys((), KEYS.parse(keys[rows]))
        ledger.restore(parse_meters(meters[rows]))
        ledger.restore(parse_quotas(quotas[rows]))
        await trio.lowlevel.checkpoint()
    state.put_workspace(next(iter(WORKSPACES.parse(workspaces)), None))
    return state
