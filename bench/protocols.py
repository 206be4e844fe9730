"""Verdicts over TLS and HTTP/2, against plain HTTP/1.1 on the default port."""

from argparse import Namespace
from pathlib import Path

import trustme

from bench import servers
from bench.findings import Finding
from bench.load import Http2Target, Target, alternate, rate_findings
from bench.seeding import KINDS, seed

PLAIN = "HTTP/1.1, API key"


def _compare(
    folder: Path, options: Namespace, cases: dict[str, tuple[type[Target], bool, str]]
) -> list[Finding]:
    """Each case is a class of target, whether it uses TLS, and a kind of credential."""
    pem = folder / "server.pem"
    trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    (plain,), (secure,) = (seed(folder / name, sessions=1) for name in ("plain", "secure"))
    with (
        servers.nimbus(folder / "plain") as without_tls,
        servers.nimbus(folder / "secure", "--certfile", pem, "--keyfile", pem) as with_tls,
    ):
        targets = {PLAIN: without_tls.verify(plain.keys)}
        for name, (target_class, uses_tls, kind) in cases.items():
            server, seeded = (with_tls, secure) if uses_tls else (without_tls, plain)
            verify = server.verify(seeded.by_kind()[kind])
            targets[name] = target_class(
                verify.url, verify.authorizations, lead_in_seconds=int(uses_tls)
            )
        return rate_findings(targets, alternate(targets, options.rounds, options.seconds), PLAIN)


def tls(folder: Path, options: Namespace) -> list[Finding]:
    """The cost of encryption on open connections. The handshakes fall into the lead-in."""
    cases = {f"HTTP/1.1 over TLS, {kind}": (Target, True, kind) for kind in KINDS}
    return _compare(folder, options, cases)


def http2(folder: Path, options: Namespace) -> list[Finding]:
    cases = {f"HTTP/2 over TLS, {kind}": (Http2Target, True, kind) for kind in KINDS}
    cases[f"HTTP/2 without TLS, {KINDS[0]}"] = (Http2Target, False, KINDS[0])
    return _compare(folder, options, cases)
