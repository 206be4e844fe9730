"""`RemoteMiddleware`, which guards an application by asking a Nimbus server over HTTP."""

import os
import re
from collections.abc import Sequence
from contextlib import aclosing

import anyio
import httpx
import msgspec
from msgspec.structs import replace

from nimbus.domain.errors import SetupError
from nimbus.domain.text import parse_origin
from nimbus.embedding.guard import Guard
from nimbus.embedding.lifespan import run_lifespan
from nimbus.embedding.question_batcher import QuestionBatcher
from nimbus.flows.verdicts.gateway import Answer, Question
from nimbus.http.routes.batch import Batch, BatchResults
from nimbus.http.wire.asgi import Application, Receive, Scope, Send
from nimbus.settings.rules_file import Routes, load_rules
from nimbus.settings.sources import gather_settings

_MSGPACK = "application/msgpack"
# Longer than any valid value, so truncating changes no verdict, but keeps a batch's body in bounds.
_LONGEST_TOKEN, _LONGEST_FIELD = 4097, 400
_UNKNOWN_FIELD = re.compile(r"unknown field `(method|category|cost)`")


def _lacks_plans(answer: Answer) -> bool:
    """Whether an older server could not read the question, and so charged nothing for it."""
    return answer.status == 400 and bool(_UNKNOWN_FIELD.search(answer.detail or ""))


class RemoteMiddleware:
    """Guards an ASGI application with the verdicts of the Nimbus at `url`.

    Concurrent requests share batches. Nothing is cached, and if Nimbus does not answer within
    `timeout_seconds`, a request gets 503. `gateway_token`, `routes` and `trusted_proxy` default to
    their NIMBUS_* variables.
    """

    def __init__(
        self,
        app: Application,
        url: str,
        *,
        gateway_token: str | None = None,
        routes: Routes = None,
        trusted_proxy: Sequence[str] | str | None = None,
        timeout_seconds: float = 5,
    ) -> None:
        given = {"gateway_token": gateway_token, "trusted_proxy": trusted_proxy}
        settings = gather_settings(given, os.environ, None)
        if settings.gateway_token is None:
            raise SetupError("gateway_token: give it, or set NIMBUS_GATEWAY_TOKEN.")
        try:
            self._url = f"{parse_origin(url)}/api/v1/auth/verify/batch/"
        except ValueError as error:
            raise SetupError(f"url: {error}") from None
        self._headers = {
            "Authorization": f"Bearer {settings.gateway_token}",
            "Content-Type": _MSGPACK,
            "Accept": _MSGPACK,
        }
        self._timeout_seconds = timeout_seconds
        self._http: httpx.AsyncClient | None = None
        self._app = app
        rules = load_rules(settings.routes if routes is None else routes)
        batcher = QuestionBatcher(self._ask_all, timeout_seconds)
        self._guard = Guard(app, batcher.ask, rules, settings.trusted_proxy)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await run_lifespan(aclosing(self), self._app, scope, receive, send)
        else:
            await self._guard(scope, receive, send)

    async def aclose(self) -> None:
        """Close the connections to Nimbus. A server that runs the ASGI lifespan does this."""
        http, self._http = self._http, None
        if http is not None:
            await http.aclose()

    async def _ask_all(self, questions: list[Question]) -> list[Answer]:
        for question in questions:
            question.token = question.token[:_LONGEST_TOKEN]
            question.origin = question.origin and question.origin[:_LONGEST_FIELD]
            question.workspace_id = question.workspace_id and question.workspace_id[:_LONGEST_FIELD]
        with anyio.fail_after(self._timeout_seconds):
            answers = await self._post(questions)
            # A server that lacks these fields has no plans either, so they change nothing there.
            if unread := [n for n, answer in enumerate(answers) if _lacks_plans(answer)]:
                plain = [
                    replace(questions[n], method=None, category=None, cost=None) for n in unread
                ]
                for number, answer in zip(unread, await self._post(plain), strict=True):
                    answers[number] = answer
        return answers

    async def _post(self, questions: list[Question]) -> list[Answer]:
        if self._http is None:
            self._http = httpx.AsyncClient(headers=self._headers, timeout=None, trust_env=False)
        response = await self._http.post(
            self._url, content=msgspec.msgpack.encode(Batch(questions))
        )
        response.raise_for_status()
        return msgspec.msgpack.decode(response.content, type=BatchResults).results
