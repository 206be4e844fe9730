"""What the client does, with no I/O: each call yields steps for a driver to carry out."""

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
    """Answer with the response, or with the httpx.RequestError."""

    method: str
    url: str
    options: dict[str, Any]


class Sleep(NamedTuple):
    seconds: float


class Alone(NamedTuple):
    """Run these steps while no other caller runs any of this kind."""

    steps: "Steps"


Steps = Generator[Send | Sleep | Alone, Any, Any]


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

    def log_in(self, email: str, password: str, **fields: Any) -> Steps:
        body = {"email": email, "password": password, "workspace_id": self._workspace_id}
        body |= {name: value for name, value in fields.items() if value is not None}
        self._keep((yield from self._call("POST", "auth/login/", {"json": body}, {})))

    def log_out(self) -> Steps:
        yield from self.request("POST", "auth/logout/", None, None, None)
        self._bearer = self.refresh_token = None

    def _keep(self, tokens: Mapping[str, Any]) -> None:
        self._bearer, self.refresh_token = tokens["access_token"], tokens["refresh_token"]
        lifetime = tokens["expires_in"]
        self._expires_at = time.monotonic() + lifetime
        self._refresh_at = self._expires_at - min(_REFRESH_AHEAD_SECONDS, lifetime / 2)

    def _refresh_if_due(self) -> Steps:
        if self.refresh_token is None or time.monotonic() < self._refresh_at:
            return  # another caller has just done it
        options = {"json": {"refresh_token": self.refresh_token}}
        try:
            # Within the grace time a refresh gives the same successor, so it is safe to repeat.
            self._keep(
                (yield from self._call("POST", "auth/refresh/", options, {}, repeatable=True))
            )
        except (errors.Unreachable, errors.Unavailable, errors.RateLimited):
            now = time.monotonic()
            if now >= self._expires_at:
                raise
            self._refresh_at = (now + self._expires_at) / 2  # the token in hand will do till then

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
        repeatable: bool = False,
    ) -> Steps:
        url = self._url_of(path)
        repeatable = repeatable or method in _SAFE_METHODS
        waited, failures, refreshed = 0.0, 0, False
        while True:
            if with_credential and self.refresh_token and time.monotonic() >= self._refresh_at:
                yield Alone(self._refresh_if_due())
            bearer = self._bearer if with_credential else None
            sent = headers | ({"Authorization": f"Bearer {bearer}"} if bearer else {})
            response = yield Send(method, url, options | {"headers": sent})
            error: errors.NimbusError
            if isinstance(response, httpx.RequestError):
                may_retry = repeatable or isinstance(response, _NEVER_SENT)
                kind = errors.Unreachable if may_retry else errors.OutcomeUnknown
                error = kind(f"No answer to {method} {path.partition('?')[0]}: {response!r}")
                pause = None
            elif response.is_success:
                return _body_of(response)
            else:
                error = errors.error_for(response)
                if (
                    error.code == "token_expired"
                    and bearer
                    and self.refresh_token
                    and not refreshed
                ):
                    refreshed = True
                    if self._bearer == bearer:  # our clock was wrong, as after a suspend
                        self._refresh_at = self._expires_at = 0.0
                    continue
                # Nimbus refuses with rate_limited before anything is done.
                passing = isinstance(error, errors.RateLimited | errors.Unavailable)
                may_retry = passing and (repeatable or error.code == "rate_limited")
                pause = error.retry_after
            if not isinstance(error, errors.RateLimited):
                failures += 1
            # With jitter, or callers that were refused together would come back together.
            pause = max(pause or 0.25 * 2**failures, 0.1) + random.uniform(0, 0.1)
            if (
                not may_retry
                or failures > _FAILURES_RETRIED
                or waited + pause > self._max_wait_seconds
            ):
                raise error
            waited += pause
            yield Sleep(pause)


def _clean(secret: str) -> str:
    secret = secret.strip().lstrip("\ufeff")
    # httpx would quote a value that cannot be a header in its error.
    if not (secret and secret.isascii() and secret.isprintable()):
        raise ValueError("The key or token is empty, or holds characters that none has.")
    return secret


def _body_of(response: httpx.Response) -> Any:
    if not response.content:
        return None
    return (
        response.json() if "json" in response.headers.get("content-type", "") else response.content
    )
