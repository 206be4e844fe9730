"""`open_nimbus` and `NimbusMiddleware`, which run Nimbus inside an application's process."""

import os
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Any

import sniffio

from nimbus.domain.errors import Problem, SetupError, first_cause
from nimbus.embedding.guard import Ask, Guard, refuse
from nimbus.embedding.identity import Identity
from nimbus.embedding.lifespan import run_lifespan
from nimbus.embedding.mounting import Mounts
from nimbus.embedding.publishing import publish, read_event
from nimbus.embedding.question_batcher import QuestionBatcher
from nimbus.embedding.trio_thread import open_on_trio_thread
from nimbus.flows.mail.transports import folder_notice
from nimbus.flows.service.service import Service
from nimbus.flows.startup.background import open_background_tasks
from nimbus.flows.startup.first_start import set_up_once
from nimbus.flows.startup.open_service import open_service
from nimbus.flows.verdicts.gateway import answer_all, answer_one
from nimbus.http.app import create_app
from nimbus.http.wire.asgi import Application, Receive, Scope, Send
from nimbus.settings.rules_file import PlanTables, Routes, load_rules
from nimbus.settings.sources import gather_settings

_NOT_RUNNING = "Nimbus is not running. It needs the server's ASGI lifespan turned on."
_PUBLISH_ERRORS = {400: ValueError, 403: PermissionError, 404: LookupError}

OnTrio = Callable[[Callable[[], Awaitable[str]]], Awaitable[str]]


class Nimbus:
    """A running Nimbus. Get one from `open_nimbus`."""

    def __init__(
        self, service: Service, ask: Ask, own_routes: Application, on_trio: OnTrio, mounts: Mounts
    ) -> None:
        self._service = service
        self._ask = ask
        self._own_routes = own_routes
        self._on_trio = on_trio
        self._mounts = mounts

    async def publish(self, source: Identity | str, type: str, data: Mapping[str, Any]) -> str:
        """Queue one of your own events for a workspace's webhooks, and return its id.

        `source` is a request's identity, which needs the write scope of the event's subject, or a
        workspace's id for work outside a request. Raises ValueError for an invalid or built-in type
        or invalid data, PermissionError for a missing scope, LookupError for an unknown workspace,
        and ConnectionError while storage is down or overloaded. After a ConnectionError or a
        cancellation, the event may still have been queued.
        """
        try:
            event = read_event(type, data)
            return await self._on_trio(partial(publish, self._service, source, event))
        except Problem as problem:
            raise _PUBLISH_ERRORS.get(problem.status, ConnectionError)(problem.detail) from None

    def guard(self, app: Application) -> Application:
        """Wrap an ASGI application, once all its routes are defined.

        The result answers Nimbus's own routes, and passes on only requests that a `requires`
        decorator or a route rule admits. Raises SetupError if a plan could never admit the cost of
        a decorated view.
        """
        service = self._service
        guard = Guard(app, self._ask, service.rules, service.settings.trusted_proxy)
        service.scopes.add(guard.views.scopes)

        async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
            path = scope["path"].removeprefix(guard.root_of(scope)) if "path" in scope else ""
            if scope["type"] == "http" and path in self._mounts:
                await self._own_routes({**scope, "path": path, "root_path": ""}, receive, send)
            else:
                await guard(scope, receive, send)

        return guarded


@asynccontextmanager
async def open_nimbus(
    *,
    config: str | os.PathLike[str] | None = None,
    routes: Routes = None,
    plans: PlanTables = None,
    default_plan: str | None = None,
    keep_paths: Sequence[str] | str = (),
    **settings: Any,
) -> AsyncIterator[Nimbus]:
    """Run Nimbus for as long as the block lasts, on Trio or on asyncio.

    Takes the settings of `nimbus serve` as keywords, which override NIMBUS_* variables and the
    `config` file. `routes` is a file of route rules, or a list of rules as dicts. `plans` and
    `default_plan` are what such a file has under those names. Requests at or below `keep_paths` go
    to your application even where Nimbus has a route. Raises SetupError if Nimbus cannot start.
    Leaving the block, even by cancellation, saves rate limits and usage counts.
    """
    gathered = gather_settings(settings, os.environ, config)
    rules = load_rules(gathered.routes if routes is None else routes, plans, default_plan)
    mounts = Mounts(keep_paths)

    @asynccontextmanager
    async def opened() -> AsyncIterator[Service]:
        async with open_service(gathered, rules=rules) as service, open_background_tasks(service):
            if admin := await set_up_once(service):
                print(admin.announcement(), *folder_notice(gathered), sep="\n", flush=True)
            yield service

    async with AsyncExitStack() as stack:
        try:
            if sniffio.current_async_library() == "trio":
                service = await stack.enter_async_context(opened())
                ask = partial(answer_one, service)
                nimbus = Nimbus(service, ask, create_app(service), lambda work: work(), mounts)
            else:
                thread = await stack.enter_async_context(open_on_trio_thread(opened))
                service = thread.value
                ask_all = partial(answer_all, service)
                batcher = QuestionBatcher(lambda batch: thread.run(partial(ask_all, batch)))
                own_routes = thread.host(create_app(service))
                nimbus = Nimbus(service, batcher.ask, own_routes, thread.run, mounts)
        except BaseExceptionGroup as failures:
            if isinstance(cause := first_cause(failures), SetupError):
                raise cause from None
            raise
        yield nimbus


class NimbusMiddleware:
    """`open_nimbus` and `guard` in one, for servers that are handed an application.

    Nimbus runs during the ASGI lifespan, so the server must have that turned on.
    """

    def __init__(self, app: Application, **options: Any) -> None:
        self._app = app
        self._options = options
        self._guarded: Application | None = None
        self._nimbus: Nimbus | None = None

    async def publish(self, source: Identity | str, type: str, data: Mapping[str, Any]) -> str:
        """Queue an event, as `Nimbus.publish` does. Raises ConnectionError outside the lifespan."""
        if self._nimbus is None:
            raise ConnectionError(_NOT_RUNNING)
        return await self._nimbus.publish(source, type, data)

    @asynccontextmanager
    async def _running(self) -> AsyncIterator[None]:
        async with open_nimbus(**self._options) as nimbus:
            self._nimbus, self._guarded = nimbus, nimbus.guard(self._app)
            try:
                yield
            finally:
                self._nimbus = self._guarded = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await run_lifespan(self._running(), self._app, scope, receive, send)
        elif self._guarded is not None:
            await self._guarded(scope, receive, send)
        else:
            await refuse(scope, send, Problem(503, "unavailable", _NOT_RUNNING, 1), [])
