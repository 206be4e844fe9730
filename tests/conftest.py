import functools
import inspect
import logging
import threading
from unittest import SkipTest

import hypothesis
import pytest
import trio
from argon2 import PasswordHasher

from nimbus.domain.addresses import parse_networks
from nimbus.flows.service import passwords
from nimbus.flows.service.outbound import Outbound, OutboundError

pytest.register_assert_rewrite("tests.support")

from tests.support.browser import chromium, page, site, site_settings  # noqa: E402, F401
from tests.support.bulk import resume  # noqa: E402, F401
from tests.support.cluster import open_cluster  # noqa: E402
from tests.support.harness import open_harness, settings_for  # noqa: E402
from tests.support.postgres import Postgres  # noqa: E402
from tests.support.valkey import Valkey  # noqa: E402

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=300,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("seeded")


def _with_watchdog(test, seconds):
    """Cancels a test that hangs, so that its servers are stopped in order, whatever its clock."""

    @functools.wraps(test)
    async def watched(**fixtures):
        with trio.CancelScope() as scope:
            token = trio.lowlevel.current_trio_token()
            timer = threading.Timer(seconds, token.run_sync_soon, [scope.cancel])
            timer.start()
            try:
                await test(**fixtures)
            except trio.Cancelled as cancelled:
                if scope.cancel_called:
                    raise TimeoutError(f"still waiting after {seconds} s") from cancelled
                raise
            finally:
                timer.cancel()
        assert not scope.cancel_called, f"still waiting after {seconds} s"

    return watched


def pytest_collection_modifyitems(items, config):
    for item in items:
        if inspect.iscoroutinefunction(item.obj):
            marker = item.get_closest_marker("timeout")
            seconds = marker.args[0] if marker else config.getoption("timeout")
            item.obj = _with_watchdog(item.obj, float(seconds or config.getini("timeout")) * 0.7)


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call():
    """Trio wraps a skip in an exception group, which pytest would count as a failure."""
    try:
        return (yield)
    except ExceptionGroup as group:
        skip, others = group.split(SkipTest)
        if others:
            raise
        while isinstance(skip, ExceptionGroup):
            skip = skip.exceptions[0]
        pytest.skip(str(skip))


@pytest.fixture(autouse=True)
def _cheap_hashing(monkeypatch):
    monkeypatch.setattr(passwords, "HASHER", PasswordHasher(1, 8, 1))


@pytest.fixture(autouse=True)
def _loopback_only(monkeypatch, request):
    """Whatever address a test or a fuzzer gives the service, nothing leaves this machine."""
    real = Outbound._addresses

    async def addresses(self, url):
        is_injected = self._resolve != self._look_up
        if not (url.address.is_loopback if url.address else is_injected or url.host == "localhost"):
            raise OutboundError(f"The name {url.host} was not found in DNS.")
        return await real(self, url)

    if request.module.__name__ != "tests.outbound.test_outbound":
        monkeypatch.setattr(Outbound, "_addresses", addresses)


@pytest.fixture(autouse=True)
def _no_unexpected_errors(request, caplog):
    """A crash that the service survives is still a bug."""
    yield
    if not request.node.get_closest_marker("logs_errors"):
        errors = [each for each in caplog.get_records("call") if each.levelno >= logging.ERROR]
        assert not errors


@pytest.fixture(scope="session")
def _postgres_server():
    server = Postgres()
    server.start()
    yield server
    server.remove()


@pytest.fixture
def postgres(_postgres_server):
    yield _postgres_server
    _postgres_server.drop_databases()  # or gigabytes reach the disk, and are slow to delete


def _url_of(request, database):
    return request.getfixturevalue("postgres").new_database() if database == "postgres" else None


@pytest.fixture(params=["sqlite", "postgres"])
def database_url(request):
    return _url_of(request, request.param)


@pytest.fixture(scope="session")
def valkey(tmp_path_factory):
    server = Valkey(tmp_path_factory.mktemp("valkey"))
    server.start()
    yield server
    server.stop()


@pytest.fixture
def own_valkey(tmp_path):
    server = Valkey(tmp_path)
    server.start()
    yield server
    server.stop()


def pytest_addoption(parser):
    about = "run unmarked tests of the `nimbus` fixture on: sqlite-fast, postgres-public, cluster"
    parser.addoption("--deployment", action="append", help=about)


def pytest_generate_tests(metafunc):
    given = [marker.args[0] for marker in metafunc.definition.iter_markers("parametrize")]
    if "_deployment" in metafunc.fixturenames and "_deployment" not in given:
        marker = metafunc.definition.get_closest_marker("deployments")
        usual = metafunc.config.option.deployment or ("sqlite-fast", "postgres-public")
        metafunc.parametrize("_deployment", marker.args if marker else usual, indirect=True)


@pytest.fixture
def _deployment(request, tmp_path):
    database, _, port = request.param.partition("-")
    marker = request.node.get_closest_marker("settings")
    settings = {"trusted_proxy": parse_networks("127.0.0.1")} | (marker.kwargs if marker else {})
    if database == "cluster":
        settings["redis_url"] = request.getfixturevalue("valkey").url
        return open_cluster(
            settings_for(tmp_path / "data", _url_of(request, "postgres"), **settings)
        )
    return open_harness(
        settings_for(tmp_path / "data", _url_of(request, database), **settings), port
    )


@pytest.fixture
async def nimbus(_deployment):
    """Runs a test twice: on SQLite and the fast port, and on PostgreSQL and the public port.

    The marker `deployments` names others, such as "cluster": two nodes that take requests in turn.
    """
    async with _deployment as harness:
        yield harness


@pytest.fixture
async def admin(nimbus):
    return await nimbus.admin()


@pytest.fixture
async def enterprise_admin(nimbus):
    return await nimbus.admin("enterprise")
