"""Charges the verdicts of all workspaces together, in the counters that the nodes share."""

from collections.abc import Iterator, Sequence

from nimbus.actors.cluster.known_quotas import KnownQuotas
from nimbus.actors.cluster.unsaved_uses import UnsavedUses
from nimbus.domain.access.callers import Verdict
from nimbus.domain.errors import Problem
from nimbus.domain.limits.bucket import SECOND_US, LimitStatus, Meter
from nimbus.domain.limits.charging import Charge, pay, status_of
from nimbus.domain.limits.plans import Counter, Due
from nimbus.domain.limits.quota import Quota
from nimbus.domain.lru_cache import LruCache
from nimbus.domain.times import Clock
from nimbus.scheduling.batching import Batcher
from nimbus.storage.cluster.redis_buckets import BucketStore
from nimbus.storage.cluster.redis_script import Bill

_BILLS_PER_SLICE = 32  # on a contested bucket, these take Redis about a millisecond


def _shares_a_limit(verdict: Verdict) -> bool:
    """Whether it pays a counter of the workspace, or one that it got from a rotated key."""
    charge = verdict.pending_charge
    return charge is not None and any(not due[1].startswith(charge.payer_id) for due in charge.dues)


def _slices(verdicts: Sequence[Verdict]) -> Iterator[Sequence[Verdict]]:
    """Divide a batch's items, of which equal charges in a row make one bill."""
    start, bills, last = 0, 0, None
    for place, verdict in enumerate(verdicts):
        if (charge := verdict.pending_charge) is not None and charge != last:
            if bills == _BILLS_PER_SLICE:
                yield verdicts[start:place]
                start, bills = place, 0
            bills, last = bills + 1, charge
    yield verdicts[start:]


class SharedBuckets:
    def __init__(
        self,
        buckets: BucketStore,
        quotas: KnownQuotas,
        uses: UnsavedUses,
        clock: Clock,
        per_node_if_down: bool,
    ) -> None:
        self._buckets = buckets
        self._quotas = quotas
        self._uses = uses
        self._clock = clock
        self._own_buckets = LruCache[tuple[str, str], Meter](200_000) if per_node_if_down else None
        self._batches = Batcher[Sequence[Verdict]](self._charge)
        self.run = self._batches.run

    async def settle(self, verdicts: Sequence[Verdict]) -> None:
        """Pay the verdicts' pending charges, and set their limit status and any 429."""
        charges = {verdict.pending_charge for verdict in verdicts if verdict.pending_charge}
        if charges and not any(charge.dues for charge in charges):  # visitors, with no plan
            for verdict in verdicts:
                if verdict.pending_charge is not None:
                    self._replay(verdict.pending_charge, [verdict], [], self._now_us())
            return
        await self._quotas.refresh(charges)
        if len(charges) > 1 and any(due[0].is_shared for each in charges for due in each.dues):
            for some in _slices(verdicts):  # other workspaces are charged in between
                await self._batches.submit(some)
        else:
            await self._batches.submit(verdicts)

    async def read(self, workspace_id: str, dues: Sequence[Due]) -> list[LimitStatus]:
        """Return the status of each limit, and charge nothing."""
        charge = Charge(workspace_id, tuple(dues), 0, 0)
        await self._quotas.refresh([charge])
        (counters,) = await self._counters_of([(charge, 0)], now_us := self._now_us())
        return [status_of(due[0], each, now_us) for due, each in zip(dues, counters, strict=True)]

    def _now_us(self) -> int:
        return int(self._clock() * SECOND_US)

    def _own_counter(self, workspace_id: str, due: Due) -> Counter:
        assert self._own_buckets is not None
        limit, subject = due
        if limit.is_quota:
            return self._quotas.get(workspace_id, subject)
        meter = self._own_buckets.get((workspace_id, subject)) or Meter()
        self._own_buckets.put((workspace_id, subject), meter)
        return meter

    async def _counters_of(self, bills: Sequence[Bill], now_us: int) -> list[list[Counter]]:
        """Charge Redis. Returns the counters as they were before, for `pay` to replay."""
        try:
            return await self._buckets.charge(bills, self._quotas.get, now_us)
        except Problem:
            if self._own_buckets is None:
                raise
            own = self._own_counter
            return [[own(charge.workspace_id, due) for due in charge.dues] for charge, _ in bills]

    async def _charge(self, batch: list[Sequence[Verdict]]) -> None:
        # Equal charges in a row share a bill, so a credential's requests are paid in order.
        runs: list[tuple[Charge, list[Verdict]]] = []
        last_runs: dict[str, tuple[Charge, list[Verdict]]] = {}
        for verdicts in batch:
            # So are a batch's items, if its credentials compete for a limit.
            keeps_order = len(verdicts) > 1 and any(map(_shares_a_limit, verdicts))
            for verdict in verdicts:
                if (charge := verdict.pending_charge) is not None:
                    queue = charge.workspace_id if keeps_order else charge.payer_id
                    run = last_runs.get(queue)
                    if run is None or (run[0] is not charge and run[0] != charge):
                        runs.append(run := (charge, []))
                        last_runs[queue] = run
                    run[1].append(verdict)
        now_us = self._now_us()
        found = await self._counters_of([(charge, len(some)) for charge, some in runs], now_us)
        for (charge, some), counters in zip(runs, found, strict=True):
            self._replay(charge, some, counters, now_us)

    def _replay(
        self, charge: Charge, verdicts: list[Verdict], counters: list[Counter], now_us: int
    ) -> None:
        by_subject = {due[1]: each for due, each in zip(charge.dues, counters, strict=True)}
        ledger, paid = self._uses.ledger_of(charge.workspace_id), 0
        for verdict in verdicts:
            before = verdict.refusal
            verdict.limit_status, verdict.refusal = pay(
                charge, before, by_subject.get, ledger, now_us
            )
            paid += charge.fee if verdict.refusal is before else 0
        for subject, counter in by_subject.items():
            if type(counter) is Quota:
                self._quotas.put(charge.workspace_id, subject, counter)
                unsaved = ledger.touch(subject, Quota)
                unsaved.spent, unsaved.day, unsaved.spent_earlier = counter.figures
        is_session = charge.payer_id != charge.credential_id  # seen even when it is refused
        if charge.credential_id and (paid or is_session):
            meter = ledger.touch(charge.credential_id)
            meter.uses += paid
            meter.last_used_at = now_us / SECOND_US
