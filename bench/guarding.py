"""What each way of guarding another API costs."""

import json
import statistics
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

import httpx

from bench import servers
from bench.findings import Finding, at_least
from bench.load import Rounds, Target, alternate, ratio
from bench.seeding import seed

BATCH = 100
PATH = "api/v1/campaigns/"


def _batch(server: servers.Nimbus, folder: Path, keys: list[str]) -> Target:
    token = (folder / "gateway-token").read_text().strip()
    items = [{"token": key, "scope": "contacts:read", "ip": "127.0.0.1"} for key in keys]
    url, body = f"{server.url}/api/v1/auth/verify/batch/", json.dumps({"requests": items})
    answer = httpx.post(
        url, content=body, headers={"Authorization": f"Bearer {token}"}, trust_env=False
    )
    if [result["status"] for result in answer.json()["results"]] != [200] * BATCH:
        raise SystemExit("The batch was not admitted.")
    return Target(url, [f"Bearer {token}"], body)


def _cost(measure: str, rates: Rounds, guarded: str, bare: str) -> Finding:
    added = statistics.median(
        1e6 / a - 1e6 / b for a, b in zip(rates[guarded], rates[bare], strict=True)
    )
    verdict = 1e6 / statistics.median(rates["single"])
    value = (
        f"{added:.0f} µs more, or {added / verdict:.1f} single calls; "
        f"{ratio(rates, guarded, bare):.2f}x the unguarded rate"
    )
    return Finding(measure, value)


def guarding(folder: Path, options: Namespace) -> list[Finding]:
    (own,) = seed(folder / "nimbus", keys=BATCH)
    with ExitStack() as stack:
        nimbus = stack.enter_context(
            servers.nimbus(folder / "nimbus", "--trusted-proxy", "127.0.0.1")
        )
        bare = stack.enter_context(servers.ceiling())
        nginx, plain_nginx = stack.enter_context(servers.nginx(folder, nimbus.url, bare.url))
        targets = {
            "single": nimbus.verify(own.keys),
            "batch": _batch(nimbus, folder / "nimbus", own.keys),
            "bare": bare,
            "nginx": Target(nginx + PATH, [f"Bearer {own.keys[0]}"]),
            "plain nginx": Target(plain_nginx + PATH),
            "fastapi": stack.enter_context(servers.fastapi_empty()),
        }
        for name, start in (
            ("trio", servers.embedded_on_trio),
            ("asyncio", servers.embedded_in_fastapi),
        ):
            (seeded,) = seed(folder / name)
            targets[name] = Target(
                stack.enter_context(start(folder / name)), [f"Bearer {seeded.keys[0]}"]
            )
        rates = alternate(targets, options.rounds, options.seconds)
    return [
        at_least(
            f"Verdicts a second in batches of {BATCH}, against single calls",
            BATCH * ratio(rates, "batch", "single"),
            5,
        ),
        _cost("A request with Nimbus embedded on Trio", rates, "trio", "bare"),
        _cost("A request with Nimbus embedded in FastAPI on uvicorn", rates, "asyncio", "fastapi"),
        _cost("A request through nginx and Nimbus", rates, "nginx", "plain nginx"),
    ]
