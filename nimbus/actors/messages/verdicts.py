"""The actor's side of a verdict: checks the credential and its scopes, and pays its limits."""

from collections.abc import Sequence

from msgspec import field

from nimbus.actors.state.message_types import Query, Unfinished
from nimbus.actors.state.workspace_state import Payer, WorkspaceState
from nimbus.domain import errors
from nimbus.domain.access.callers import Caller, Verdict
from nimbus.domain.access.key_rules import refusal_of_use
from nimbus.domain.access.needs import Needs
from nimbus.domain.access.session_rules import unmet_requirement
from nimbus.domain.addresses import Address
from nimbus.domain.limits.bucket import SECOND_US
from nimbus.domain.limits.charging import Charge, pay
from nimbus.domain.limits.plans import Due, first_too_small
from nimbus.domain.records import Session
from nimbus.domain.scopes import ADMIN
from nimbus.scheduling.pacing import Pacer

_MOST_VERDICTS_PER_TURN = 25  # about the cost of a turn of single requests, HTTP included


def _charge_of(
    state: WorkspaceState, verdict: Verdict, caller: Caller, needs: Needs, dues: tuple[Due, ...]
) -> Charge:
    """Check a request that acts in this workspace, and add the plan's limits to its `dues`.

    A request that is refused here pays its `dues`, but costs the plan nothing.
    """
    demand, limits = needs.demand, state.limits
    try:
        if demand is not None and state.closure is not None:
            raise state.closure()
        needs.check(caller)
    except errors.Problem as unmet:
        verdict.refuse(unmet.with_traceback(None))
    payer_id, used_id = caller.subject, caller.credential_id if caller.home_id == state.id else ""
    sharer_id = caller.lineage_id or payer_id
    if demand is None:
        return Charge(state.id, dues, 1, 0, False, payer_id, used_id, sharer_id)
    if limits.plan_limits:
        is_key, categories = caller.session is None, demand.categories(needs.scopes)
        of_plan = limits.dues_of_plan(state.id, sharer_id, is_key, categories)
        dues += of_plan
        if demand.cost > 1 and (small := first_too_small((due[0] for due in of_plan), demand.cost)):
            verdict.refuse(errors.cost_too_high(demand.cost, small.name, small.capacity))
    cost = demand.cost if verdict.refusal is None else 0
    return Charge(state.id, dues, 1, cost, True, payer_id, used_id, sharer_id)


def _pay(state: WorkspaceState, verdict: Verdict, charge: Charge, now: float) -> Verdict:
    if (ledger := state.ledger).charges:
        verdict.limit_status, verdict.refusal = pay(
            charge, verdict.refusal, ledger.touch, ledger, int(now * SECOND_US)
        )
    else:
        verdict.pending_charge = charge
    return verdict


class _AtHome(Query[Verdict], gc=False):
    needs: Needs
    target_id: str | None  # if this is another workspace, its actor checks the needs

    def _charge_for(
        self,
        state: WorkspaceState,
        verdict: Verdict,
        payer: Payer,
        caller: Caller,
        dues: tuple[Due, ...],
        fee: int = 1,
    ) -> Charge:
        acts_here = self.target_id in (None, state.id)
        if not acts_here or verdict.refusal is not None:
            is_tallied = acts_here and self.needs.demand is not None
            ids = caller.subject, caller.credential_id, caller.lineage_id or caller.subject
            return Charge(state.id, dues, fee, 0, is_tallied, *ids)
        charge = _charge_of(state, verdict, caller, self.needs, dues)
        if verdict.refusal is None:
            payer.remember(self.needs, charge)
        return charge


