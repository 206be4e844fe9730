"""The commands' client for the operator API: over HTTP if a server runs, else in this process."""

import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, cast

import httpx

from nimbus.domain.errors import SetupError
from nimbus.flows.startup.open_service import find_operator_token, open_service
from nimbus.http.wire.asgi import Application, Event, Receive, Scope, Send
from nimbus.settings.definitions import Settings
from nimbus.storage.data_folder import DataFolder

_TIMEOUT_SECONDS = 60


class OperatorClient:
    def __init__(self, http: httpx.AsyncClient, token: str, *, lacks_rules: bool = False) -> None:
        self.lacks_rules = lacks_rules
        """True if no server runs and no rules file was given, so any plans are unknown."""
        self._http = http
        self._token = token

    async def call(
        self, method: str, path: str, body: object = None, query: dict[str, Any] | None = None
    ) -> Any:
        """Call an operator route, and return its JSON, CSV or None. A refusal is a SetupError."""
        return await self.call_as(self._token, method, f"operator/{path}", body, query)

    async def call_as(
        self,
        token: str | None,
        method: str,
        path: str,
        body: object = None,
        query: dict[str, Any] | None = None,
    ) -> Any:
        """Like `call`, but for any path under /api/v1/, with the given token or with none."""
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        try:
            response = await self._http.request(
                method, f"/api/v1/{path}", json=body, params=query, headers=headers
            )
        except httpx.RemoteProtocolError as error:
            raise SetupError(f"{self._http.base_url} gave no whole answer: {error}") from None
        except httpx.HTTPError as error:
            raise SetupError(f"Cannot reach {self._http.base_url}: {error!r}.") from None
        if response.status_code == 401 and token == self._token:
            raise SetupError("The server refused the operator token. Check NIMBUS_OPERATOR_TOKEN.")
        if response.status_code == 204:
            return None
        if response.is_success and response.headers.get("content-type", "").startswith("text/csv"):
            return response.content
        if "json" not in response.headers.get("content-type", ""):
            raise SetupError(
                f"{self._http.base_url} answered {response.status_code}, not as Nimbus."
            )
        if not response.is_success:
            raise SetupError(response.json().get("detail", response.reason_phrase))
        return response.json()

    async def list_all(self, path: str, **query: str) -> list[dict[str, Any]]:
        results, cursor = [], ""
        while cursor is not None:
            page = await self.call("GET", path, None, {**query, "cursor": cursor, "page_size": 500})
            results += page["results"]
            cursor = page["next_cursor"]
        return results


def _trust_only(certfile: str) -> ssl.SSLContext:
    """Pin the server's certificate, because its host name cannot match a loopback address."""
    context = ssl.create_default_context(cafile=certfile)
    context.check_hostname = False
    context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def _whole_answers(app: Application) -> Application:
    """Make an unfinished stream an error, as it is over a socket."""

    async def call(scope: Scope, receive: Receive, send: Send) -> None:
        is_whole = False

        async def watch(event: Event) -> None:
            nonlocal is_whole
            is_whole = event["type"] == "http.response.body" and not event.get("more_body")
            await send(event)

        await app(scope, receive, watch)
        if not is_whole:
            raise SetupError("The export failed midway. Run the command again.")

    return call


@asynccontextmanager
async def _client(
    settings: Settings, lacks_rules: bool = False, **options: Any
) -> AsyncIterator[OperatorClient]:
    token = find_operator_token(settings)
    if token is None:
        raise SetupError("No operator token. Set NIMBUS_OPERATOR_TOKEN, or give --data-dir.")
    async with httpx.AsyncClient(timeout=_TIMEOUT_SECONDS, **options) as http:
        yield OperatorClient(http, token, lacks_rules=lacks_rules)


def find_server(folder: DataFolder) -> dict[str, str] | None:
    try:
        return folder.running_server()
    except OSError as error:
        raise SetupError(
            f"Cannot read {error.filename}: {error.strerror}. Run this as the server's user."
        ) from None


@asynccontextmanager
async def open_operator_client(
    settings: Settings, url: str | None
) -> AsyncIterator[OperatorClient]:
    server = find_server(DataFolder(settings.data_dir)) if url is None else {"url": url}
    if server:
        verify = _trust_only(server["certfile"]) if "certfile" in server else True
        async with _client(
            settings, base_url=server["url"], verify=verify, trust_env=False
        ) as client:
            yield client
    else:
        from nimbus.http.app import create_app  # late, as it doubles a command's run time

        async with open_service(settings, serves=False) as service:
            transport = httpx.ASGITransport(cast(Any, _whole_answers(create_app(service))))
            async with _client(
                settings, settings.routes is None, base_url="http://nimbus", transport=transport
            ) as client:
                yield client
