"""Moving Trio's mock clock by hand. A test must take `mock_clock` as an argument to run on it."""

import trio
import trio.testing


async def jump(seconds, settle_seconds=0.05):
    """Let real sockets and threads settle, jump, and let them settle again."""
    await trio.testing.wait_all_tasks_blocked(settle_seconds)
    trio.lowlevel.current_clock().jump(seconds)
    await trio.testing.wait_all_tasks_blocked(settle_seconds)


async def let_pass(seconds):
    """A second at a time, for whatever looks at the clock once a second."""
    for _ in range(seconds):
        await jump(1, settle_seconds=0.002)
