import pytest

from nimbus.scheduling.commit_shares import (
    ADDED_SECONDS,
    FIRST_SHARE,
    LARGEST_COMMIT,
    LARGEST_SHARE,
    CommitShares,
)


def test_a_workspace_gets_at_most_twice_the_share_of_another_that_writes():
    shares, seen = CommitShares(), []
    for sizes in ({"busy": 1}, {"quiet": 1}, {"busy": 2}, {}, {"busy": 2}):
        shares.note(sizes, sum(sizes.values()), 0)
        seen.append(shares.share_of("busy", 0))
    assert seen == [FIRST_SHARE, 2, 2, 2, FIRST_SHARE]


def test_busy_workspaces_grow_to_equal_parts_of_a_commit():
    shares, sizes = CommitShares(), dict.fromkeys("abcd", 1)
    for _ in range(10):
        shares.note(sizes, sum(sizes.values()), 0)
        sizes = {lane: shares.share_of(lane, 0) for lane in sizes}
    assert sizes == dict.fromkeys("abcd", LARGEST_COMMIT // 4)


def test_behind_a_long_queue_each_workspace_commits_one_change():
    assert CommitShares().share_of("a", 1000) == 1


def flood(sync_seconds, seconds_each):
    """The size of each commit of a workspace that always has changes waiting."""
    shares, sizes = CommitShares(), [1]
    for _ in range(100):
        shares.note({"a": sizes[-1]}, sizes[-1], sync_seconds + sizes[-1] * seconds_each)
        sizes.append(shares.share_of("a", 0))
    return sizes


@pytest.mark.parametrize("sync_seconds", [0.001, 0.01, 0.05])
def test_cheap_changes_reach_a_large_share_however_slow_the_disk(sync_seconds):
    assert flood(sync_seconds, 0.0001)[-1] >= LARGEST_SHARE / 2


@pytest.mark.parametrize("seconds_each", [0.002, 0.005, 0.03])
def test_costly_changes_get_a_share_that_keeps_others_waiting_briefly(seconds_each):
    assert (max(flood(0.005, seconds_each)[10:]) - 2) * seconds_each <= ADDED_SECONDS
