"""The client's login, refresh and retry logic. It does no I/O, but yields steps for a client."""

import random
import time
from collections.abc import Generator, Mapping
from typing import Any, NamedTuple

import httpx

from nimbus.client import errors

_SAFE_METHODS = ("GET", "HEAD", "OPTIONS")
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
_FAILURES_RETRIED = 3
_REFRESH_AHEAD_SECONDS = 60


class Send(NamedTuple):
    """A step that sends a request. Its result is the response, or the httpx.RequestError."""

    method: str
    url: str
    options: dict[str, Any]


class Sleep(NamedTuple):
    seconds: float


class WithRefreshLock(NamedTuple):
    """A step that runs `steps` under the client's lock, so that one caller refreshes at a time."""

    steps: "Steps"


Steps = Generator[Send | Sleep | WithRefreshLock, Any, Any]


class Conversation:
    def __init__(
        self,
        url: str,
        key: str | None,
        refresh_token: str | None,
        workspace_id: str | None,
        max_wait_seconds: float,
    ) -> None:
        if key is not None and refresh_token is not None:
            raise ValueError("Give a key or a refresh token, not both.")
        self._url = url.strip().rstrip("/").removesuffix("/api/v1")
        self._bearer = None if key is None else _clean(key)
        self.refresh_token = None if refresh_token is None else _clean(refresh_token)
        self._workspace_id = workspace_id
        self._max_wait_seconds = max_wait_seconds
        self._refresh_at = self._expires_at = 0.0

    def request(
        self,
        method: str,
        path: str,
        json: Any,
        params: Mapping[str, Any] | None,
        workspace_id: str | None,
    ) -> Steps:
        workspace_id = self._workspace_id if workspace_id is None else workspace_id
        headers = {} if workspace_id is None else {"X-Workspace-Id": workspace_id}
        options = {"json": json, "params": params}
        return self._call(method.upper(), path, options, headers, with_credential=True)

    def log_in(self, email: str, password: str, code: str | None, **fields: Any) -> Steps:
        body = {"email": email, "password": password, "workspace_id": self._workspace_id}
        body |= {name: value for name, value in fields.items() if value is not None}
        try:
            tokens = yield from self._call("POST", "auth/login/", {"json": body}, {})
        except errors.Unauthorized as refusal:
            if refusal.code != "two_factor_required" or not code:
                raise
            body = {"two_factor_token": refusal.response.json()["two_factor_token"], "code": code}
            tokens = yield from self._call("POST", "auth/2fa/verify/", {"json": body}, {})
        self._store_tokens(tokens)

    def log_out(self) -> Steps:
        yield from self.request("POST", "auth/logout/", None, None, None)
        self._bearer = self.refresh_token = None

    def _store_tokens(self, tokens: Mapping[str, Any]) -> None:
        self._bearer, self.refresh_token = tokens["access_token"], tokens["refresh_token"]
        lifetime = tokens["expires_in"]
        self._expires_at = time.monotonic() + lifetime
        self._refresh_at = self._expires_at - min(_REFRESH_AHEAD_SECONDS, lifetime / 2)

    def _is_refresh_due(self) -> bool:
        return self.refresh_token is not None and time.monotonic() >= self._refresh_at

    def _refresh(self) -> Steps:
        """Refresh the tokens. Returns the failure, but only if no valid access token is left.

        Other callers wait on the lock meanwhile, so this never sleeps.
        """
        if not self._is_refresh_due():
            return None  # another caller has just refreshed
        body = {"refresh_token": self.refresh_token}
        send = Send("POST", self._url_of("auth/refresh/"), {"json": body})
        outcome = yield send
        if isinstance(outcome, httpx.RequestError):
            outcome = yield send  # within the grace period, a retry gets the same refresh token
        if isinstance(outcome, httpx.Response) and outcome.is_success:
            self._store_tokens(outcome.json())
            return None
        now = time.monotonic()
        if now < self._expires_at:  # the access token is still valid, so try again later
            self._refresh_at = (now + self._expires_at) / 2
            return None
        return outcome

    def _url_of(self, path: str) -> str:
        if "://" in path.partition("?")[0]:
            raise ValueError("Give a path, not a URL: the credential goes to one server only.")
        return self._url + (path if path.startswith("/") else f"/api/v1/{path}")

    def _call(
        self,
        method: str,
        path: str,
        options: dict[str, Any],
        headers: dict[str, str],
        *,
        with_credential: bool = False,
    ) -> Steps:
        url = self._url_of(path)
        waited, failures, renewed = 0.0, 0, False
        while True:
            outcome, bearer, repeatable = None, None, True
            if with_credential and self._is_refresh_due():
                outcome = yield WithRefreshLock(self._refresh())
            if outcome is None:
                bearer = self._bearer if with_credential else None
                repeatable = method in _SAFE_METHODS
                sent = headers | ({"Authorization": f"Bearer {bearer}"} if bearer else {})
                outcome = yield Send(method, url, options | {"headers": sent})
                if isinstance(outcome, httpx.Response) and outcome.is_success:
                    return _body_of(outcome)
            error, may_retry = _failure(f"{method} {path.partition('?')[0]}", outcome, repeatable)
            expired = isinstance(error, errors.Unauthorized) and error.code == "token_expired"
            if expired and bearer and self.refresh_token and not renewed:
                renewed = True
                if self._bearer == bearer:  # our clock was wrong, as after a suspend
                    self._refresh_at = self._expires_at = 0.0
                continue
            failures += not isinstance(error, errors.RateLimited)
            advised = error.retry_after if isinstance(error, errors.ApiError) else None
            # With jitter, or callers that were refused together would come back together.
            pause = (advised or 0.25 * 2**failures) + random.uniform(0, 0.1)
            waited += pause
            if not may_retry or failures > _FAILURES_RETRIED or waited > self._max_wait_seconds:
                raise error
            yield Sleep(pause)


def _failure(
    call: str, outcome: httpx.Response | httpx.RequestError, repeatable: bool
) -> tuple[errors.NimbusError, bool]:
    """Return the error to raise, and whether the request may be retried."""
    if isinstance(outcome, httpx.RequestError):
        may_retry = repeatable or isinstance(outcome, _NEVER_SENT)
        kind = errors.Unreachable if may_retry else errors.OutcomeUnknown
        return kind(f"No answer to {call}: {outcome!r}"), may_retry
    error = errors.error_for(outcome)
    if isinstance(error, errors.QuotaExceeded):
        return error, False
    is_temporary = isinstance(error, errors.RateLimited | errors.Unavailable)
    # Nimbus refuses with rate_limited before anything is done.
    return error, is_temporary and (repeatable or error.code == "rate_limited")


def _clean(secret: str) -> str:
    secret = secret.strip().lstrip("\ufeff")
    # httpx would refuse such a header too, but its error message would include the secret.
    if not (secret and secret.isascii() and secret.isprintable()):
        raise ValueError("The key or token is empty, or holds characters that none has.")
    return secret


def _body_of(response: httpx.Response) -> Any:
    if not response.content:
        return None
    is_json = "json" in response.headers.get("content-type", "")
    return response.json() if is_json else response.content
