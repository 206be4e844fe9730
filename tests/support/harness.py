"""The whole service in the test's process, on real sockets, with a wall clock that stands still."""

import itertools
from contextlib import asynccontextmanager
from dataclasses import replace

import httpx
import trio

from nimbus.http.server import open_server
from nimbus.settings.definitions import Settings
from nimbus.storage.drivers.driver import Statement
from tests.support.wire import certificate_in

OPERATOR_TOKEN = "an-operator-token-for-tests-only-0123456789"
GATEWAY_TOKEN = "a-gateway-token-for-tests-only-0123456789"
PASSWORD = "correct horse battery"
START = 1_800_000_000.0
_user_numbers = itertools.count()


class StoppedClock:
    def __init__(self):
        self.now = START

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += seconds


def expect(response, status, code=None):
    """Check an answer's status and problem code, and return its body."""
    assert response.status_code == status, response.text
    if code is not None:
        assert response.headers["content-type"] == "application/problem+json"
        assert response.json()["code"] == code, response.text
    return response.json() if response.content else None


def expect_invalid(response, field):
    problem = expect(response, 400, "invalid_request")
    assert problem["field"] == field, problem
    assert field in problem["detail"]
    return problem["detail"]


async def together(*calls):
    """Run coroutines at the same time, and return their results in order."""
    results = [None] * len(calls)

    async def run(index):
        results[index] = await calls[index]

    async with trio.open_nursery() as nursery:
        for index in range(len(calls)):
            nursery.start_soon(run, index)
    return results


async def eventually(check):
    """For what real sockets and databases do in their own time."""
    with trio.fail_after(30):
        while not await check():
            await trio.sleep(0.02)


class Client:
    """Sends requests with one credential. A path without a first slash is under /api/v1/."""

    def __init__(self, harness, token=None, **facts):
        self._harness = harness
        self.token = token
        self.__dict__.update(facts)

    async def request(self, method, path, body=None, *, workspace=None, ip=None, **options):
        headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        if workspace is not None:
            headers["X-Workspace-Id"] = workspace
        if ip is not None:
            headers["X-Forwarded-For"] = ip
        headers |= options.pop("headers", {})
        url = self._harness.url + (path if path.startswith("/") else f"/api/v1/{path}")
        return await self._harness.http.request(method, url, json=body, headers=headers, **options)

    def __getattr__(self, method):
        if method not in ("get", "head", "post", "put", "patch", "delete", "options"):
            raise AttributeError(method)
        return lambda *arguments, **options: self.request(method.upper(), *arguments, **options)

    async def verify(self, **options):
        return await self.get("auth/verify/", **options)

    async def new_key(self, workspace=None, **terms):
        response = await self.post("api-keys/", {"name": "a key", **terms}, workspace=workspace)
        key = expect(response, 201)
        return Client(self._harness, key["key"], id=key["id"], path=f"api-keys/{key['id']}/")


class Tenants:
    """Makes workspaces, users and sessions on the server at `self.url`."""

    def __init__(self, http):
        self.http = http
        self.anonymous = Client(self)
        self.operator = Client(self, OPERATOR_TOKEN)

    def client(self, token):
        return Client(self, token)

    async def workspace(self, tier="standard", **settings):
        body = {"name": "Acme", "tier": tier}
        created = expect(await self.operator.post("operator/workspaces/", body), 201)
        if settings:
            expect(
                await self.operator.patch(f"operator/workspaces/{created['id']}/", settings), 200
            )
        return created["id"]

    async def join(self, workspace, user_id, role):
        path = f"operator/workspaces/{workspace}/members/{user_id}/"
        return expect(await self.operator.put(path, {"role": role}), 200)

    async def user(self, email=None, password=PASSWORD):
        body = {"email": email or f"user{next(_user_numbers)}@example.com", "password": password}
        return expect(await self.operator.post("operator/users/", body), 201)

    async def try_login(self, email, password=PASSWORD, ip=None, **fields):
        body = {"email": email, "password": password, **fields}
        return await self.anonymous.post("auth/login/", body, ip=ip)

    async def log_in(self, email, user_id=None, **fields):
        tokens = expect(await self.try_login(email, **fields), 200)
        return Client(
            self,
            tokens["access_token"],
            id=user_id,
            email=email,
            home=tokens["workspace_id"],
            refresh_token=tokens["refresh_token"],
        )

    async def refresh(self, refresh_token):
        return await self.anonymous.post("auth/refresh/", {"refresh_token": refresh_token})

    async def member(self, workspace, role="member"):
        user = await self.user()
        await self.join(workspace, user["id"], role)
        return await self.log_in(user["email"], user["id"])

    async def admin(self, tier="standard", **settings):
        """The logged-in admin of a new workspace."""
        return await self.member(await self.workspace(tier, **settings), "admin")


class Harness(Tenants):
    def __init__(self, nursery, http, settings, port):
        super().__init__(http)
        self._nursery = nursery
        self.port = port
        self.settings = settings
        self.clock = StoppedClock()

    async def _serve(self, task_status):
        self._stop, self._stopped = trio.Event(), trio.Event()
        async with open_server(self.settings, self.clock) as server:
            self.server, self.service = server, server.service
            self.url = server.fast_url if self.port == "fast" else server.url
            task_status.started()
            await self._stop.wait()
        self._stopped.set()

    async def start(self):
        await self._nursery.start(self._serve)

    async def stop(self):
        self._stop.set()
        await self._stopped.wait()

    async def restart(self, **settings):
        await self.stop()
        self.settings = replace(self.settings, **settings)
        await self.start()

    async def rows(self, sql, *arguments):
        found = await self.service.database.read("test", Statement(sql, arguments))
        return [tuple(row) for row in found]

    async def execute(self, sql):
        await self.service.database.commit([Statement(sql)])


def new_http_client():
    limits = httpx.Limits(max_connections=None, max_keepalive_connections=8)
    return httpx.AsyncClient(verify=False, trust_env=False, timeout=30, limits=limits)


def settings_for(folder, database_url=None, **settings):
    defaults = {
        "port": 0,
        "fast_port": 0,
        "operator_token": OPERATOR_TOKEN,
        "gateway_token": GATEWAY_TOKEN,
    }
    return Settings(data_dir=folder, database_url=database_url, **defaults | settings)


@asynccontextmanager
async def open_harness(settings, port="fast", now=START):
    """The `port` is "fast", "public", or "tls" for the public port with a certificate."""
    if port == "tls":
        settings = replace(settings, **certificate_in(settings.data_dir))
    async with trio.open_nursery() as nursery, new_http_client() as http:
        harness = Harness(nursery, http, settings, port)
        harness.clock.now = now
        await harness.start()
        yield harness
        await harness.stop()
