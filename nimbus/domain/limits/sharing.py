"""Shares a bucket max-min fairly between credentials, from the moment that it refuses one.

That refusal opens a `Contest`. Each credential that asks from then on has a *bank*. The bucket's
tokens are dealt equally to the banks that are not full, and a request is paid from its own bank.
One that asks for little keeps its bank full, so the rest goes to the others. When all banks are
full, the tokens that are left are free for anyone. How often a credential asks plays no part.

A bank is only a claim on tokens that stay in the bucket. Each request still pays the bucket, so the
total is exact whatever happens here, and a contest need not be stored.

Dealing visits no bank. `_dealt` is what a bank that was never full would have got so far, and a
bank notes the value of `_dealt` at which it will be full, as in fair queueing.

Three rules keep tokens from lying idle or overflowing while someone wants them:

- Full banks together hold back at most half the bucket.
- If much is spread over banks that are each too low to pay, a bank may go one request into debt.
- What overflows a full bucket is dealt too, so that such a debt is always repaid.

Amounts are whole thousandths of a token. A cluster runs the same arithmetic in a Redis script, and
a test checks that the results agree.
"""

from bisect import bisect_left, insort
from hashlib import sha1
from math import ceil, floor

from nimbus.domain.limits.bucket import SECOND_US, Bucket

PARTS = 1000  # of a token
BANK_SECONDS = 1.5
"""A bank holds its share of this much refill. It must outlast a refusal that is held back."""
CALM_SECONDS = 5
"""A contest ends this long after the last wait that it gave, unless the bucket stays low."""
OWN_BANKS = 2048
"""Further credentials are hashed to as many banks again, which bounds memory."""
MOST_STEPS = 16
"""How many banks one request may find full, and how many lapsed. The next request goes on."""
LEAST_SPREAD = 8  # in requests; with less than this in the banks, none goes into debt
MOST_DEALT = 2**50  # a contest starts afresh before Lua's numbers stop being exact


def _level(bucket: Bucket) -> int:
    return _size(bucket) + -bucket.debt * PARTS // bucket.window_us


def _size(bucket: Bucket) -> int:
    return (bucket.burst or bucket.limit) * PARTS


