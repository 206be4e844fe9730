"""The `limits` scenario: do keys and users that exceed a rate limit get exactly what it allows?"""

import math
from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta, Struct

from nimbus.cli.loadtest.rig import Rig
from nimbus.cli.loadtest.scenario import Bar, Chart, Check, Connections, Count, Findings, Scenario
from nimbus.cli.loadtest.timeline import Timeline
from nimbus.cli.loadtest.traffic import Sample, Stream, with_status
from nimbus.domain.limits.workspace_limits import STANDARD_KEY_LIMIT, STANDARD_USER_LIMIT
from nimbus.http.wire.inputs import RateLimit


class Allowance(Struct):
    """What a limit allowed, as a range: each verdict fell between a request and its answer."""

    admitted: int
    least: int
    most: int
    reached: bool
    seconds: float  # from the first request to the last verdict that counts towards `most`


def allowance(samples: Sequence[Sample], limit: int) -> Allowance:
    admitted, refused = with_status(samples, 200), with_status(samples, 429)
    first_sent = min(sample.sent for sample in samples)
    first_answered = min(sample.answered for sample in samples)
    # The bucket was empty at the last refusal, so all of its refill up to then had been spent.
    drained = max((sample.sent for sample in refused), default=first_answered)
    last = max(drained, *(sample.answered for sample in admitted), first_answered)

    def refilled(seconds: float) -> int:
        return limit + math.floor(max(0, seconds) * limit / 60)

    least, most = refilled(drained - first_answered), refilled(last - first_sent)
    return Allowance(len(admitted), least, most, bool(refused), last - first_sent)


def explain_allowance(who: str, limit: int, found: Allowance) -> str:
    if found.admitted > found.most:
        conclusion = (
            f"The {found.admitted:,} admitted are {found.admitted - found.most:,} too many."
        )
    else:
        conclusion = f"So the {found.admitted:,} admitted are within the limit."
    return (
        f"A limit of {limit:,} a minute can rightly admit more than {limit:,} requests. It is a "
        f"bucket that starts full, with {limit:,} tokens, and gains {limit / 60:,.4g} a second. "
        f"Each admitted request takes one. In the {found.seconds:.2f} seconds of {who}, the bucket "
        f"gained {found.most - limit:,}, which makes an allowance of {limit:,} + "
        f"{found.most - limit:,} = {found.most:,}. {conclusion}"
    )


class Limits(Scenario):
    kind = "limits"
    question = "Does each key and user get what its rate limit allows, and no more?"
    keys: Count = 4
    users: Count = 2
    connections: Connections = 8  # for each credential
    key_limit: RateLimit = STANDARD_KEY_LIMIT
    user_limit: RateLimit = STANDARD_USER_LIMIT
    max_shortfall_percent: Annotated[float, Meta(ge=0, le=100)] = 1

    def __post_init__(self) -> None:
        if not self.keys + self.users:
            raise ValueError("keys and users are both 0.")

    async def run(self, rig: Rig) -> Findings:
        workspace_id = await rig.workspace(self.key_limit, self.user_limit)
        credentials: dict[str, tuple[int, list[str]]] = {}
        for number in range(1, self.keys + 1):
            credentials[f"key {number}"] = self.key_limit, [(await rig.key(workspace_id)).token]
        for number in range(1, self.users + 1):
            account = await rig.member(workspace_id)
            two_sessions = [await rig.log_in(account) for _ in range(2)]
            credentials[f"user {number}"] = self.user_limit, two_sessions
        streams = [
            Stream(list(map(rig.verify, tokens)), self.connections)
            for _, tokens in credentials.values()
        ]
        start, (outcome,) = await rig.generate(self.seconds, streams)
        samples = dict(zip(credentials, outcome.samples, strict=True))
        found = {name: allowance(samples[name], limit) for name, (limit, _) in credentials.items()}
        bars = [Bar(name, each.admitted, each.most) for name, each in found.items()]
        checks = [self._check(name, each) for name, each in found.items()]
        chart = Chart("Requests admitted; the line is the allowance", bars)
        admitted = sum(each.admitted for each in found.values())
        summary = (
            f"Of {sum(map(len, outcome.samples)):,} requests, {admitted:,} were admitted, and the "
            f"limits allowed {sum(each.most for each in found.values()):,} at most."
        )
        if missed := [check.name for check in checks if not check.passed]:
            summary += f" The count was wrong, or the limit never reached, for {', '.join(missed)}."
        name, (limit, _) = next(iter(credentials.items()))
        note = explain_allowance(f"{name}'s requests", limit, found[name])
        timeline = Timeline.of("", start, self.seconds, samples)
        return Findings(checks, chart, dict(found), summary, [timeline], [note])

    def _check(self, name: str, found: Allowance) -> Check:
        lowest = math.ceil(found.least * (1 - self.max_shortfall_percent / 100))
        result = f"{found.admitted} admitted" + ("" if found.reached else ", none refused")
        passed = found.reached and lowest <= found.admitted <= found.most
        return Check(name, result, f"{lowest} to {found.most}", passed)
