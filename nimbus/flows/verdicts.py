"""From a bearer credential to its verdict: ask its home, then the target if that is another."""

import hmac

from nimbus.actors.verdicts import AdmitVisitor, JudgeKey, JudgeSession
from nimbus.domain import errors
from nimbus.domain.addresses import Address, neighbourhood
from nimbus.domain.callers import Verdict
from nimbus.domain.opaque_tokens import KEY_MARK, digest_of
from nimbus.flows.service import Service


async def judge(
    service: Service,
    credential: bytes,
    address: Address | None,
    workspace_id: str | None,
    urgent: bool = False,
) -> Verdict:
    """Judge and charge one request. Only overload and outages are raised.

    An `urgent` request has room in a full mailbox, and keeps its caller when over the limit.
    """
    message: JudgeKey | JudgeSession
    sender: bytes | str
    if credential.startswith(KEY_MARK):
        home_id = service.mint.home_of_key(credential)
        if home_id is None:
            return Verdict(None, errors.token_invalid())
        sender = digest_of(credential)
        if service.dead_credentials.get(sender):
            return Verdict(None, errors.key_revoked())
        message = JudgeKey(sender, address)
    else:
        claims = service.access_tokens.recall(credential)
        if claims is None:
            await service.signature_checks.pass_through(neighbourhood(address))
            claims = service.access_tokens.recall(credential) or service.access_tokens.verify(
                credential
            )
        if claims is None:
            return Verdict(None, errors.token_invalid())
        if service.clock() >= claims.expires_at:
            return Verdict(None, errors.token_expired("access token", "Refresh it, or log in."))
        home_id, sender = claims.home_id, claims.session_id
        if service.dead_credentials.get(sender):
            return Verdict(None, errors.session_ended())
        message = JudgeSession(sender)

    urgent_for = sender if urgent else None
    verdict = await service.workspaces.ask(home_id, message, urgent_for)
    if verdict.refusal is not None:
        if verdict.refusal.code == "token_revoked":
            service.dead_credentials.put(sender, True)
        if not urgent:
            verdict.caller = None
    if workspace_id is None or workspace_id == home_id:
        return verdict

    caller = verdict.caller
    if caller is None:
        return Verdict(None, verdict.refusal, verdict.quota)
    if workspace_id not in caller.workspaces:
        return Verdict(None, verdict.refusal or errors.workspace_forbidden(), verdict.quota)
    try:
        there = await service.workspaces.ask(workspace_id, AdmitVisitor(caller), urgent_for)
    except errors.Problem as problem:
        return Verdict(None, problem, verdict.quota)
    return Verdict(
        there.caller, verdict.refusal or there.refusal, verdict.quota, there.cors_origins
    )


def is_operator_token(service: Service, credential: bytes) -> bool:
    return hmac.compare_digest(digest_of(credential), service.operator_digest)
