"""A large ledger is swept and emptied in small steps."""

from nimbus.actors.state.ledger import Ledger
from nimbus.domain.limits.bucket import SECOND_US, TOKEN, Meter
from nimbus.domain.limits.usage import ALLOWED, Tally, tally_subject


def test_a_sweep_drops_one_lapsed_counter_a_step_while_the_ledger_is_in_use():
    ledger = Ledger(lambda: None)
    ledger.restore(
        {f"key_{n}/bucket/b": Meter(1, n * TOKEN) for n in range(4)} | {"key_0": Meter()}
    )
    steps = ledger.sweep(2 * TOKEN / SECOND_US)
    next(steps)
    assert len(ledger.subjects()) == 4
    ledger.touch("key_1/bucket/b")
    ledger.touch("new/bucket/b")
    assert len(list(steps)) == 3
    assert set(ledger.subjects()) == {"key_0", "key_1/bucket/b", "key_3/bucket/b", "new/bucket/b"}
    ledger.begin_save()
    ledger.end_save(saved=True)
    assert len(list(ledger.sweep(3600))) == 3
    assert ledger.subjects() == ["key_0"]


def test_clearing_keeps_only_the_tallies_at_once_and_frees_the_rest_in_steps():
    ledger, stored = Ledger(lambda: None), tally_subject(0, "rate_limited")
    ledger.restore({stored: Tally(7, 0)} | {f"key_{n}": Meter() for n in range(100)})
    ledger.tally(ALLOWED, 3, 0)
    ledger.touch("key_1")
    steps = ledger.clear()
    assert ledger.peek("key_1") is None
    assert len(list(steps)) >= 100
    ledger.tally("rate_limited", 0, 0)
    assert ledger.take_changed() == {tally_subject(0, ALLOWED): Tally(1, 3), stored: Tally(8, 0)}
