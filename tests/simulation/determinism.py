"""Takes every source of chance from the seed: the order of tasks, ids, tokens and hashing."""

import itertools
import random
import secrets

import trio
from trio._core import _run as trio_run

from nimbus.flows.service import passwords
from nimbus.scheduling import pacing

_LONGEST_RUN_SECONDS = 900
_MOST_PASSES = 500_000


class NeverEnds(Exception):
    pass


class Scheduler:
    """Stands in for the generator that shuffles each pass of Trio's loop, as Hypothesis's does.

    It also holds back the tasks of a paused node, wherever they are.
    """

    def __init__(self, dice):
        self._dice = dice
        self._paused = set()
        self._held = []
        self._passes = 0

    def pause(self, root_task):
        self._paused.add(root_task)

    def resume(self, root_task):
        """Its tasks join the next pass, so the caller must reach a checkpoint."""
        self._paused.discard(root_task)

    def _is_paused(self, task):
        while task not in self._paused and task.parent_nursery is not None:
            task = task.parent_nursery.parent_task
        return task in self._paused

    def shuffle(self, batch):
        self._passes += 1
        # The only way out of a hang in shielded code.
        if self._passes > _MOST_PASSES or trio.current_time() > _LONGEST_RUN_SECONDS:
            raise NeverEnds
        if self._paused or self._held:
            runnable, self._held = [*self._held, *batch], []
            batch.clear()
            for task in runnable:
                (self._held if self._is_paused(task) else batch).append(task)
        self._dice.shuffle(batch)


class _PlainHasher:
    def hash(self, password):
        return f"plain {password}"

    def verify(self, password_hash, password):
        return password_hash == self.hash(password)


async def _without_thread(_, work):
    with trio.CancelScope(shield=True):
        await trio.sleep(0.01)
    return work()


def seed_everything(patch, seed):
    scheduler, entropy = Scheduler(random.Random(f"tasks {seed}")), random.Random(f"ids {seed}")
    patch.setattr(trio_run, "_ALLOW_DETERMINISTIC_SCHEDULING", True)
    patch.setattr(trio_run, "_r", scheduler)
    patch.setattr(secrets, "randbits", entropy.getrandbits)
    patch.setattr(secrets, "token_bytes", entropy.randbytes)
    # Each look at the stopwatch costs a third of a turn, so that even small work is interrupted.
    patch.setattr(pacing, "perf_counter", itertools.count(0, pacing.TURN_SECONDS / 3).__next__)
    patch.setattr(passwords, "HASHER", _PlainHasher())
    patch.setattr(passwords, "_MOST_THREADS", 1)  # or it would depend on the machine's cores
    patch.setattr(passwords.Passwords, "_in_thread", _without_thread)
    return scheduler
