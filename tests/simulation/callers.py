"""Sends requests to nodes as the HTTP layer would, and holds each answer to the model."""

import math
from collections import Counter
from dataclasses import dataclass, field
from ipaddress import ip_address

import trio

from nimbus.domain.access.callers import Author, operator_in
from nimbus.domain.access.needs import Needs
from nimbus.domain.audit.usage_counts import Attempt
from nimbus.domain.errors import Problem
from nimbus.domain.limits.plans import Demand
from nimbus.flows.verdicts import judging
from nimbus.flows.verdicts.steps import VerdictRequest
from tests.simulation.allowance import limit_of
from tests.simulation.model import REVOKED

ADDRESS = ip_address("192.0.2.1")
_LONGEST_CALL_SECONDS = 120
_GUARDED = Needs(demand=Demand())
_OVER_A_LIMIT = ("rate_limited", "quota_exceeded")


@dataclass(eq=False)
class Request:
    name: str
    began: int
    began_at: float
    effect: object  # what it does to the model, once committed
    settled: float = math.inf
    audited: dict = field(default_factory=dict)  # the target of each action
    answer: str = "no answer"  # or "ok", or the code of its refusal
    is_refused: bool = False
    reply: object = None

    def by(self, caller):
        return Author(caller, str(ADDRESS), self.name)


def _spell(verdict):
    return verdict if isinstance(verdict, str) else "[" + " ".join(sorted(verdict)) + "]"


class Callers:
    def __init__(self, world):
        self._world = world
        self.requests = {}
        self.committed = []
        self.answers = Counter()
        self.verdicts = Counter()

    async def send(self, text, work, effect=None, *, audit=(), node=None):
        """`work(service, request)` runs on the node. If it returns, one of `audit` is stored."""
        world, done = self._world, trio.Event()
        node = node or world.dice.choice([each for each in world.nodes if each.service] or [None])
        name = f"r{len(self.requests)}"
        request = Request(name, world.trace.tick(), trio.current_time(), effect)
        if node is None or node.service is None:
            return request
        self.requests[name] = request
        world.trace.note(node.name, f"{name} {text}")
        service, driver = node.service, node.driver
        hangs_up = world.is_stormy and "hang-ups" in world.plan.faults and world.dice.random() < 0.1
        patience = world.dice.expovariate(0.2 / world.plan.usual_seconds) if hangs_up else math.inf

        async def serve():
            problem = None
            try:
                with trio.move_on_after(patience) as caller:
                    request.reply = await work(service, request)
            except Problem as refusal:
                problem = refusal
            finally:
                done.set()
            if not driver.is_cut and not caller.cancelled_caught:
                self._hear(request, problem, audit)

        node.requests.start_soon(serve)
        with trio.move_on_after(_LONGEST_CALL_SECONDS):
            await done.wait()
        if not done.is_set():
            world.trace.fail("call never ends", name)
        self.answers[request.answer] += 1
        if effect is not None or request.answer != "ok":
            world.trace.note(node.name, f"{name} -> {request.answer}")
        return request

    def _hear(self, request, problem, audit):
        trace = self._world.trace
        request.answer = problem.code if problem else "ok"
        if problem is None:
            request.settled = trace.tick()
            if audit and request.audited.keys().isdisjoint(audit):
                trace.fail("answered but not stored", f"{request.name} has no {audit[0]} row")
        elif problem.status == 503:
            self._note_unavailable(request)
        elif "session.refresh_token_reused" in request.audited:
            request.settled = trace.tick()
        else:
            request.is_refused = True
            if request.audited:
                trace.fail("refused but stored", request.name)

    def _note_unavailable(self, request):
        if not self._world.plan.faults:
            self._world.trace.fail("unavailable with no fault", request.name)

    def _check(self, request, credential, target, verdict):
        """Returns what the verdict comes to: scopes, or the code of its refusal."""
        world, refusal = self._world, verdict.refusal
        # A visitor has paid at home by the time that a quota refuses it.
        limits = _OVER_A_LIMIT if target is credential.home else ("rate_limited",)
        is_free = refusal is not None and refusal.code in (REVOKED, *limits)
        world.allowance.note(request, credential, admitted=not refusal, maybe_charged=not is_free)
        if refusal is not None and refusal.status == 503:
            self._note_unavailable(request)
            return "unavailable"
        got = frozenset(verdict.caller.scopes) if verdict.caller else refusal.code
        possible = world.model.verdicts(request.began, credential, target)
        if got not in possible and (got not in _OVER_A_LIMIT or possible == {REVOKED}):
            if possible == {REVOKED}:
                kind = "admitted after revocation"
            else:
                kind = "live but refused as revoked" if got == REVOKED else "wrong rights"
            right = " or ".join(sorted(map(_spell, possible)))
            detail = f"{request.name}: {credential} in {target} got {_spell(got)}, not {right}"
            world.trace.fail(kind, detail)
        if verdict.limit_status is not None:
            limits = world.model.possible(request.began, *limit_of(credential))
            limits |= world.model.possible(request.began, "workspace_rate_limit", credential.home)
            if verdict.limit_status.limit not in limits | {world.plan.quota}:
                detail = f"{request.name}: {credential} was held to {verdict.limit_status.limit}"
                world.trace.fail("wrong limit", detail)
        return got

    async def _judged(self, request, cases, judging, *, is_guarded=True):
        note_use = self._world.quotas.note if is_guarded else lambda *_: None
        try:
            given = await judging
        except BaseException:  # a cancellation, perhaps in a group
            for credential, target in cases:
                note_use(request, target, None)
                self._world.allowance.note(
                    request, credential, admitted=False, maybe_charged=True, is_over=False
                )
            raise
        given = given if isinstance(given, list) else [given]
        said = Counter()
        for (credential, target), verdict in zip(cases, given, strict=True):
            got = self._check(request, credential, target, verdict)
            outcome = got if isinstance(got, str) else "allowed"
            note_use(request, target, None if got == "unavailable" else outcome)
            if got == "quota_exceeded" and not is_guarded:
                self._world.trace.fail("refused within the quota", f"{request.name} only manages")
            self.verdicts[got if isinstance(got, str) else "admitted"] += 1
            said[f"{credential} in {target}: {_spell(got)}"] += 1
        for text, count in said.items():
            self._world.trace.note("", f"{request.name} {text}" + f" x{count}" * (count > 1))
        return given

    async def judge(self, service, request, credential, target, needs=_GUARDED):
        asked = VerdictRequest(credential.secret, Attempt(ADDRESS), target.id, needs)
        judged, cases = judging.judge(service, asked), [(credential, target)]
        return (await self._judged(request, cases, judged, is_guarded=needs is _GUARDED))[0]

    async def judge_many(self, service, request, cases):
        listed = [
            VerdictRequest(each.secret, Attempt(ADDRESS), target.id, _GUARDED)
            for each, target in cases
        ]
        return await self._judged(request, cases, judging.judge_many(service, listed))

    async def author(self, service, request, credential, target, *, urgent=False):
        """With no credential, the operator."""
        if credential is None:
            return request.by(operator_in(target.id))
        verdict = await self.judge(service, request, credential, target, Needs(urgent=urgent))
        if verdict.caller is None:
            raise verdict.refusal
        return request.by(verdict.caller)
