"""Runs the service on a Trio thread of its own, for applications on asyncio."""

import asyncio
import threading
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from functools import partial
from typing import Any, Generic, TypeVar

import trio

from nimbus.domain.errors import unavailable
from nimbus.http.wire.asgi import Application, Receive, Scope, Send

T = TypeVar("T")
V = TypeVar("V")


def _running_future() -> "Future[Any]":
    future: Future[Any] = Future()
    future.set_running_or_notify_cancel()  # so that cancelling a waiter does not cancel the future
    return future


class TrioThread(Generic[V]):
    def __init__(self, value: V, nursery: trio.Nursery) -> None:
        """Call this on the Trio thread. The other methods are called from asyncio."""
        self.value = value
        self.stopping = trio.Event()
        self._nursery = nursery
        self._token = trio.lowlevel.current_trio_token()

    def stop(self) -> None:
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self.stopping.set)

    async def run(self, work: Callable[[], Awaitable[T]]) -> T:
        """Run `work` on the Trio thread. If the caller is cancelled, the work still finishes."""
        loop = asyncio.get_running_loop()
        future: asyncio.Future[T] = loop.create_future()

        def settle(setter: Callable[[Any], None], value: object) -> None:
            if not future.cancelled():
                setter(value)

        def hand_back(setter: Callable[[Any], None], value: object) -> None:
            with suppress(RuntimeError):  # the loop is closed, so nobody waits
                loop.call_soon_threadsafe(settle, setter, value)

        async def deliver() -> None:
            try:
                hand_back(future.set_result, await work())
            except Exception as error:
                hand_back(future.set_exception, error)
            except BaseException:
                hand_back(future.set_exception, unavailable())
                raise

        def start() -> None:
            if self.stopping.is_set():
                hand_back(future.set_exception, unavailable())
            else:
                self._nursery.start_soon(deliver)

        try:
            self._token.run_sync_soon(start)
        except trio.RunFinishedError:
            raise unavailable() from None
        return await future

    def host(self, application: Application) -> Application:
        """Wrap an ASGI application that runs on Trio, so that asyncio can call it."""

        async def hosted(scope: Scope, receive: Receive, send: Send) -> None:
            loop = asyncio.get_running_loop()

            async def back(call: Callable[..., Awaitable[T]], *arguments: object) -> T:
                async def on_asyncio() -> T:
                    return await call(*arguments)

                done = trio.Event()
                future = asyncio.run_coroutine_threadsafe(on_asyncio(), loop)
                future.add_done_callback(lambda _: self._token.run_sync_soon(done.set))
                try:
                    await done.wait()
                finally:
                    future.cancel()
                return future.result()

            await self.run(lambda: application(scope, partial(back, receive), partial(back, send)))

        return hosted


@asynccontextmanager
async def open_on_trio_thread(
    opener: Callable[[], AbstractAsyncContextManager[V]],
) -> AsyncIterator[TrioThread[V]]:
    started, finished = _running_future(), _running_future()

    async def hold_open() -> None:
        async with opener() as value, trio.open_nursery() as nursery:
            thread = TrioThread(value, nursery)
            started.set_result(thread)
            try:
                await thread.stopping.wait()
            finally:
                thread.stopping.set()
                nursery.cancel_scope.cancel()

    def run() -> None:
        try:
            trio.run(hold_open)
        except BaseException as error:
            (finished if started.done() else started).set_exception(error)
        if not finished.done():
            finished.set_result(None)

    def stop(_: object) -> None:
        if started.exception() is None:
            started.result().stop()

    threading.Thread(target=run, name="nimbus", daemon=True).start()
    try:
        yield await asyncio.wrap_future(started)
    finally:
        started.add_done_callback(stop)  # runs at once, or when start-up has finished
        await asyncio.wrap_future(finished)
