"""The `revocation` scenario: is any request admitted after a revocation was answered?"""

import time
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import chain

import trio

from nimbus.cli.loadtest.rig import Rig
from nimbus.cli.loadtest.scenario import Bar, Chart, Check, Connections, Count, Findings, Scenario
from nimbus.cli.loadtest.timeline import Timeline
from nimbus.cli.loadtest.traffic import Stream, with_status


class Revocation(Scenario):
    kind = "revocation"
    question = "Does a key or session stop working the moment that it is revoked?"
    keys: Count = 8
    sessions: Count = 4
    connections: Connections = 8  # for each credential

    def __post_init__(self) -> None:
        if not self.keys + self.sessions:
            raise ValueError("keys and sessions are both 0.")

    async def _credentials(self, rig: Rig) -> dict[str, Callable[[], Awaitable[object]]]:
        """Create the keys and sessions, and map each token to a function that revokes it."""
        workspace_id = await rig.workspace()
        revokers: dict[str, Callable[[], Awaitable[object]]] = {}
        for _ in range(self.keys):
            key = await rig.key(workspace_id)
            path = f"workspaces/{workspace_id}/api-keys/{key.id}/"
            revokers[key.token] = partial(rig.operator.call, "DELETE", path)
        for number in range(self.sessions):
            token = await rig.log_in(await rig.member(workspace_id))
            path = "auth/logout-all/" if number % 2 else "auth/logout/"
            revokers[token] = partial(rig.operator.call_as, token, "POST", path)
        return revokers

    async def run(self, rig: Rig) -> Findings:
        revokers = await self._credentials(rig)
        answered_at: list[float] = []

        async def revoke_in_turn(start: float) -> None:
            for number, revoke in enumerate(revokers.values()):
                due = start + self.seconds * (0.2 + 0.5 * number / len(revokers))
                await trio.sleep(max(0, due - time.monotonic()))
                await revoke()
                answered_at.append(time.monotonic())

        streams = [Stream([rig.verify(token)], self.connections) for token in revokers]
        start, (outcome,) = await rig.generate(self.seconds, streams, meanwhile=revoke_in_turn)
        before = leaked = refused = tested = 0
        for samples, moment in zip(outcome.samples, answered_at, strict=True):
            admitted = len(with_status(samples, 200))
            late = [sample for sample in samples if sample.sent > moment]
            leaked_here, refused_here = (len(with_status(late, status)) for status in (200, 401))
            before += admitted - leaked_here
            leaked += leaked_here
            refused += refused_here
            tested += bool(admitted and leaked_here + refused_here)
        total = len(revokers)
        checks = [
            Check("admitted after revocation", str(leaked), "0", leaked == 0),
            Check("in use before and after", f"{tested} credentials", str(total), tested == total),
        ]
        figures = {"admitted before": before, "refused after": refused, "admitted after": leaked}
        bars = [Bar(label, value) for label, value in figures.items()]
        named: dict[str, object] = {label.replace(" ", "_"): n for label, n in figures.items()}
        summary = (
            f"Of {total} credentials, {tested} were revoked while in use. Of the "
            f"{leaked + refused:,} requests sent with them afterwards, {leaked:,} were admitted."
        )
        kinds = {"keys": outcome.samples[: self.keys], "sessions": outcome.samples[self.keys :]}
        tenants = {kind: list(chain(*samples)) for kind, samples in kinds.items() if samples}
        timeline = Timeline.of("", start, self.seconds, tenants)
        chart = Chart("Requests, by when they were sent", bars)
        return Findings(checks, chart, named, summary, [timeline])
