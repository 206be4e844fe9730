"""No stretch of a run admits more than a full bucket and its refill, and each use counts once."""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

import msgpack
import trio

from tests.simulation.model import Key

_JOURNAL_SECONDS = 2.5  # of sound storage, within which a single node has saved a charge


class _Charge(NamedTuple):
    tick: int
    began: float
    ended: float
    admitted: bool


def limit_of(credential):
    """The fact that holds the size of the credential's own bucket."""
    return "key_rate_limit" if isinstance(credential, Key) else "user_rate_limit", credential.home


def overlaps(charge, spans):
    return any(charge.began <= end and start <= charge.ended for start, end in spans)


class Allowance:
    def __init__(self, world):
        self._world = world
        self._charges = defaultdict(list)  # by the limit's fact and whose bucket it is
        self._admitted, self._maybe_charged = Counter(), Counter()
        self.unsaved = []  # spans whose counts a node may have taken with it
        self.excused = []  # spans whose admissions no lasting bucket knows of
        self.wipes = []  # when the bucket store lost its data

    def note(self, request, credential, *, admitted, maybe_charged, is_over=True):
        """The bill of a caller who hung up may be charged at any later time."""
        ended = trio.current_time() if is_over else math.inf
        charge = _Charge(request.began, request.began_at, ended, admitted)
        owner = credential if isinstance(credential, Key) else credential.user
        self._charges[limit_of(credential), owner].append(charge)
        self._charges[("workspace_rate_limit", credential.home), credential.home].append(charge)
        self._admitted[credential] += admitted
        self._maybe_charged[credential] += maybe_charged

    def note_end_of_node(self, *, killed):
        """A single node that cannot save forgets what it charged since it last could."""
        weather, now = self._world.weather, trio.current_time()
        if killed or not weather.was_calm(now - _JOURNAL_SECONDS, now):
            self.unsaved.append((weather.calm_since(now, _JOURNAL_SECONDS), now))
            if not self._world.plan.cluster:
                self.excused.append(self.unsaved[-1])

    def _stretches(self, fact, charges):
        """The admissions under each setting of the limit, apart from those around its changes."""
        model = self._world.model
        seen = [list(model.writes_seen(each.tick, fact, each.ended)) for each in charges]
        unsure = [*self.excused, *((at, at) for at in self.wipes)]
        unsure += {
            (each.began, each.ended)
            for each, writes in zip(charges, seen, strict=True)
            if len(writes) > 1
        }
        stretches = defaultdict(list)
        for charge, (write, *_) in zip(charges, seen, strict=True):
            if charge.admitted and write.value and not overlaps(charge, unsure):
                stretches[write, sum(at < charge.began for at in self.wipes)].append(charge)
        return [(write.value, admitted) for (write, _), admitted in stretches.items()]

    def check_buckets(self):
        for (fact, owner), charges in self._charges.items():
            for limit, admitted in self._stretches(fact, charges):
                for start in sorted({each.began for each in admitted}):
                    ends = sorted(each.ended for each in admitted if each.began >= start)
                    for count, end in enumerate(ends, 1):
                        if count > limit + limit * (end - start + 1e-5) / 60:
                            return self._world.trace.fail(
                                "over the allowance",
                                f"{owner} had {count} from {start:.4f} to {end:.4f},"
                                f" with a {fact[0]} of {limit} in {fact[1]}",
                            )
        return None

    def check_counts(self):
        """Once all nodes have stopped in order."""
        stored = dict(self._world.database.sql.execute("SELECT subject, meter FROM checkpoints"))
        for key in self._world.model.keys:
            uses = msgpack.unpackb(stored[key.id])[3] if key.id in stored else 0
            least = 0 if self.unsaved else self._admitted[key]
            if not least <= uses <= self._maybe_charged[key]:
                detail = f"{key} has {uses} uses, not {least} to {self._maybe_charged[key]}"
                self._world.trace.fail("miscounted", detail)
