"""The expected failures: HTTP problems and set-up errors. Any other exception is a bug."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

_CREDENTIAL = re.compile(r"(nmb[a-z]{3}_|eyJ|whsec_)[\w.+/=-]{16,}")
_LONGEST_QUOTE = 60
_LONGEST_TO_REDACT = 4096  # in a quote, which shows only the start anyway


class Problem(Exception):
    """A refusal with an HTTP status, a stable code and a hint that is safe to show the caller."""

    def __init__(
        self, status: int, code: str, detail: str, retry_after: int | None = None, **members: Any
    ) -> None:
        self.status = status
        self.code = code
        self.detail = detail
        self.retry_after_seconds = retry_after
        self.members = members

    def __str__(self) -> str:
        return self.detail


class StorageUnavailable(Problem):
    """The database failed. If it failed during a commit, the commit may still have happened."""

    def __init__(self) -> None:
        super().__init__(
            503,
            "storage_unavailable",
            "The database is unavailable. Retry shortly; before repeating a change, "
            "check whether it was made.",
            1,
        )


class NotCommitted(StorageUnavailable):
    """A commit failed and certainly did not happen, so the state in memory is still correct."""


class SetupError(Exception):
    """Something the operator must put right. The message says what, and holds no secret."""


def first_cause(error: BaseException) -> BaseException:
    """Return the first exception inside the exception groups that Trio's nurseries raise."""
    return first_cause(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


def redact(text: str) -> str:
    if "nmb" not in text and "eyJ" not in text and "whsec_" not in text:  # five times as fast
        return text
    return _CREDENTIAL.sub(r"\1[redacted]", text)


def quote(value: object) -> str:
    """Show the caller's own input in a message: short, printable and without credentials."""
    text = redact(str(value)[:_LONGEST_TO_REDACT])
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def suggest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    nearest = difflib.get_close_matches(word[:_LONGEST_QUOTE], list(known), 1, cutoff)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def invalid(field: str, reason: str) -> Problem:
    return Problem(400, "invalid_request", f"{field}: {reason}", field=field)


def not_found(what: str) -> Problem:
    return Problem(404, "not_found", f"No such {what}. Check the id and the workspace.")


def conflict(detail: str) -> Problem:
    return Problem(409, "conflict", detail)


def credentials_missing() -> Problem:
    return Problem(
        401, "credentials_missing", "Send a token or API key as 'Authorization: Bearer ...'."
    )


def token_invalid() -> Problem:
    return Problem(
        401,
        "token_invalid",
        "This server did not issue that credential for this use. Check that it was copied whole.",
    )


def token_expired(what: str, advice: str) -> Problem:
    return Problem(401, "token_expired", f"The {what} has expired. {advice}")


def refresh_token_expired() -> Problem:
    return token_expired("refresh token", "Log in again.")


def key_expired() -> Problem:
    return token_expired("API key", "Use its successor, or create a new one.")


def session_ended() -> Problem:
    return Problem(401, "token_revoked", "The session has ended. Log in again.")


def key_revoked() -> Problem:
    return Problem(401, "token_revoked", "The API key was revoked. Create a new one.")


def key_disabled() -> Problem:
    return Problem(401, "token_disabled", "The API key is turned off. Turn it on, or use another.")


def invalid_credentials() -> Problem:
    return Problem(
        401, "invalid_credentials", "Wrong e-mail address or password. Check both and try again."
    )


def link_invalid(advice: str) -> Problem:
    detail = f"This link was used, has expired or was not copied whole. {advice}"
    return Problem(401, "token_invalid", detail, field="token")


def insufficient_scope(scope: str, detail: str | None = None) -> Problem:
    detail = detail or f"This takes the scope {scope}. Use a credential that has it."
    return Problem(403, "insufficient_scope", detail, scope=scope)


def workspace_forbidden(detail: str | None = None) -> Problem:
    detail = detail or "No access to that workspace. Check its id, or ask one of its admins."
    return Problem(403, "workspace_forbidden", detail)


def ip_forbidden(address: object | None) -> Problem:
    detail = (
        f"This key cannot be used from {address or 'an unknown address'}. "
        "Add the address to its allowed_cidrs, or check the trusted proxies."
    )
    return Problem(403, "ip_forbidden", detail)


def tier_required(field: str) -> Problem:
    detail = f"{field} takes the enterprise tier. Ask the operator to upgrade the workspace."
    return Problem(403, "tier_required", detail, field=field)


def rate_limited(retry_after_seconds: int, what: str = "requests") -> Problem:
    detail = f"Too many {what}. Retry in {retry_after_seconds} s."
    return Problem(429, "rate_limited", detail, retry_after_seconds)


def over_limit(limit_name: str, retry_after_seconds: int) -> Problem:
    problem = rate_limited(retry_after_seconds)
    problem.members["limit_name"] = limit_name
    return problem


def quota_exceeded(
    limit_name: str, retry_after_seconds: int, cost: int, left: int, reset_at: str
) -> Problem:
    state = f"has {left} left, and this request costs {cost}" if left else "is used up"
    detail = f"The quota {limit_name!r} {state}. Wait until {reset_at}, or ask for a larger plan."
    return Problem(429, "quota_exceeded", detail, retry_after_seconds, limit_name=limit_name)


def cost_too_high(cost: int, limit_name: str, most: int) -> Problem:
    reason = f"the limit {limit_name!r} never admits more than {most} at once, and this is {cost}."
    return invalid("cost", reason)


def plan_limit(field: str, reason: str) -> Problem:
    return Problem(403, "plan_limit", f"{field}: {reason}", field=field)


def workspace_suspended() -> Problem:
    detail = "This workspace is suspended. Ask the operator of this API to resume it."
    return Problem(403, "workspace_suspended", detail)


def plan_unknown() -> Problem:
    detail = "This server's rules file lacks the workspace's plan. Tell the operator of this API."
    return Problem(503, "unavailable", detail, 1)


def overloaded() -> Problem:
    return Problem(503, "overloaded", "Too many requests are waiting. Retry shortly.", 1)


def unavailable(retry_after_seconds: int = 1) -> Problem:
    detail = "The request could not be completed just now. Retry shortly."
    return Problem(503, "unavailable", detail, retry_after_seconds)