def _refill(bucket: Bucket, seconds: float) -> int:
    """What the bucket gains in that time, up to its size."""
    gain = seconds * bucket.limit * PARTS / (bucket.window_us // SECOND_US)
    return floor(min(gain, _size(bucket)))


class Contest:
    """For each request, advance the bucket, call `offer`, pay or refuse, and call `settle`."""

    def __init__(self) -> None:
        # For each name: its mark in one of the two lists, whether it is full, how much it can
        # hold, and the highest price that it was asked for.
        self._banks: dict[str, tuple[int, bool, int, int]] = {}
        self._filling: list[tuple[int, str]] = []  # sorted by the `_dealt` at which each is full
        self._full: list[tuple[int, str]] = []  # sorted by the second since which each is idle
        self._dealt = self._in_filling = self._in_full = 0
        self._ends_us = self._last_us = self._last_level = 0
        self._free = 0

    def is_over(self, now_us: int) -> bool:
        return now_us >= self._ends_us or self._dealt > MOST_DEALT

    def offer(self, bucket: Bucket, credential: str, cost: int) -> int:
        """Return how many whole tokens the credential may take now."""
        level, size, price = _level(bucket), _size(bucket), cost * PARTS
        self._forget_idle(bucket)
        self._deal(bucket, level, size)
        credit = self._credit(self._name_of(credential))
        most = credit + self._free
        if credit >= 0 and most < price:
            spread = min(self._in_filling, level - min(self._in_full, size // 2))
            enough = min(max(_refill(bucket, BANK_SECONDS), LEAST_SPREAD * price), size // 2)
            if level == size or spread - price >= enough:
                most = price
        return max(min(most, level), 0) // PARTS

    def settle(self, bucket: Bucket, credential: str, cost: int, paid: int, is_short: bool) -> int:
        """Take what was paid from the bank. If the offer was short, return the seconds to wait."""
        name, price, now_us = self._name_of(credential), cost * PARTS, bucket.updated_us
        credit = self._credit(name) - max(paid * PARTS - self._free, 0)
        dearest = max(price, self._remove(name) if name in self._banks else 0)
        # One that was refused may be away for a second, and must not lose its larger share.
        rivals = 1 + len(self._filling if is_short else self._banks)
        depth = max(_refill(bucket, BANK_SECONDS) // rivals, 2 * dearest, credit)
        self._add(name, credit, depth, dearest, now_us)
        level, size, wait = _level(bucket), _size(bucket), 0
        if is_short and len(self._banks) > 1:
            owed = max(price - credit, 0) * float(len(self._filling))
            owed += self._reserved(size) - level
            wait = max(ceil(owed * (bucket.window_us // SECOND_US) / (bucket.limit * PARTS)), 1)
        if is_short or level < size // 2:
            self._ends_us = max(self._ends_us, now_us + self._calm_us(bucket, price - level, wait))
        self._last_us, self._last_level = now_us, level
        return wait

    @staticmethod
    def _calm_us(bucket: Bucket, missing: int, wait: int) -> int:
        window = bucket.window_us // SECOND_US
        refilled = ceil(float(missing) * window / (bucket.limit * PARTS))
        return (min(max(wait, refilled), 2 * window) + CALM_SECONDS) * SECOND_US

    def _name_of(self, credential: str) -> str:
        if len(self._banks) < OWN_BANKS or credential in self._banks:
            return credential
        digest = sha1(credential.encode(), usedforsecurity=False).hexdigest()  # Redis has no other
        return f"#{int(digest[:6], 16) % OWN_BANKS}"

    def _credit(self, name: str) -> int:
        mark, is_full, depth, _ = self._banks.get(name, (0, True, 0, 0))
        return depth if is_full else depth - (mark - self._dealt)

    def _reserved(self, size: int) -> int:
        return self._in_filling + min(self._in_full, size // 2)

    def _add(self, name: str, credit: int, depth: int, dearest: int, now_us: int) -> None:
        if is_full := credit == depth:
            insort(self._full, (mark := now_us // SECOND_US, name))
            self._in_full += credit
        else:
            insort(self._filling, (mark := self._dealt + depth - credit, name))
            self._in_filling += credit
        self._banks[name] = mark, is_full, depth, dearest

    def _remove(self, name: str) -> int:
        """Return the highest price that the bank was asked for."""
        credit = self._credit(name)
        mark, is_full, _, dearest = self._banks.pop(name)
        if is_full:
            self._in_full -= credit
        else:
            self._in_filling -= credit
        listed = self._full if is_full else self._filling
        del listed[bisect_left(listed, (mark, name))]
        return dearest

    def _forget_idle(self, bucket: Bucket) -> None:
        """A full bank is kept for two windows or two minutes, for one that asks only seldom."""
        lapsed = (bucket.updated_us - 2 * max(bucket.window_us, 60 * SECOND_US)) // SECOND_US
        for _ in range(MOST_STEPS):
            if not self._full or self._full[0][0] > lapsed:
                return
            self._remove(self._full[0][1])

    def _deal(self, bucket: Bucket, level: int, size: int) -> None:
        overflow = 0
        if level == size:
            gain = _refill(bucket, (bucket.updated_us - self._last_us) / SECOND_US)
            overflow = max(self._last_level + gain - size, 0)
        for _ in range(MOST_STEPS):
            if not (count := len(self._filling)):
                break
            mark, name = self._filling[0]
            each = (max(level - self._reserved(size), 0) + overflow) // count
            each = min(each, mark - self._dealt)
            overflow = max(overflow - each * count, 0)
            self._dealt += each
            self._in_filling += each * count
            if mark > self._dealt:
                break
            depth = self._credit(name)
            self._add(name, depth, depth, self._remove(name), bucket.updated_us)
        self._free = 0 if self._filling else max(level - self._reserved(size), 0)


class Decided(Contest):
    """Stands in for a contest that is held in Redis, while its answer to one bill is replayed."""

    def __init__(self, tokens: int, wait_seconds: int) -> None:
        self._tokens, self._wait_seconds = tokens, wait_seconds

    def is_over(self, now_us: int) -> bool:
        return False

    def offer(self, bucket: Bucket, credential: str, cost: int) -> int:
        return self._tokens

    def settle(self, bucket: Bucket, credential: str, cost: int, paid: int, is_short: bool) -> int:
        self._tokens -= paid
        return self._wait_seconds if is_short else 0
