"""Each scenario passes against Nimbus, and fails against a Nimbus with a planted fault.

Thresholds on time are either out of reach or missed by far, so no test depends on speed.
"""

import json
import re
import signal
import subprocess
import time
from html.parser import HTMLParser

import pytest
import trio

from nimbus.actors.state.workspace_state import WorkspaceState
from nimbus.cli.loadtest.disturbances import (
    bottleneck_warning,
    host_warning,
    most_stolen,
    stolen_seconds,
)
from nimbus.cli.loadtest.fair_share import jains_index
from nimbus.cli.loadtest.plan import read_plan
from nimbus.cli.loadtest.rig import Rig
from nimbus.cli.loadtest.traffic import Outcome, Stream
from nimbus.domain.errors import SetupError
from nimbus.domain.limits.bucket import TOKEN, Bucket
from nimbus.http.direct_verdicts import DirectVerdicts
from nimbus.http.guard import admission
from tests.support.harness import OPERATOR_TOKEN, Harness, eventually, new_http_client, settings_for
from tests.support.process import NIMBUS, environment, run_nimbus

LIMITS = 'kind = "limits"\nkeys = 1\nusers = 1\nkey_limit = 60\nuser_limit = 30\nseconds = 1.5'
FAIR_SHARE = 'kind = "fair-share"\nconnections = [64, 4]\nseconds = 1'
NOISY = 'kind = "noisy-neighbour"\nconnections = 32\nquiet_per_second = 10\nseconds = 0.5'
REVOCATION = 'kind = "revocation"\nkeys = 1\nsessions = 2\nconnections = 2\nseconds = 3'


@pytest.fixture
async def nimbus(tmp_path, nursery):
    async with new_http_client() as http:
        harness = Harness(nursery, http, settings_for(tmp_path / "data"), "fast")
        harness.clock = time.time
        await harness.start()
        yield harness
        await harness.stop()


def write_plan(folder, *scenarios):
    (folder / "plan.toml").write_text("".join(f"[[scenario]]\n{each}\n" for each in scenarios))
    return str(folder / "plan.toml")


async def is_empty(nimbus):
    return await nimbus.rows("SELECT id FROM workspaces UNION SELECT id FROM users") == []


async def failed_checks(nimbus, folder, scenario):
    words = ("loadtest", write_plan(folder, scenario), "--url", nimbus.url)
    done = await run_nimbus(folder, *words, NIMBUS_OPERATOR_TOKEN=OPERATOR_TOKEN)
    assert done.returncode in (0, 1), done.stderr
    (result,) = json.loads((folder / "nimbus-loadtest.json").read_text())["scenarios"]
    failed = [check["name"] for check in result["checks"] if not check["passed"]]
    assert (done.returncode, done.stdout.count("FAILED")) == (bool(failed), len(failed))
    assert await is_empty(nimbus)
    return failed


def serve_first_come_first_served(monkeypatch, seconds):
    """Every verdict waits in one queue, whoever it is for."""
    queue, judge = trio.StrictFIFOLock(), admission.judge

    async def judge_in_line(*arguments):
        async with queue:
            await trio.sleep(seconds)
        return await judge(*arguments)

    monkeypatch.setattr(admission, "judge", judge_in_line)
    monkeypatch.setattr(DirectVerdicts, "_find_target", lambda *_: None)


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.names, self.attributes = [], set()
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.names.append(tag)
        self.attributes.update(name for name, _ in attributes)


