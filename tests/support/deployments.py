"""The example API, guarded in each of the ways that Nimbus offers."""

import json
import os
import socket
import subprocess
import tempfile
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import hypercorn.trio
import trio
import uvicorn
import yaml
from quart import Quart

from examples.outreach import create_app
from nimbus import NimbusMiddleware, RemoteMiddleware, open_nimbus
from nimbus.domain.addresses import parse_networks
from nimbus.http.listeners.connection import HttpConnection
from nimbus.http.listeners.port import Port
from nimbus.http.listeners.sockets import listen
from tests.support.envoy import EnvoyStandIn
from tests.support.harness import (
    GATEWAY_TOKEN,
    OPERATOR_TOKEN,
    Tenants,
    eventually,
    new_http_client,
    open_harness,
    settings_for,
)
from tests.support.ingress_nginx import nginx_config
from tests.support.postgres import free_port
from tests.support.programs import require_command
from tests.support.wire import Wire, request_bytes

EXAMPLES = Path(__file__).parents[2] / "examples"
FRONTEND = "https://app.example"
TRAEFIK = ["traefik", "traefik-same-method"]
PROXIES = ["nginx", "caddy", *TRAEFIK, "ingress-nginx", "envoy-stand-in"]
MODES = [*PROXIES, "trio", "asyncio", "remote-trio", "remote-asyncio"]


@asynccontextmanager
async def on_trio(application, **options):
    listener = listen("", "127.0.0.1", 0)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(
            Port(listener, partial(HttpConnection, application, **options), 1000).serve,
            trio.Event(),
        )
        yield f"{'https' if options.get('tls') else 'http'}://127.0.0.1:{listener.getsockname()[1]}"
        nursery.cancel_scope.cancel()


@asynccontextmanager
async def on_hypercorn(application):
    """Unlike the others, it accepts upgrades to h2c and to WebSocket."""
    config = hypercorn.Config.from_mapping(bind=["127.0.0.1:0"], errorlog=None)
    async with trio.open_nursery() as nursery:
        [url] = await nursery.start(hypercorn.trio.serve, application, config)
        yield url
        nursery.cancel_scope.cancel()


@asynccontextmanager
async def on_uvicorn(application):
    config = uvicorn.Config(
        application, log_config=None, proxy_headers=False, loop="asyncio", lifespan="on"
    )
    server = uvicorn.Server(config)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(trio.to_thread.run_sync, server.run, [listener])

            async def has_started():
                return server.started

            try:
                await eventually(has_started)
                yield f"http://127.0.0.1:{listener.getsockname()[1]}"
            finally:
                server.should_exit = True


async def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _program_and_config(mode, changes):
    """`changes` replace options of Traefik, annotations of an Ingress, or else pieces of text."""
    if mode == "ingress-nginx":
        return "nginx", nginx_config((EXAMPLES / "ingress-nginx.yaml").read_text(), changes)
    if mode in TRAEFIK:
        config = yaml.safe_load((EXAMPLES / "traefik-routes.yaml").read_text())
        options = config["http"]["middlewares"]["verify"]["forwardAuth"]
        options |= {"preserveRequestMethod": mode == "traefik-same-method", **changes}
        return "traefik", yaml.safe_dump(config)
    config = (EXAMPLES / ("nginx.conf" if mode == "nginx" else "Caddyfile")).read_text()
    for old, new in changes.items():
        assert old in config
        config = config.replace(old, new)
    return mode, config


async def _has_routes(port):
    """Traefik listens before it has read its file, and answers 404 until then."""
    if not await accepts(port):
        return False
    async with await Wire.to(f"http://127.0.0.1:{port}") as wire:
        return (await wire.ask(request_bytes("GET", "/.well-known/jwks.json"))).status == 200


