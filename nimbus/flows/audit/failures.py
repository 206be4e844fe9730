"""Auditing failures outside verdicts. They are counted in memory, so a flood writes little."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress

from nimbus.domain.access.callers import Author
from nimbus.domain.addresses import parse_address
from nimbus.domain.audit.chain import NO_WORKSPACE
from nimbus.domain.audit.usage_counts import LOGIN_FAILED, REFUSING_STATUSES, Attempt, RowTemplate
from nimbus.domain.credentials.opaque_tokens import RefreshToken
from nimbus.domain.errors import Problem
from nimbus.domain.ids import is_id
from nimbus.domain.lru_cache import LruCache
from nimbus.flows.service.service import Service
from nimbus.storage.audit.failure_subjects import find_login_target


def _attempt(by: Author) -> Attempt:
    address = parse_address(by.ip) if by.ip else None
    return Attempt(address, (), by.request_id.encode() if by.request_id else None)


def note_failure(
    service: Service,
    by: Author,
    action: str,
    reason: str,
    workspace_id: str | None,
    *,
    user_id: str | None = None,
    target_id: str | None = None,
) -> None:
    """Count a failure in memory. Pass a fixed code as `reason`, and only ids known to exist."""
    caller = by.caller
    actor_id = caller.subject if caller else user_id or ""
    topic = RowTemplate(
        workspace_id or NO_WORKSPACE,
        action,
        caller.type if caller else "user" if user_id else "anonymous",
        actor_id,
        caller.credential_id if caller else None,
        target_id or actor_id,
    )
    service.usage_counts.count_failure(topic, _attempt(by), reason, service.clock())


@contextmanager
def noting_failed_login(
    service: Service, by: Author, workspace_id: str | None, user_id: str
) -> Iterator[None]:
    try:
        yield
    except Problem as problem:
        if problem.status in REFUSING_STATUSES:
            note_failure(service, by, LOGIN_FAILED, problem.code, workspace_id, user_id=user_id)
        raise


@contextmanager
def noting_failed_refresh(service: Service, by: Author, token: RefreshToken) -> Iterator[None]:
    try:
        yield
    except Problem as problem:
        attempt = _attempt(by)
        attempt.sender, attempt.home_id = token.session_id, token.home_id
        service.usage_counts.count(attempt, problem, service.clock())
        raise


class WrongPasswordLog:
    """Audits wrong passwords. An unknown e-mail address takes the same steps and is not logged."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._targets: LruCache[Hashable, tuple[str | None, str | None]] = LruCache(10_000)

    async def note(
        self, by: Author, lane: Hashable, email: str, workspace_id: str | None, problem: Problem
    ) -> None:
        if workspace_id is not None and not is_id(workspace_id):
            workspace_id = None  # it names none, and the cache must not keep text of any length
        cache_key = (email, workspace_id)
        if problem.code == "invalid_credentials":  # a throttled guess must cost no query
            with suppress(Problem):
                target = await find_login_target(self._service.database, lane, email, workspace_id)
                self._targets.put(cache_key, target)
        user_id, home_id = self._targets.get(cache_key) or (None, None)
        if problem.status in REFUSING_STATUSES:
            note_failure(self._service, by, LOGIN_FAILED, problem.code, home_id, user_id=user_id)
