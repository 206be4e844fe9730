"""Drives the verdict's steps by carrying their messages: by task, by callback or in batches."""

from abc import abstractmethod
from collections.abc import Sequence
from time import perf_counter
from typing import cast

import trio

from nimbus.actors.mailbox import Call
from nimbus.actors.messages.verdicts import JudgeMany
from nimbus.actors.state.message_types import Query
from nimbus.domain.access.callers import Verdict
from nimbus.domain.addresses import Address, address_group
from nimbus.domain.audit.usage_counts import Attempt
from nimbus.domain.credentials.access_tokens import UnknownSigningKey
from nimbus.domain.errors import Problem
from nimbus.domain.limits.charging import Charge
from nimbus.domain.limits.plans import ADDRESS_LIMIT, per_minute
from nimbus.flows.service.service import Service
from nimbus.flows.verdicts.steps import Step, VerdictRequest, VerdictSteps
from nimbus.scheduling.fairness import Turnstile
from nimbus.scheduling.pacing import Pacer

BATCH_LANE = "batches"  # a batch belongs to the gateway, and to no one workspace
_WORKSPACES_PER_TURN = 8


def verdict_steps(service: Service) -> VerdictSteps:
    return VerdictSteps(service.mint, service.access_tokens, service.clock)


def _signature_turnstile(_: Service) -> Turnstile:
    return Turnstile(waiting_per_lane=16_384)


async def _verify_and_begin(service: Service, request: VerdictRequest) -> Step:
    """A signature costs as much as many verdicts, so client addresses take turns at it."""
    tokens, lane = service.access_tokens, address_group(request.attempt.address)
    try:
        await service.part(_signature_turnstile).pass_through(lane)
        refusal = tokens.verify(request.credential, service.clock())
        if isinstance(refusal, UnknownSigningKey):  # another node may have just made that key
            await service.workspaces.catch_up()
            refusal = tokens.verify(request.credential, service.clock())
    except Problem as problem:
        return Verdict(None, problem)
    return service.part(verdict_steps).begin(request) or Verdict(None, refusal)


def count_outcome(service: Service, attempt: Attempt, refusal: Problem | None) -> None:
    """Add a judged request to the metrics and the usage counts."""
    service.database.metrics.count_verdict(refusal)
    service.usage_counts.count(attempt, refusal, service.clock())


async def judge(service: Service, request: VerdictRequest) -> Verdict:
    """Judge and charge one request. A refusal is returned in the verdict, and never raised."""
    began, steps = perf_counter(), service.part(verdict_steps)
    try:
        step = steps.begin(request) or await _verify_and_begin(service, request)
        urgent_for = request.attempt.sender if request.needs.urgent else None
        while type(step) is not Verdict:
            reply = await service.workspaces.ask(request.addressee, step, urgent_for)
            step = steps.after_reply(request, reply)
        return step
    except Problem as problem:
        return steps.after_failure(request, problem)
    finally:
        service.database.metrics.verdicts.add(perf_counter() - began)


async def judge_address(
    service: Service, address: Address | None, route_name: str, rate_limit: int
) -> Verdict:
    """Charge a client address for a request to a public route. The verdict has no caller."""
    subject = f"{address_group(address):x} {route_name}"
    dues = ((per_minute(ADDRESS_LIMIT, "address", rate_limit), subject),)
    try:
        verdict = await service.workspaces.charge_address(Charge("", dues, 1, 0, False, subject))
    except Problem as problem:
        verdict = Verdict(None, problem)
    service.database.metrics.count_verdict(verdict.refusal)
    return verdict


class VerdictCall(Call):
    """Judges one request that is not urgent with no task, by callbacks from the actors.

    This needs `Workspaces.replies_are_final`. A subclass says what to do with the verdict.
    """

    service: Service
    steps: VerdictSteps
    request: VerdictRequest
    began: float  # by `perf_counter`

    @abstractmethod
    def on_verdict(self, verdict: Verdict) -> None: ...

    def advance(self, step: Step) -> None:
        """Carry out a step, the first of which comes from `steps.begin`."""
        if type(step) is Verdict:
            self.service.database.metrics.verdicts.add(perf_counter() - self.began)
            self.on_verdict(step)
            return
        self.message = step
        try:
            self.service.workspaces.mailbox_of(self.request.addressee).post(self)
        except Problem as problem:
            self.on_refusal(problem)

    def on_reply(self, value: Verdict) -> None:
        self.advance(self.steps.after_reply(self.request, value))

    def on_refusal(self, problem: Problem) -> None:
        self.advance(self.steps.after_failure(self.request, problem.with_traceback(None)))


async def judge_many(
    service: Service, requests: Sequence[VerdictRequest], pacer: Pacer | None = None
) -> list[Verdict]:
    """Judge a batch, with one message for each workspace in each round.

    A credential's requests are charged in order. A workspace that is down fails only its own.
    """
    began, steps = perf_counter(), service.part(verdict_steps)
    progress: list[Step] = []
    pacer = pacer or Pacer(BATCH_LANE)
    for request in requests:
        if pacer.is_due:
            await pacer.pace()
        progress.append(steps.begin(request) or await _verify_and_begin(service, request))

    async def ask(workspace_id: str, queries: dict[int, Query[Verdict]]) -> None:
        try:
            replies = await service.workspaces.ask(workspace_id, JudgeMany(list(queries.values())))
        except Problem as problem:
            for number in queries:
                progress[number] = steps.after_failure(requests[number], problem)
        else:
            for number, reply in zip(queries, replies, strict=True):
                if pacer.is_due:
                    await pacer.pace()
                progress[number] = steps.after_reply(requests[number], reply)

    while True:
        by_workspace: dict[str, dict[int, Query[Verdict]]] = {}
        for number, step in enumerate(progress):
            if type(step) is not Verdict:
                by_workspace.setdefault(requests[number].addressee, {})[number] = step
        if not by_workspace:
            service.database.metrics.batches.add(perf_counter() - began)
            return cast(list[Verdict], progress)
        if len(by_workspace) == 1:  # which spares a nursery and a task
            await ask(*by_workspace.popitem())
            continue
        async with trio.open_nursery() as nursery:
            for count, share in enumerate(by_workspace.items(), 1):
                nursery.start_soon(ask, *share)
                if count % _WORKSPACES_PER_TURN == 0:
                    await trio.lowlevel.checkpoint()
