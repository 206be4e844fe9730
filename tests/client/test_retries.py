"""What is repeated and what is not, against scripted answers on the mock clock."""

import httpx
import pytest
import trio

from nimbus import client as clients
from nimbus.client import AsyncClient
from tests.support.deployments import on_trio
from tests.support.harness import together

LIMITED = httpx.Response(429, headers={"Retry-After": "7"}, json={"code": "rate_limited"})
OUTAGE = httpx.Response(503, headers={"Retry-After": "2"}, json={"code": "storage_unavailable"})
DONE = httpx.Response(200, json={})


def tokens(name):
    return httpx.Response(200, json={"access_token": name, "refresh_token": name, "expires_in": 0})


def scripted(*script, **options):
    """A client, and the times and paths of what it sent."""
    answers, sent = iter(script), []

    def answer(request):
        sent.append((trio.current_time(), request.url.path))
        if isinstance(step := next(answers), Exception):
            raise step
        return step

    return AsyncClient(
        "http://test", transport=httpx.MockTransport(answer), **options or {"key": "k"}
    ), sent


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_it_waits_out_retry_after(autojump_clock, method):
    api, sent = scripted(*[LIMITED] * 5, DONE)
    assert await api.request(method, "contacts/") == {}
    assert 35 <= sent[-1][0] - sent[0][0] <= 35.5


@pytest.mark.parametrize("method", ["POST", "PATCH", "PUT", "DELETE"])
@pytest.mark.parametrize(
    ("first", "error"),
    [
        (httpx.ReadTimeout(""), clients.OutcomeUnknown),
        (httpx.RemoteProtocolError(""), clients.OutcomeUnknown),
        (OUTAGE, clients.Unavailable),
        (httpx.Response(502, text="<html>"), clients.Unavailable),
        (httpx.Response(429, text="from someone else"), clients.RateLimited),
    ],
)
async def test_only_a_safe_request_is_repeated_if_it_may_have_been_carried_out(
    autojump_clock, method, first, error
):
    api, sent = scripted(first, first, DONE)
    with pytest.raises(error):
        await api.request(method, "contacts/")
    assert len(sent) == 1
    assert await api.get("contacts/") == {}


async def test_what_was_never_sent_is_tried_again_a_few_times(autojump_clock):
    api, sent = scripted(*[httpx.ConnectError("")] * 5, DONE)
    with pytest.raises(clients.Unreachable):
        await api.post("contacts/")
    assert len(sent) == 4
    assert await api.post("contacts/") == {}


async def test_a_lost_refresh_is_repeated_within_its_grace_time(autojump_clock):
    api, sent = scripted(httpx.ReadError(""), tokens("new"), DONE, refresh_token="old")
    await api.post("contacts/")
    assert [path for _, path in sent] == ["/api/v1/auth/refresh/"] * 2 + ["/api/v1/contacts/"]
    assert api.refresh_token == "new"


async def test_a_real_connection_that_drops_after_a_post_is_not_tried_again():
    posts = []

    async def dropping(scope, receive, send):
        posts.append(await receive())
        await send({"type": "http.response.start", "status": 201, "headers": []})
        await send({"type": "http.response.body", "body": b"{", "more_body": True})

    async with on_trio(dropping) as url, AsyncClient(url, key="k", trust_env=False) as api:
        with pytest.raises(clients.OutcomeUnknown):
            await api.post("contacts/", {})
    assert len(posts) == 1


async def test_waiting_for_a_refresh_is_cancellable_and_each_caller_has_one_budget(autojump_clock):
    api, _ = scripted(*[LIMITED] * 20, refresh_token="old", max_wait_seconds=10)
    with trio.move_on_after(1):
        await api.get("contacts/")
    assert trio.current_time() == 1

    async def call():
        with pytest.raises(clients.RateLimited):
            await api.post("contacts/")

    await together(call(), call(), call())
    assert trio.current_time() < 11


def test_redirects_are_never_followed():
    with pytest.raises(ValueError, match="follow_redirects"):
        AsyncClient("http://test", follow_redirects=True)


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize(
    ("code", "seconds", "error"),
    [("quota_exceeded", 1, clients.QuotaExceeded), ("rate_limited", 3600, clients.RateLimited)],
)
async def test_a_spent_quota_and_a_long_wait_are_raised_at_once(
    autojump_clock, method, code, seconds, error
):
    problem = {"code": code, "limit_name": "exports"}
    api, sent = scripted(httpx.Response(429, headers={"Retry-After": str(seconds)}, json=problem))
    with pytest.raises(clients.RateLimited) as raised:
        await api.request(method, "contacts/")
    refusal = raised.value
    assert (type(refusal), refusal.limit_name, refusal.retry_after) == (error, "exports", seconds)
    assert (len(sent), trio.current_time()) == (1, 0)
