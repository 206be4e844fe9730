"""The token bucket behind every rate limit. It gains `limit` tokens in each window, evenly.

A bucket keeps its debt (what was spent) rather than what is left, so a new bucket is full. No timer
refills it: `advance` repays the time since the last use. A new size caps the debt at that size.

A token is worth as many units of debt as its window has microseconds, so one microsecond repays
exactly `limit` units. The arithmetic is therefore in integers, and never drifts. For example, at
600 a minute a request adds 60,000,000 units, which 100,000 microseconds repay.

A cluster runs the same arithmetic in a Redis script, and a test checks that the results agree.
"""

from typing import Any

from msgspec import Struct

SECOND_US = 1_000_000
TOKEN = 60 * SECOND_US  # of a bucket whose window is a minute
HIGHEST_LIMIT = 100_000_000


class LimitStatus(Struct, frozen=True, gc=False):
    """The figures of the three rate-limit headers."""

    limit: int
    remaining: int
    reset_at: int


class Bucket(Struct, gc=False):
    limit: int = 1
    debt: int = 0
    updated_us: int = 0
    window_us: int = TOKEN
    burst: int = 0  # how many tokens it holds; 0 stands for `limit`

    def advance(self, limit: int, now_us: int, window_us: int = TOKEN, burst: int = 0) -> int:
        """Refill up to now at the old rate, take on this rate and size, and return the tokens."""
        debt = self.debt
        if now_us > self.updated_us:  # a clock that was set back refills nothing
            debt -= (now_us - self.updated_us) * self.limit
            self.debt = debt = debt if debt > 0 else 0
        self.updated_us = now_us
        if limit != self.limit or window_us != self.window_us or burst != self.burst:
            rescaled = -(-debt * window_us // self.window_us)
            self.debt = debt = min(rescaled, (burst or limit) * window_us)
            self.limit, self.window_us, self.burst = limit, window_us, burst
        return (burst or limit) + (-debt // window_us)

    def wait_seconds(self, tokens: int = 1) -> int:
        """Whole seconds until that many tokens can be taken; 0 if they can be now."""
        missing = self.debt - ((self.burst or self.limit) - tokens) * self.window_us
        return 0 if missing <= 0 else -(-missing // (self.limit * SECOND_US))

    def take(self, tokens: int = 1) -> None:
        self.debt += tokens * self.window_us

    def remaining(self) -> int:
        return (self.burst or self.limit) + (-self.debt // self.window_us)

    def limit_status(self) -> LimitStatus:
        return self.status_with(self.remaining())

    def status_with(self, remaining: int) -> LimitStatus:
        limit = self.limit
        return LimitStatus(
            limit, remaining, -((-self.debt // limit - self.updated_us) // SECOND_US)
        )


class Meter(Bucket, gc=False):
    """A bucket, and how much its subject has been used."""

    uses: int = 0
    last_used_at: float | None = None
    contest: Any = None  # a `Contest`, while credentials compete for the bucket; never stored

    def use(self, tokens: int, now: float) -> None:
        self.take(tokens)
        self.uses += 1
        self.last_used_at = now

    @property
    def progress(self) -> int:
        """Of two copies of one counter, the one with more progress is the newer."""
        return self.uses
