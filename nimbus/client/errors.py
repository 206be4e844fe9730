"""The exceptions that the client raises."""

import time
from email.utils import parsedate_to_datetime
from typing import Any

import httpx


class NimbusError(Exception):
    """The base class of the client's exceptions."""


class Unreachable(NimbusError):
    """The server did not answer, and the request changed nothing."""


class OutcomeUnknown(NimbusError):
    """The server did not answer, but may have made the change. Check before you repeat it."""


class InvalidWebhook(NimbusError):
    """A webhook request has a bad signature or is too old. Answer it with 400."""


class ApiError(NimbusError):
    """An error response. `code` is None if its body is not a problem document, as from a proxy."""

    def __init__(self, response: httpx.Response) -> None:
        problem = _problem(response)
        self.response = response
        self.status = response.status_code
        self.code: str | None = problem.get("code")
        self.detail: str = problem.get("detail") or response.reason_phrase
        self.field: str | None = problem.get("field")
        self.request_id: str | None = response.headers.get("x-request-id")
        self.retry_after = _seconds(response.headers.get("retry-after", ""))
        super().__init__(f"{self.status} {self.code or 'error'}: {self.detail}")


class InvalidRequest(ApiError):
    """Status 400. `field` names the input that was wrong."""


class Unauthorized(ApiError):
    """Status 401: the credential is missing, wrong, expired or revoked."""


class Forbidden(ApiError):
    """Status 403: the credential is not allowed to do this."""


class NotFound(ApiError):
    """Status 404: there is no such object in this workspace, or no such route."""


class Conflict(ApiError):
    """Status 409: the change conflicts with what is stored."""


class RateLimited(ApiError):
    """Status 429, raised when the client cannot retry within `max_wait_seconds`, or not safely.

    `limit_name` names the limit that refused, if the server gave one.
    """

    def __init__(self, response: httpx.Response) -> None:
        super().__init__(response)
        self.limit_name: str | None = _problem(response).get("limit_name")


class QuotaExceeded(RateLimited):
    """Status 429 for a day's or a month's quota. It is raised at once, and never waited out."""


class Unavailable(ApiError):
    """Status 502, 503 or 504. If the request was a change, it may have been made."""


_BY_STATUS = {
    400: InvalidRequest,
    401: Unauthorized,
    403: Forbidden,
    404: NotFound,
    409: Conflict,
    429: RateLimited,
    **dict.fromkeys((502, 503, 504), Unavailable),
}


def error_for(response: httpx.Response) -> ApiError:
    if response.status_code == 429 and _problem(response).get("code") == "quota_exceeded":
        return QuotaExceeded(response)
    return _BY_STATUS.get(response.status_code, ApiError)(response)


def _problem(response: httpx.Response) -> dict[str, Any]:
    try:
        document = response.json()
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}


def _seconds(retry_after: str) -> float | None:
    """Parse Retry-After, which is a number of seconds or a date (RFC 9110, 10.2.3)."""
    if retry_after.isdecimal():
        return float(retry_after)
    try:
        return max(0.0, parsedate_to_datetime(retry_after).timestamp() - time.time())
    except (ValueError, OverflowError):
        return None