async def test_with_no_url_it_runs_its_own_server_and_writes_every_report(tmp_path):
    name = "<script>alert(1)</script> ü"
    plan = write_plan(
        tmp_path,
        f'{LIMITS}\nname = "{name}"',
        f"{FAIR_SHARE}\nmin_index = 0.01",
        f"{NOISY}\nmax_p99_extra_ms = 60000",
        REVOCATION,
    )
    (scratch := tmp_path / "scratch").mkdir()
    production = "postgresql://nobody@127.0.0.1:1/must-not-be-used"
    done = await run_nimbus(
        tmp_path, "loadtest", plan, TMPDIR=str(scratch), NIMBUS_DATABASE_URL=production
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "[3/4] noisy-neighbour" in done.stderr
    assert re.search(r"revocation +admitted after revocation +0 +0 +ok", done.stdout)
    report = json.loads((tmp_path / "nimbus-loadtest.json").read_text())
    assert (report["passed"], report["scenarios"][0]["name"]) == (True, name)
    floods = {
        flood: set(phase["flood_statuses"])
        for flood, phase in report["scenarios"][2]["figures"].items()
    }
    assert floods == {
        "alone": set(),
        "valid": {"200"},
        "rate-limited": {"200", "429"},
        "forged": {"401"},
        "logins": {"200"},
        "writes": {"201"},
    }
    page = Tags((tmp_path / "nimbus-loadtest.html").read_text())
    assert (page.names.count("svg"), "script" in page.names) == (4, False)
    assert not page.attributes & {"src", "href"}
    assert list(scratch.iterdir()) == []
    assert not (tmp_path / "nimbus-data").exists()


@pytest.mark.parametrize("price", [0, 0.9, 1.2], ids=["unlimited", "leaky", "stingy"])
async def test_limits_fails_when_a_request_does_not_cost_one_token(
    nimbus, tmp_path, monkeypatch, price
):
    monkeypatch.setattr(
        Bucket, "take", lambda self, _: setattr(self, "debt", self.debt + int(price * TOKEN))
    )
    assert await failed_checks(nimbus, tmp_path, LIMITS) == ["key 1", "user 1"]


async def test_fair_share_fails_when_connections_buy_turns(nimbus, tmp_path, monkeypatch):
    serve_first_come_first_served(monkeypatch, 0.002)
    assert await failed_checks(nimbus, tmp_path, FAIR_SHARE) == ["Jain's index"]


async def test_noisy_neighbour_fails_when_tenants_share_a_queue(nimbus, tmp_path, monkeypatch):
    serve_first_come_first_served(monkeypatch, 0.04)
    scenario = f'{NOISY}\nfloods = ["valid", "forged"]'
    assert await failed_checks(nimbus, tmp_path, scenario) == [
        "p99 beside valid",
        "p99 beside forged",
    ]


@pytest.mark.parametrize("forgetful", ["put_key", "drop_sessions"])
async def test_revocation_fails_when_memory_lags_behind_the_answer(
    nimbus, tmp_path, monkeypatch, forgetful
):
    apply = getattr(WorkspaceState, forgetful)

    def only_grants(state, change):
        if forgetful == "put_key" and change.revoked_at is None:
            apply(state, change)

    monkeypatch.setattr(WorkspaceState, forgetful, only_grants)
    assert await failed_checks(nimbus, tmp_path, REVOCATION) == ["admitted after revocation"]


async def test_paced_load_is_open_loop_and_latency_counts_from_when_it_was_due(nimbus, monkeypatch):
    serve_first_come_first_served(monkeypatch, 0.05)
    rig = Rig(nimbus.url, None, print)
    _, (outcome,) = await rig.generate(0.5, [Stream([rig.verify("forged")], 1, per_second=60)])
    (samples,) = outcome.samples
    assert [sample.status for sample in samples] == [401] * 30
    assert samples[-1].due - samples[0].due == pytest.approx(29 / 60)
    assert samples[-1].latency_ms > 30 * 50 - 500


async def test_an_interrupted_run_removes_what_it_made(nimbus, tmp_path):
    process = await trio.lowlevel.open_process(
        [*NIMBUS, "loadtest", "limits", "--seconds", "60", "--url", nimbus.url],
        cwd=tmp_path,
        env=environment(NIMBUS_OPERATOR_TOKEN=OPERATOR_TOKEN),
        stderr=subprocess.DEVNULL,
    )

    async def has_made_a_user():
        return await nimbus.rows("SELECT id FROM users") != []

    try:
        await eventually(has_made_a_user)
    finally:
        process.send_signal(signal.SIGINT)
    assert await process.wait() == 130
    assert await is_empty(nimbus)


async def test_a_run_that_cannot_start_exits_with_2(nimbus, tmp_path):
    for words, cause in (
        (["--url", nimbus.url], "No operator token"),
        (["--html", "missing/report.html"], "Cannot write the report"),
        (["--seconds", "0"], "seconds"),
    ):
        done = await run_nimbus(tmp_path, "loadtest", *words)
        assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


def test_it_warns_when_the_generator_was_busy_or_late():
    assert bottleneck_warning(Outcome([], cpu_share=0.5, late_ms=1)) is None
    assert "97% of a core" in bottleneck_warning(Outcome([], cpu_share=0.97, late_ms=1))
    assert "20 ms late" in bottleneck_warning(Outcome([], cpu_share=0.5, late_ms=20))


def test_it_warns_when_the_host_withheld_a_core(tmp_path):
    counters = tmp_path / "stat"
    assert most_stolen(stolen_seconds(counters), stolen_seconds(counters)) == 0
    layout = (
        "cpu  9 9 9 9 9 9 9 {} 0 0\ncpu0 4 4 4 4 4 4 4 {} 0 0\ncpu1 5 5 5 5 5 5 5 {} 0 0\nctxt 7\n"
    )
    counters.write_text(layout.format(900, 800, 100))
    before = stolen_seconds(counters)
    counters.write_text(layout.format(1070, 820, 250))
    assert most_stolen(before, stolen_seconds(counters)) == 1.5
    assert "30% of a phase" in host_warning(0.3)
    assert host_warning(0.01) is None


def test_jains_index():
    assert [jains_index(shares) for shares in ([5, 5], [9, 0], [1, 3], [0, 0])] == [1, 0.5, 0.8, 0]


def test_with_no_arguments_every_scenario_runs():
    assert [each.kind for each in read_plan([], None)] == [
        "limits",
        "fair-share",
        "noisy-neighbour",
        "revocation",
    ]
    (named,) = read_plan(["Noisy_Neighbor"], 2)
    assert (named.kind, named.seconds) == ("noisy-neighbour", 2)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ('kind = "limit"', "scenario 2: kind: unknown scenario 'limit'. Did you mean 'limits'?"),
        ('kind = "limits"\nkey = 3', "scenario 2: key: unknown field. Did you mean 'keys'?"),
        ('kind = "limits"\nkeys = 0\nusers = 0', "both 0"),
        ('kind = "limits"\nseconds = nan', "seconds: "),
        ('kind = "fair-share"\nconnections = [5]', "connections: "),
        ('kind = "noisy-neighbour"\nfloods = ["login"]', "Did you mean 'logins'?"),
        ('kind = "limits"\n[[scenarios]]', "unknown key 'scenarios'"),
    ],
)
def test_a_mistake_in_a_plan_is_named_with_its_place(tmp_path, scenario, message):
    with pytest.raises(SetupError, match=re.escape(message)):
        read_plan([write_plan(tmp_path, LIMITS, scenario)], None)
