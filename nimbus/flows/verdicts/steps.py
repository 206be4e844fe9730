"""The verdict on a request, written once as steps that do no I/O.

Each step returns either the verdict or a message for an actor. Whoever drives the steps sends that
message to the workspace `request.addressee`, and passes the reply to `after_reply`.

1. `begin` reads the home workspace's id from the credential, where a checksum or a signature
   protects it. A forged credential, or one that is remembered as revoked, reaches no mailbox.
2. The home's actor checks that the credential is live and has the scopes. It then pays the
   credential's buckets and the plan's limits, all or none. A request that lacks a scope still pays
   the credential's buckets, but not the plan.
3. If the request names another workspace, that workspace's actor checks the caller's role and the
   scopes instead, and its plan is paid. The driver carries this message too, so no actor ever
   waits for another.

A verdict is never cached, so a revocation holds from the next request. `judging.py` drives these
steps for one request and for a batch, and `actors/messages/verdicts.py` is the actors' side.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from nimbus.actors.messages.verdicts import AdmitVisitor, JudgeCookie, JudgeKey, JudgeSession
from nimbus.actors.state.message_types import Query
from nimbus.domain import errors
from nimbus.domain.access.callers import Caller, Verdict
from nimbus.domain.access.needs import Needs
from nimbus.domain.audit.usage_counts import Attempt
from nimbus.domain.credentials.access_tokens import AccessTokens, SigningKey, access_token_expired
from nimbus.domain.credentials.opaque_tokens import KEY_MARK, TokenMint, digest_of
from nimbus.domain.limits.bucket import LimitStatus
from nimbus.domain.lru_cache import LruCache
from nimbus.domain.scopes import ScopeCatalogue, Scopes
from nimbus.domain.times import Clock

Step = Query[Verdict] | Verdict
_ScopeParser = Callable[[Any], Scopes]
_MOST_KNOWN_KEYS = 50_000


@lru_cache(maxsize=512)  # a catalogue only grows, so a result stays true
def _with_scopes(needs: Needs, text: Any, parse: _ScopeParser, known: ScopeCatalogue) -> Needs:
    if (unknown := known.first_unknown(scopes := parse(text))) is not None:
        raise LookupError(unknown)
    return replace(needs, scopes=tuple(dict.fromkeys(needs.scopes + scopes)))


class VerdictRequest(Struct):
    credential: bytes
    attempt: Attempt  # the steps note here whose request it is, for the usage counts
    workspace_id: str | None = None  # None for the credential's home
    needs: Needs = Needs()
    from_cookie: bool = False
    fault: Callable[[], errors.Problem] | None = None
    """Makes the error for a bad request. Any other refusal wins, and a valid credential pays."""
    # The steps keep their progress in the remaining fields.
    addressee: str = ""
    signing_key: SigningKey | None = None  # the current one when an access token was read
    at_home: Verdict | None = None

    def add_scopes(self, text: Any, parse: _ScopeParser, known: ScopeCatalogue) -> None:
        """Require the scopes that the request names itself, which may be malformed or unknown."""
        try:
            self.needs = _with_scopes(self.needs, text, parse, known)
        except LookupError as unknown:
            self.fault = partial(known.refusal_of_unknown, "scope", *unknown.args)
        except errors.Problem as bad:  # copied, since its traceback would keep the request alive
            self.fault = partial(errors.Problem, bad.status, bad.code, bad.detail, **bad.members)


class VerdictSteps:
    def __init__(self, mint: TokenMint, access_tokens: AccessTokens, clock: Clock) -> None:
        self._mint = mint
        self._access_tokens = access_tokens
        self._clock = clock
        # Key digests and session ids. A revocation is final, so their homes need not be asked.
        self._revoked = LruCache[bytes | str | None, bool](10_000)
        # By digest, the keys whose checksums were right. This says nothing of their being live.
        self._homes: dict[bytes, str] = {}

    def _read_home(self, key: bytes, digest: bytes) -> str | None:
        if (home_id := self._mint.home_of_key(key)) is not None:
            if len(self._homes) >= _MOST_KNOWN_KEYS:
                self._homes.clear()
            self._homes[digest] = home_id
        return home_id

    def home_of(self, credential: bytes) -> str | None:
        """Return the home of a genuine key or a cached access token, unless it has ended."""
        if credential.startswith(KEY_MARK):
            if self._revoked.get(digest := digest_of(credential)):
                return None
            return self._homes.get(digest) or self._read_home(credential, digest)
        claims = self._access_tokens.cached_claims(credential)
        if claims is None or self._revoked.get(claims.session_id):
            return None
        return claims.home_id if self._clock() < claims.expires_at else None

    def begin(self, request: VerdictRequest) -> Step | None:
        """Returns None for an access token that is not cached. Verify it, and call this again."""
        credential, needs, attempt = request.credential, request.needs, request.attempt
        if not credential:
            return Verdict(None, errors.credentials_missing())
        if request.fault is not None:  # it will be refused, so it must cost the plan nothing
            needs = request.needs = replace(needs, demand=None)
        message: JudgeKey | JudgeSession
        if request.from_cookie:
            cookie = self._mint.read_refresh_token(credential, in_browser=True)
            if cookie is None:
                return Verdict(None, errors.token_invalid())
            attempt.sender, attempt.home_id = cookie.session_id, cookie.home_id
            message = JudgeCookie(needs, request.workspace_id, cookie.session_id, cookie.digest)
        elif credential.startswith(KEY_MARK):
            digest = digest_of(credential)
            home_id = self._homes.get(digest) or self._read_home(credential, digest)
            if home_id is None:
                return Verdict(None, errors.token_invalid())
            attempt.sender, attempt.home_id = digest, home_id
            message = JudgeKey(needs, request.workspace_id, digest, attempt.address)
        else:
            claims = self._access_tokens.cached_claims(credential)
            if claims is None:
                return None
            attempt.sender, attempt.home_id = claims.session_id, claims.home_id
            if self._clock() >= claims.expires_at:
                return Verdict(None, access_token_expired())
            request.signing_key = self._access_tokens.signing_key
            message = JudgeSession(needs, request.workspace_id, claims.session_id)
        if self._revoked.get(attempt.sender):
            is_key = isinstance(message, JudgeKey)
            return Verdict(None, errors.key_revoked() if is_key else errors.session_ended())
        request.addressee = attempt.home_id
        return message

    def after_reply(self, request: VerdictRequest, verdict: Verdict) -> Step:
        at_home, target_id = request.at_home, request.workspace_id
        if at_home is not None:
            verdict.refusal = at_home.refusal or verdict.refusal
            verdict.limit_status = _status_to_show(at_home, verdict)
            if verdict.refusal is not None and not request.needs.urgent:
                verdict.caller = None
        else:
            # A node of a cluster learns of a new signing key while it asks the home.
            tokens, caller = self._access_tokens, verdict.caller
            was_rotated = request.signing_key and request.signing_key is not tokens.signing_key
            if was_rotated and (refusal := tokens.verify(request.credential, self._clock())):
                return Verdict(None, refusal)
            if verdict.refusal is not None:
                if verdict.refusal.code == "token_revoked":
                    self._revoked.put(request.attempt.sender, True)
                if not request.needs.urgent:
                    verdict.caller = None
            if target_id is not None and target_id != request.attempt.home_id:
                return _visit(request, verdict, caller, target_id)
        if request.fault is not None and verdict.caller is not None:
            verdict.refuse(request.fault())
        return verdict

    def after_failure(self, request: VerdictRequest, problem: errors.Problem) -> Verdict:
        """The verdict when an actor could not be asked, as when its mailbox is full."""
        return Verdict(None, problem, request.at_home.limit_status if request.at_home else None)


def _status_to_show(at_home: Verdict, visit: Verdict) -> LimitStatus | None:
    """Choose the limit that refused, or else the one with the least left."""
    own, of_plan = at_home.limit_status, visit.limit_status
    if own is None or of_plan is None:
        return own
    was_refused = visit.refusal is not None and visit.refusal.status == 429
    return of_plan if was_refused or of_plan.remaining < own.remaining else own


def _visit(request: VerdictRequest, at_home: Verdict, known: Caller | None, target_id: str) -> Step:
    """Address another workspace. `known` is the caller, even if they are over their limit."""
    if known is not None and target_id in known.workspaces:
        request.attempt.visited_id = target_id
        if at_home.caller is not None:
            request.addressee, request.at_home = target_id, at_home
            return AdmitVisitor(known, request.needs)
    return Verdict(None, at_home.refusal or errors.workspace_forbidden(), at_home.limit_status)
