"""How Quart runs a route that the middleware has admitted."""

import logging

import httpx
import pytest
import quart
import trio
from werkzeug.routing import MapAdapter

from nimbus.domain.errors import SetupError
from nimbus.http import app as application
from nimbus.http.app import build_quart, guard
from nimbus.http.guard.access import PUBLIC
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.routing import Reply, RouteGroup, Router
from nimbus.http.middleware import WorkspaceSecurityMiddleware
from tests.support.harness import expect, expect_invalid

routes = RouteGroup()


@routes.add("GET", "/context/<name>/", PUBLIC)
async def show_context(exchange: Exchange, name: str) -> list[object]:
    await trio.lowlevel.checkpoint()
    request = quart.request
    return [quart.current_app.name, request.blueprint, request.method, request.view_args]


@routes.add("GET", "/header/<value>/", PUBLIC)
async def echo_header(exchange: Exchange, value: str) -> Reply:
    return Reply(200, [(b"x-echo", value.encode()), (b"content-length", b"2")], b"ok")


@routes.add("GET", "/stuck/", PUBLIC)
async def never_answer(exchange: Exchange) -> None:
    await trio.sleep_forever()


@pytest.fixture
async def client(nimbus, monkeypatch):
    monkeypatch.setattr(application, "ALL_ROUTES", {"trial": routes.under("")})
    guarded = WorkspaceSecurityMiddleware(build_quart(), nimbus.service, Router(routes.under("")))
    return httpx.AsyncClient(transport=httpx.ASGITransport(guarded), base_url="http://nimbus")


async def test_a_view_runs_in_quarts_context_and_is_not_routed_again(client, monkeypatch):
    monkeypatch.delattr(MapAdapter, "match")
    assert expect(await client.get("/context/a/"), 200) == ["nimbus", "trial", "GET", {"name": "a"}]
    assert not quart.has_request_context()
    assert not quart.has_app_context()


async def test_a_route_that_takes_no_input_still_refuses_some(client):
    expect_invalid(await client.get("/context/a/?colour=red"), "colour")
    expect_invalid(await client.request("GET", "/context/a/", json={"size": 1}), "size")


async def test_a_reply_has_one_content_length(client):
    assert (await client.get("/header/a/")).headers.get_list("content-length") == ["2"]


@pytest.mark.logs_errors
@pytest.mark.parametrize("line_break", ["%0A", "%0D"])
async def test_a_header_with_a_line_break_is_never_sent(client, caplog, line_break):
    answer = await client.get(f"/header/a{line_break}b/")
    expect(answer, 500, "internal_error")
    assert "x-echo" not in answer.headers
    assert [each.message for each in caplog.records if each.levelno == logging.ERROR] == [
        "a route failed"
    ]


async def test_a_view_that_runs_out_of_time_gives_a_503(client, monkeypatch):
    monkeypatch.setattr(application, "HANDLER_SECONDS", 0)
    expect(await client.get("/stuck/"), 503, "unavailable")


@pytest.mark.parametrize(
    "hook", ["before_request", "after_request", "teardown_request", "teardown_appcontext"]
)
async def test_a_hook_that_would_never_run_stops_the_start(nimbus, hook):
    app = build_quart()
    getattr(app, hook)(print)
    with pytest.raises(SetupError, match="hooks are never run"):
        guard(app, nimbus.service)
