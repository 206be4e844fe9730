"""The batcher, and the hand-over to Trio's thread, when callers give up or Nimbus is slow."""

import asyncio
from contextlib import nullcontext

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from nimbus.domain.errors import Problem
from nimbus.embedding import question_batcher
from nimbus.embedding.question_batcher import LARGEST_BATCH, QuestionBatcher
from nimbus.embedding.trio_thread import open_on_trio_thread
from nimbus.flows.verdicts.gateway import Answer, Question


class HeldNimbus:
    """Holds every batch until it is released. Each answer names its question's token."""

    def __init__(self, nursery, timeout_seconds=None):
        self.released, self.asked, self.answers = trio.Event(), [], {}
        self._nursery = nursery
        self._batcher = QuestionBatcher(self._ask_all, timeout_seconds)

    async def _ask_all(self, questions):
        self.asked += [question.token for question in questions]
        await self.released.wait()
        return [Answer(200, key_id=question.token) for question in questions]

    async def _ask(self, token):
        self.answers[token] = await self._batcher.ask(Question(token))

    async def ask(self, *tokens):
        for token in tokens:
            self._nursery.start_soon(self._ask, token)
        await wait_all_tasks_blocked()

    async def occupy_every_sender(self):
        for number in range(question_batcher._BATCHES_IN_FLIGHT):
            await self.ask(f"early {number}")
        self.asked.clear()

    async def release(self):
        self.released.set()
        await wait_all_tasks_blocked()


async def test_each_caller_gets_its_own_answer_and_the_queue_is_bounded(nursery, monkeypatch):
    monkeypatch.setattr(question_batcher, "_MOST_BATCHES_WAITING", 2)
    nimbus = HeldNimbus(nursery)
    await nimbus.occupy_every_sender()
    await nimbus.ask(*map(str, range(2 * LARGEST_BATCH)))
    await nimbus.ask("one too many")
    assert nimbus.answers.pop("one too many").code == "overloaded"
    await nimbus.release()
    assert len(nimbus.asked) == 2 * LARGEST_BATCH
    assert all(nimbus.answers[token].key_id == token for token in nimbus.asked)


async def test_a_question_that_timed_out_is_not_sent_and_shifts_no_answer(nursery, mock_clock):
    nimbus = HeldNimbus(nursery, timeout_seconds=5)
    await nimbus.occupy_every_sender()
    await nimbus.ask("first")
    mock_clock.jump(3)
    await nimbus.ask("second")
    mock_clock.jump(3)
    await nimbus.ask("third")
    await nimbus.release()
    assert nimbus.asked == ["second", "third"]
    assert nimbus.answers["first"].code == "unavailable"
    assert [nimbus.answers[token].key_id for token in nimbus.asked] == nimbus.asked


@pytest.mark.logs_errors
def test_a_batch_with_an_answer_missing_admits_nobody():
    async def ask_all(questions):
        return [Answer(200)]

    async def main():
        batcher = QuestionBatcher(ask_all)
        return await asyncio.gather(batcher.ask(Question("a")), batcher.ask(Question("b")))

    assert [answer.status for answer in asyncio.run(main())] == [503, 503]


def test_a_cancelled_request_on_asyncio_does_not_fail_its_batch():
    async def main():
        async def ask_all(questions):
            leaving.cancel()
            await asyncio.wait([leaving])
            return [Answer(200, key_id=question.token) for question in questions]

        batcher = QuestionBatcher(ask_all)
        leaving, staying = (asyncio.create_task(batcher.ask(Question(each))) for each in "ab")
        return await staying

    assert asyncio.run(main()).key_id == "b"


def test_work_on_the_trio_thread_outlives_its_caller_and_is_refused_at_the_stop():
    async def main():
        async with open_on_trio_thread(nullcontext) as thread:
            begun, may_end, ended = trio.Event(), trio.Event(), trio.Event()

            async def work():
                begun.set()
                await may_end.wait()
                ended.set()

            async def let_it_end():
                may_end.set()
                await ended.wait()

            endless = asyncio.create_task(thread.run(trio.sleep_forever))
            caller = asyncio.create_task(thread.run(work))
            await thread.run(begun.wait)
            caller.cancel()
            await thread.run(let_it_end)
        for refused in (endless, thread.run(begun.wait)):
            with pytest.raises(Problem, match="could not be completed"):
                await refused

    asyncio.run(main())