class JudgeKey(_AtHome):
    digest: bytes
    address: Address | None

    def answer(self, state: WorkspaceState, now: float) -> Verdict:
        origins, key = state.policy.cors_origins, state.keys_by_digest.get(self.digest)
        if key is None:
            return Verdict(None, errors.key_revoked(), None, origins)
        if now >= key.usable_until and (refusal := refusal_of_use(key.record, now)):
            return Verdict(None, refusal, None, origins)
        caller = state.caller_of_key(key)
        verdict, charge = Verdict(caller, None, None, origins), key.charges.get(self.needs)
        if not key.may_come_from(self.address):
            verdict.caller, verdict.refusal = None, errors.ip_forbidden(self.address)
            charge = self._charge_for(state, verdict, key, caller, key.dues, fee=0)
        elif charge is None or (self.target_id is not None and self.target_id != state.id):
            charge = self._charge_for(state, verdict, key, caller, key.dues)
        return _pay(state, verdict, charge, now)


class JudgeSession(_AtHome):
    session_id: str

    def _is_admin_managing(self, state: WorkspaceState, session: Session) -> bool:
        """Such a request skips the workspace's cap, so that a key that drains it can be revoked."""
        role = state.role_of(session.user_id, self.target_id or state.id)
        is_narrowed = session.scopes is not None and ADMIN not in session.scopes
        return role == "admin" and session.app_id is None and not is_narrowed

    def answer(self, state: WorkspaceState, now: float) -> Verdict:
        live, policy, needs = state.live_session(self.session_id), state.policy, self.needs
        if live is None or (session := live.caller.session) is None:
            return Verdict(None, errors.session_ended(), None, policy.cors_origins)
        state.ledger.touch(self.session_id).last_used_at = now
        verdict = Verdict(live.caller, None, None, policy.cors_origins)
        charge = live.charges.get(needs)
        if charge is None or (self.target_id is not None and self.target_id != state.id):
            if not needs.even_if_restricted and (refusal := unmet_requirement(policy, session)):
                verdict.caller, verdict.refusal = None, refusal
            is_capped = not (needs.for_management and self._is_admin_managing(state, session))
            dues = state.limits.dues_of_user(session.user_id, state.id, is_capped=is_capped)
            charge = self._charge_for(state, verdict, live, live.caller, dues)
        return _pay(state, verdict, charge, now)


class JudgeCookie(JudgeSession):
    digest: bytes

    def answer(self, state: WorkspaceState, now: float) -> Verdict:
        session = state.sessions.get(self.session_id)
        if session is None or session.refresh_digest != self.digest or now >= session.expires_at:
            return Verdict(None, errors.session_ended())
        return super().answer(state, now)


class AdmitVisitor(Query[Verdict]):
    """Asked of the target workspace, after the credential's home has judged and charged it."""

    caller: Caller
    needs: Needs

    def answer(self, state: WorkspaceState, now: float) -> Verdict:
        try:
            visitor = state.admit_visitor(self.caller)
        except errors.Problem as refusal:
            return Verdict(None, refusal.with_traceback(None))
        verdict = Verdict(visitor, None, None, state.policy.cors_origins)
        charge = _charge_of(state, verdict, visitor, self.needs, ())
        return _pay(state, verdict, charge, now) if charge.is_tallied else verdict


class JudgeMany(Query[list[Verdict]]):
    """One workspace's share of a batch, answered over as many turns as it takes."""

    queries: Sequence[Query[Verdict]]
    verdicts: list[Verdict] = field(default_factory=list)

    def answer(self, state: WorkspaceState, now: float) -> list[Verdict]:
        pacer, done = Pacer(state.id), len(self.verdicts)
        for query in self.queries[done : done + _MOST_VERDICTS_PER_TURN]:
            self.verdicts.append(query.answer(state, now))
            if pacer.is_due:  # an item with many scopes costs far more than others
                break
        if len(self.verdicts) < len(self.queries):
            raise Unfinished
        return self.verdicts


class ConfirmCaller(Query[Caller]):
    caller: Caller

    def answer(self, state: WorkspaceState, now: float) -> Caller:
        return state.confirm(self.caller, now)