@asynccontextmanager
async def proxy(mode, nimbus_url, api_url, changes):
    """The example configuration as it is, but for its ports and the `changes`."""
    if mode == "envoy-stand-in":
        config = (EXAMPLES / "envoy.yaml").read_text()
        async with on_trio(EnvoyStandIn(config, {"nimbus": nimbus_url, "api": api_url})) as url:
            yield url
        return
    name, config = _program_and_config(mode, changes)
    program, port = require_command(name), free_port()
    config = config.replace(":8080", f":{port}")
    config = config.replace("127.0.0.1:8001", nimbus_url[7:]).replace("127.0.0.1:9000", api_url[7:])
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)  # started by root, nginx works as nobody
        file, *arguments = {
            "nginx": ["nginx.conf", "-p", folder, "-e", "stderr", "-c"],
            "caddy": ["Caddyfile", "run", "--config"],
            "traefik": [
                "routes.yaml",
                f"--entrypoints.web.address=127.0.0.1:{port}",
                # Trusting the client is how a load balancer in front would be set up.
                f"--entrypoints.web.forwardedheaders.insecure={'trustForwardHeader' in changes}",
                "--global.checknewversion=false",
                "--providers.file.filename",
            ],
        }[name]
        (path := Path(folder, file)).write_text(config)
        homes = dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"), folder)
        process = await trio.lowlevel.open_process(
            [program, *arguments, path],
            env={"PATH": os.environ["PATH"], **homes},
            stdout=subprocess.DEVNULL,
        )
        try:
            await eventually(partial(_has_routes, port))
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()
            with trio.CancelScope(shield=True):
                await process.wait()


class Deployment:
    def __init__(self):
        self.reached = []  # the scope of each request that got through to the API

    def recording(self, application):
        async def recorded(scope, receive, send):
            if scope["type"] == "http":
                self.reached.append(scope)
            await application(scope, receive, send)

        return recorded

    async def ask(self, client, method, path, *lines, body=None):
        content = b"" if body is None else json.dumps(body).encode()
        async with await Wire.to(self.url) as wire:
            return await wire.ask(
                request_bytes(method, path, client.token, *lines, body=content), method
            )


@asynccontextmanager
async def _embedded(deployment, mode, api, **options):
    if mode == "trio":
        async with open_nimbus(**options) as nimbus, on_trio(nimbus.guard(api)) as deployment.url:
            yield
    else:
        async with on_uvicorn(NimbusMiddleware(api, **options)) as deployment.url:
            yield


@asynccontextmanager
async def deploy(
    mode,
    folder,
    application=None,
    database_url=None,
    *,
    proxy_changes=None,
    routes=None,
    api_server=on_trio,
):
    """`.nimbus` manages tenants, and `.url` is the guarded API."""
    deployment = Deployment()
    on_asyncio = mode.endswith("asyncio")
    api = application or deployment.recording(create_app(Quart) if on_asyncio else create_app())
    if mode in ("trio", "asyncio"):
        options = {
            "operator_token": OPERATOR_TOKEN,
            "frontend_origin": [FRONTEND],
            "database_url": database_url,
            "routes": routes,
        }
        async with (
            _embedded(deployment, mode, api, data_dir=folder, **options),
            new_http_client() as http,
        ):
            deployment.nimbus = Tenants(http)
            deployment.nimbus.url = deployment.url
            yield deployment
        return
    settings = settings_for(
        folder,
        trusted_proxy=parse_networks("127.0.0.1"),
        frontend_origin=(FRONTEND,),
        routes=routes,
    )
    async with open_harness(settings) as deployment.nimbus:
        if mode in PROXIES:
            async with (
                api_server(api) as api_url,
                proxy(mode, deployment.nimbus.url, api_url, proxy_changes or {}) as deployment.url,
            ):
                yield deployment
        else:
            remote = RemoteMiddleware(
                api, deployment.nimbus.url, gateway_token=GATEWAY_TOKEN, routes=routes
            )
            async with (on_uvicorn if on_asyncio else on_trio)(remote) as deployment.url:
                yield deployment
            await remote.aclose()
