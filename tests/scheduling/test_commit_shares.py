from nimbus.scheduling.commit_shares import LARGEST_COMMIT, LARGEST_SHARE, CommitShares


def test_a_workspace_gets_the_largest_share_only_while_no_other_writes():
    shares, seen = CommitShares(), []
    for sizes in ({"busy": 1}, {"quiet": 1}, {"busy": 2}, {}, {"busy": 2}):
        shares.note(sizes)
        seen.append(shares.share_of("busy", 0))
    assert seen == [LARGEST_SHARE, 2, 2, 2, LARGEST_SHARE]


def test_busy_workspaces_grow_to_equal_parts_of_a_commit():
    shares, sizes = CommitShares(), dict.fromkeys("abcd", 1)
    for _ in range(10):
        shares.note(sizes)
        sizes = {lane: shares.share_of(lane, 0) for lane in sizes}
    assert sizes == dict.fromkeys("abcd", LARGEST_COMMIT // 4)


def test_behind_a_long_queue_each_workspace_commits_one_change():
    assert CommitShares().share_of("a", 1000) == 1
