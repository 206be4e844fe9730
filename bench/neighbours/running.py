"""Runs the chosen cases at each size, in each deployment."""

import resource
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from bench.findings import Finding
from bench.neighbours import changes, connections, requests
from bench.neighbours.measuring import FAILURES
from bench.neighbours.stage import DEPLOYMENTS, Template
from bench.servers import CHECKOUT
from bench.versions import check_out

CASES = {
    case.__name__.replace("_", "-"): case
    for case in (
        changes.cidr_keys,
        requests.body,
        requests.page,
        requests.batch,
        changes.revoke_keys,
        changes.revoke_more_keys,
        changes.logout_all,
        changes.delete_workspace,
        changes.support_user,
        connections.stalled_readers,
        connections.uploads,
        connections.unread_exports,
        connections.abandoned_exports,
        connections.wrong_passwords,
        requests.search,
        connections.idle_connections,
    )
}
_DEFAULT_SIZES = {"sqlite": (1, 10), "postgresql": (1,), "cluster": (1,)}


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("neighbours").add_argument
    add("--cases", nargs="+", choices=CASES, default=CASES, metavar="CASE", help=", ".join(CASES))
    add("--sizes", nargs="+", type=float, help="default: 1, and on SQLite 10 too")
    add("--deployments", nargs="+", choices=DEPLOYMENTS, default=("sqlite", "cluster"))
    add("--commit", help="measure this commit in place of the working tree")
    add("--clean-up-seconds", type=float, default=3, help="to watch after a bulk change's answer")


def _run_case(template: Template, case: str, size: float, options: Namespace) -> Iterator[Finding]:
    began = time.monotonic()
    try:
        with template.stage(size, options.clean_up_seconds) as stage:
            yield from CASES[case](stage)
    except FAILURES as error:
        yield Finding(case, str(error) or type(error).__name__, "runs to its end", False)
    print(f"  {case} took {time.monotonic() - began:.0f} s", file=sys.stderr)


def neighbours(folder: Path, options: Namespace) -> Iterator[Finding]:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    checkout = check_out(options.commit, folder / "checkout") if options.commit else CHECKOUT
    for deployment in options.deployments:
        with ExitStack() as stack:
            template = Template(stack, folder / deployment, deployment, checkout)
            for size in options.sizes or _DEFAULT_SIZES[deployment]:
                yield Finding(f"**Neighbours: {deployment}, size {size:g}**", options.commit or "")
                for case in options.cases:
                    yield from _run_case(template, case, size, options)
