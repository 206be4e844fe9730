"""Reading and creating contacts on the default port."""

import json
from argparse import Namespace
from pathlib import Path

import httpx

from bench import servers
from bench.findings import Finding, at_least
from bench.load import UNIQUE, Target, alternate, rate_findings, ratio
from bench.seeding import KINDS, Seeded, seed
from bench.versions import RELEASED, check_out, seed_with
from nimbus.storage.data_folder import DataFolder

IN_A_THREAD = "FastAPI, unguarded, reading a SQLite row in a thread"
ON_THE_LOOP = "FastAPI, unguarded, reading a SQLite row on its event loop"
_DETAILS = {"first_name": "Ada", "last_name": "Lovelace", "company": "Engines", "tags": ["lead"]}


def reads(folder: Path, options: Namespace) -> list[Finding]:
    (seeded,) = seed(folder, sessions=1)
    database = str(DataFolder(folder).database)
    with (
        servers.nimbus(folder) as server,
        servers.uvicorn("fastapi_sqlite", CONTACTS_DATABASE=database) as peer_url,
    ):
        created = httpx.post(
            f"{server.url}/api/v1/contacts/",
            json={"email": "ada@example.com", **_DETAILS},
            headers={"Authorization": f"Bearer {seeded.keys[0]}"},
            trust_env=False,
        )
        contact_id = created.raise_for_status().json()["id"]
        ours = {
            f"GET contacts/{{id}}/, {kind}": Target(
                f"{server.url}/api/v1/contacts/{contact_id}/", [f"Bearer {token}"]
            )
            for kind, (token,) in seeded.by_kind().items()
        }
        targets = {
            IN_A_THREAD: Target(f"{peer_url}in-a-thread/{contact_id}/"),
            **ours,
            ON_THE_LOOP: Target(f"{peer_url}on-the-loop/{contact_id}/"),
        }
        rates = alternate(targets, options.rounds, options.seconds)
    findings = rate_findings(targets, rates, IN_A_THREAD)
    for name in ours:
        findings += [
            at_least(f"{name} against FastAPI in a thread", ratio(rates, name, IN_A_THREAD), 0.8),
            Finding(
                f"{name} against FastAPI on its loop", f"{ratio(rates, name, ON_THE_LOOP):.2f}x"
            ),
        ]
    return findings


def _creating(server: servers.Nimbus, seeded: Seeded, kind: str) -> Target:
    body = json.dumps({"email": f"{UNIQUE}.{KINDS.index(kind)}@example.com", **_DETAILS})
    (token,) = seeded.by_kind()[kind]
    # All connections begin at once, and no write ends until most of their requests have been read.
    return Target(f"{server.url}/api/v1/contacts/", [f"Bearer {token}"], body, lead_in_seconds=1)


def writes(folder: Path, options: Namespace) -> list[Finding]:
    """The data is in the temporary folder, so TMPDIR must be on a disk for commits to cost."""
    released = check_out(RELEASED, folder / "released")
    (old,) = seed_with(released, folder / "before", sessions=1)
    (new,) = seed(folder / "after", sessions=1)
    pairs = {
        kind: (f"POST contacts/, {kind}", f"POST contacts/ at {RELEASED}, {kind}") for kind in KINDS
    }
    with (
        servers.nimbus(folder / "before", checkout=released) as before,
        servers.nimbus(folder / "after") as after,
    ):
        targets = {}
        for kind, (name, baseline) in pairs.items():
            targets[name] = _creating(after, new, kind)
            targets[baseline] = _creating(before, old, kind)
        rates = alternate(targets, options.rounds, options.seconds)
    return [
        *rate_findings(targets, rates, pairs[KINDS[0]][1]),
        *(
            at_least(f"{name} against {RELEASED}", ratio(rates, name, baseline), 3)
            for name, baseline in pairs.values()
        ),
    ]
