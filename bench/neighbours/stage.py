"""A case's own database and servers, copied from a template that is made once."""

import os
import shutil
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bench import servers
from bench.neighbours.clients import Api
from bench.neighbours.stores import PostgresStore, SqliteStore, Store
from bench.neighbours.tenants import Tenants, create_tenants

DEPLOYMENTS = ("sqlite", "postgresql", "cluster")
_SAME_ISSUER = ("--public-url", "http://localhost")


class Template:
    """The tenants, stored by the commit that is measured."""

    def __init__(self, stack: ExitStack, folder: Path, deployment: str, checkout: Path) -> None:
        self.folder, self.deployment, self.checkout = folder, deployment, checkout
        self.data_dir, flags = folder / "template", _SAME_ISSUER
        folder.mkdir()
        if deployment != "sqlite":
            self.postgres, self.valkey = stack.enter_context(servers.engines(folder))
            self.database_url = self.postgres.new_database()
            flags += ("--database-url", self.database_url)
        with servers.nimbus(self.data_dir, *flags, checkout=checkout) as node, Api(node.url) as api:
            self.tenants = create_tenants(api, node.operator_token)

    @contextmanager
    def stage(self, size: float, clean_up_seconds: float) -> Iterator["Stage"]:
        folder, flags = self.folder / "case", _SAME_ISSUER
        with ExitStack() as stack:
            shutil.copytree(self.data_dir, folder / "0")
            stack.callback(shutil.rmtree, folder)
            store: Store = SqliteStore(folder / "0")
            if self.deployment != "sqlite":
                server, _, name = self.database_url.rpartition("/")
                sql, url = self.postgres.sql, self.postgres.url
                sql(url, f"CREATE DATABASE staged TEMPLATE {name}")
                stack.callback(sql, url, "DROP DATABASE staged WITH (FORCE)")
                store = PostgresStore(self.postgres, f"{server}/staged")
                flags += ("--database-url", f"{server}/staged")
            if self.deployment == "cluster":
                shutil.copytree(self.data_dir, folder / "1")
                flags += ("--redis-url", self.valkey.url)
            yield Stage(stack, self, folder, flags, store, size, clean_up_seconds)


class Stage:
    """Seed `store`, then `start`. Heavy work goes to the first node, on its public port."""

    def __init__(
        self,
        stack: ExitStack,
        template: Template,
        folder: Path,
        flags: tuple[str, ...],
        store: Store,
        size: float,
        clean_up_seconds: float,
    ) -> None:
        self.stack, self.folder, self.store = stack, folder, store
        self.size, self.clean_up_seconds = size, clean_up_seconds
        self._checkout, self._flags = template.checkout, flags
        self._data_dirs = sorted(folder.iterdir())
        self.tenants: Tenants = template.tenants
        self.heavy = self.tenants.heavy[0]
        self.cold_keys = list(self.tenants.cold_keys)  # those that no node has seen yet
        self.nodes: list[servers.Nimbus] = []
        self.apis: list[Api] = []

    def scaled(self, count: int, most: float = float("inf")) -> int:
        return int(max(1, min(count * self.size, most)))

    def start(self, *flags: object) -> None:
        self.store.finish_seeding()
        self._has_bulk_changes = bool(self.store.columns("bulk_changes"))
        for data_dir in self._data_dirs:
            node = self.stack.enter_context(
                servers.nimbus(data_dir, *self._flags, *flags, checkout=self._checkout)
            )
            self.stack.callback(os.kill, node.pid, signal.SIGKILL)  # it may have minutes of work
            self.nodes.append(node)
            self.apis.append(self.stack.enter_context(Api(node.url)))
        self.api, self.operator = self.apis[0], self.nodes[0].operator_token

    def verify_everywhere(self, *tokens: str, **more: object) -> None:
        """Check the tokens on each node, which also loads their workspaces there."""
        for api in self.apis:
            for token in tokens:
                api.verify(token, **more)

    def cpu_seconds(self) -> float:
        # These are Linux's ids for the CPU clocks of processes, which are finer than /proc's ticks.
        return sum(time.clock_gettime(~node.pid << 3 | 2) for node in self.nodes)

    def cpu_share(self, seconds: float) -> float:
        """The share of a core that the nodes use in the next few seconds."""
        before = self.cpu_seconds()
        time.sleep(seconds)
        return (self.cpu_seconds() - before) / seconds

    def is_cleaning_up(self) -> bool:
        return self._has_bulk_changes and bool(self.store.sql("SELECT 1 FROM bulk_changes LIMIT 1"))

    def await_rest(self, most_seconds: float) -> bool:
        """Wait until the nodes have nothing left to do, and return whether they got there."""
        deadline = time.monotonic() + most_seconds
        while self.cpu_share(0.2) > 0.05 or self.is_cleaning_up():
            if time.monotonic() > deadline:
                return False
        return True
