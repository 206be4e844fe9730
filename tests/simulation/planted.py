"""Bugs to plant in the product, each with the runs that should find it and what they should say."""

from collections.abc import Callable
from typing import NamedTuple

import trio

from nimbus.actors.cluster import unsaved_uses
from nimbus.actors.cluster import writer as cluster_writer
from nimbus.actors.cluster.feed_reader import FeedReader
from nimbus.actors.cluster.registry import ClusterWorkspaces
from nimbus.actors.cluster.shared_buckets import SharedBuckets
from nimbus.actors.messages import members
from nimbus.actors.registry import Workspaces
from nimbus.actors.state import loading
from nimbus.actors.supervisor import Supervisor
from nimbus.actors.writer import Writer
from nimbus.domain.limits.bucket import Meter
from nimbus.domain.limits.quota import Quota
from nimbus.storage import database
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.tables.workspace_usage import put_tallies

_NOTHING = Statement("SELECT 1")


def _answer_before_the_commit(patch, _):
    real = Database.commit_each

    async def commit_each(self, transactions, generation=None, lane=None):
        if generation is None:
            return await real(self, transactions)
        trio.lowlevel.spawn_system_task(real, self, transactions, generation, lane)
        return [None] * len(transactions)

    patch.setattr(Database, "commit_each", commit_each)


def _skip_the_sync(patch, _):
    """Before each ask. Writers and the probe of each second still read the feed."""
    real_ask, real_sync, asking = ClusterWorkspaces.ask, FeedReader.sync, set()

    async def ask(self, *arguments, **options):
        asking.add(self.feed)
        return await real_ask(self, *arguments, **options)

    async def sync(self):
        if self in asking:
            asking.remove(self)
        else:
            await real_sync(self)

    patch.setattr(ClusterWorkspaces, "ask", ask)
    patch.setattr(FeedReader, "sync", sync)


def _skip_the_version_check(patch, _):
    patch.setattr(cluster_writer, "raise_version", lambda *_: _NOTHING)


def _keep_state_in_doubt(patch, _):
    patch.setattr(Writer, "distrust_state", lambda _: None)


def _refill_at_a_restart(patch, _):
    real = Supervisor._back_off

    async def back_off(self):
        for meter in self.ledger._entries.values():
            if isinstance(meter, Meter):
                meter.debt = 0
        await real(self)

    patch.setattr(Supervisor, "_back_off", back_off)


def _feed_misses(table):
    def plant(_, world):
        for event in ("INSERT", "UPDATE", "DELETE"):
            world.database.sql.execute(f"DROP TRIGGER feed_{table}_{event}")

    return plant


def _tell_nobody_of_accounts(patch, _):
    async def tell_holders(*_):
        pass

    patch.setattr(Workspaces, "tell_holders", tell_holders)


def _charge_each_node_apart(patch, _):
    async def counters_of(self, bills, _):
        own = self._own_counter
        return [[own(charge.workspace_id, due) for due in charge.dues] for charge, _ in bills]

    patch.setattr(SharedBuckets, "_counters_of", counters_of)


def _forget_the_last_admin(patch, _):
    patch.setattr(members, "_keep_an_admin_besides", lambda *_: None)


def _drop_calls_at_a_crash(patch, _):
    def refuse_queued(self, _):
        while self.mailbox.receive_nowait():
            pass

    patch.setattr(Supervisor, "_refuse_queued", refuse_queued)


def _keep_the_turn(patch, _):
    patch.setattr(database, "RELEASE_TURN", _NOTHING)


def _add_uses_in_doubt_again(patch, _):
    patch.setattr(unsaved_uses, "spend", lambda *_: _NOTHING)


def _forget_quotas_at_a_restart(patch, _):
    patch.setattr(loading, "parse_quotas", lambda _: {})


def _charge_a_quota_twice(patch, _):
    def use(self, cost, _):
        self.spent += 2 * cost

    patch.setattr(Quota, "use", use)


def _replace_other_nodes_tallies(patch, _):
    patch.setattr(unsaved_uses, "add_tallies", put_tallies)


class Bug(NamedTuple):
    plant: Callable
    nodes: int
    faults: tuple[str, ...]
    found_as: str
    quota: int | None = None


_STALE_YES = "admitted after revocation"
_IN_DOUBT = ("commit happens but fails",)
BUGS = {
    "answers before the commit": Bug(_answer_before_the_commit, 1, (), "answered but not stored"),
    "skips the feed's sync": Bug(_skip_the_sync, 3, (), "live but refused as revoked"),
    "skips the version check": Bug(_skip_the_version_check, 3, (), "storage differs"),
    "keeps state after a commit in doubt": Bug(
        _keep_state_in_doubt, 1, _IN_DOUBT, "storage differs"
    ),
    "refills buckets at an actor's restart": Bug(
        _refill_at_a_restart, 1, ("actor crash",), "over the allowance"
    ),
    "feed misses keys": Bug(_feed_misses("api_keys"), 2, (), _STALE_YES),
    "feed misses members": Bug(_feed_misses("members"), 2, (), "wrong rights"),
    "feed misses workspaces": Bug(_feed_misses("workspaces"), 2, (), "wrong limit"),
    "tells nobody of accounts": Bug(_tell_nobody_of_accounts, 1, (), _STALE_YES),
    "charges each node apart": Bug(_charge_each_node_apart, 3, (), "over the allowance"),
    "forgets the last admin": Bug(_forget_the_last_admin, 1, (), "last admin gone"),
    "drops calls at a crash": Bug(_drop_calls_at_a_crash, 1, ("failing reads",), "call never ends"),
    "keeps the turn": Bug(_keep_the_turn, 2, (), "unavailable with no fault"),
    "adds uses in doubt again": Bug(_add_uses_in_doubt_again, 2, _IN_DOUBT, "miscounted"),
    "forgets quotas at a restart": Bug(
        _forget_quotas_at_a_restart, 1, ("restart",), "over the quota", 20
    ),
    "charges a quota twice": Bug(_charge_a_quota_twice, 1, (), "refused within the quota", 30),
    "replaces other nodes' tallies": Bug(_replace_other_nodes_tallies, 2, (), "mistallied", 30),
}
