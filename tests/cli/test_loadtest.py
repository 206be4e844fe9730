"""Each scenario passes against Nimbus, and fails against a Nimbus with a planted fault.

Thresholds on time are either out of reach or missed by far, so no test depends on speed.
"""

import itertools
import json
import os
import re
import signal
import subprocess
import time
from html.parser import HTMLParser

import pytest
import trio

from nimbus.actors.state.workspace_state import WorkspaceState
from nimbus.cli.loadtest import command, heavy_work
from nimbus.cli.loadtest.disturbances import (
    bottleneck_warning,
    host_warning,
    most_stolen,
    stolen_seconds,
)
from nimbus.cli.loadtest.fair_share import jains_index
from nimbus.cli.loadtest.heavy_floods import FLOODS, is_on_loopback
from nimbus.cli.loadtest.plan import read_plan
from nimbus.cli.loadtest.report import as_text
from nimbus.cli.loadtest.rig import Rig, Server
from nimbus.cli.loadtest.scenario import Unavailable, flood_faults
from nimbus.cli.loadtest.timeline import Timeline
from nimbus.cli.loadtest.traffic import Outcome, Sample, Stream
from nimbus.cli.operator_client import open_operator_client
from nimbus.domain.errors import SetupError, rate_limited
from nimbus.domain.limits.bucket import TOKEN, Bucket
from nimbus.domain.limits.plans import Limit
from nimbus.flows.accounts import workspaces
from nimbus.flows.service.passwords import Passwords
from nimbus.http.direct_verdicts import DirectVerdicts
from nimbus.http.guard import admission
from nimbus.http.routes import billing
from nimbus.settings.definitions import Settings
from tests.support.harness import OPERATOR_TOKEN, Harness, eventually, new_http_client, settings_for
from tests.support.process import NIMBUS, environment, run_nimbus

LIMITS = 'kind = "limits"\nkeys = 1\nusers = 1\nkey_limit = 60\nuser_limit = 30\nseconds = 1.5'
FAIR_SHARE = 'kind = "fair-share"\nconnections = [64, 4]\nseconds = 1'
NOISY = 'kind = "noisy-neighbour"\nconnections = 32\nquiet_per_second = 10\nseconds = 0.5'
REVOCATION = 'kind = "revocation"\nkeys = 1\nsessions = 2\nconnections = 2\nseconds = 3'
SHARED = (
    'kind = "shared-limit"\nconnections = [32, 4]\nlimit = 600\nmodest_per_second = 1\nseconds = 4'
)
QUOTA = 'kind = "quota"\nquota = 20\nkeys = 2\nconnections = 16\nseconds = 1'
HEAVY = """kind = "heavy-work"
seconds = 0.5
quiet_per_second = 20
cidr_keys = 2
large_contacts = 2
batch_items = 5
keys = 3
sessions = 2
workspaces = 2
readers = 2
uploads = 2
exports = 2
audit_rows = 2
addresses = 3
searchers = 1
contacts = 3
"""
OUT_OF_REACH = "max_verdict_extra_ms = 60000\nmax_write_extra_ms = 60000\nmax_login_ms = 60000"
PLANS = """built_in = true
default_plan = "free"
[plans.free]
key_rate_limit = 2
max_keys = 1
limits = [
  { name = "writes", per = "workspace", category = "write", limit = 1, window = "day" },
  { name = "each", per = "key", limit = 1, window = "day" },
  { name = "monthly", per = "workspace", limit = 5, window = "month" },
]
[plans.trial]
limits = [{ name = "monthly", per = "workspace", limit = 5, window = "month", shadow = true }]
"""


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


async def with_plans(nimbus, folder):
    (folder / "rules.toml").write_text(PLANS)
    await nimbus.restart(routes=folder / "rules.toml")


async def run_here(nimbus, folder, scenario, server=None):
    """Run a scenario in this process, where a test can choose what is known of the server."""
    (planned,) = read_plan([write_plan(folder, scenario)], None)
    async with open_operator_client(nimbus.settings, nimbus.url) as operator:
        return await planned.run(Rig(nimbus.url, operator, print, server=server))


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
        self.text = []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.names.append(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data.split()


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
    phases = sum(len(each["timelines"]) for each in report["scenarios"])
    assert (phases, page.names.count("svg"), "script" in page.names) == (9, 4 + 2 * 9, False)
    assert not page.attributes & {"src", "href"}
    (key_1, _), found = report["scenarios"][0]["timelines"][0]["loads"], report["scenarios"][0]
    admitted, most = (found["figures"]["key 1"][name] for name in ("admitted", "most"))
    assert key_1["offered"] == admitted + key_1["other_statuses"]["429"]
    for text in (" ".join(done.stdout.split()), " ".join(page.text)):
        assert text.index("Nimbus passed all 4 scenarios.") < text.index("Hardware")
        assert f"60 + {most - 60} = {most}. So the {admitted} admitted are within" in text
        assert f"key 1 {key_1['offered']:,} {admitted} " in text
        assert "these numbers of connections would score 0.56" in text
        assert re.search(r"Database SQLite 3.* Port the default port.* Nodes 1,", text)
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


async def test_its_own_server_has_what_a_quota_and_every_heavy_flood_need(tmp_path):
    plan = write_plan(tmp_path, QUOTA, f"{HEAVY}{OUT_OF_REACH}")
    done = await run_nimbus(tmp_path, "loadtest", plan)
    assert done.returncode == 0, done.stdout + done.stderr
    report = json.loads((tmp_path / "nimbus-loadtest.json").read_text())
    quota, heavy = (each["figures"] for each in report["scenarios"])
    assert (quota["admitted"], quota["billed"], report["skipped"]) == (20, 20, [])
    assert list(heavy) == ["alone", *FLOODS]
    assert heavy["wrong-passwords"]["quiet"]["login"]["failed"] == 0
    assert heavy["unfinished-uploads"]["flood_statuses"] == {"0": 2}
    assert heavy["unread-exports"]["flood_statuses"] == {"200": 2}
    assert "(over HTTP/2)" in " ".join(done.stdout.split())  # which only the default port speaks


async def test_shared_limit_passes_against_nimbus(nimbus, tmp_path):
    assert await failed_checks(nimbus, tmp_path, f"{SHARED}\nmin_index = 0.6") == []


async def test_shared_limit_fails_when_tokens_go_to_whoever_asks_most(
    nimbus, tmp_path, monkeypatch
):
    judge, arrivals = admission.judge, itertools.count()

    async def admit_every_fourth(*arguments):
        if next(arrivals) % 4:
            raise rate_limited(1, "requests")
        return await judge(*arguments)

    monkeypatch.setattr(admission, "judge", admit_every_fourth)
    serve_first_come_first_served(monkeypatch, 0.01)
    scenario = 'kind = "shared-limit"\nconnections = [32, 2]\nseconds = 3'
    assert await failed_checks(nimbus, tmp_path, scenario) == [
        "modest key admitted",
        "Jain's index",
    ]


async def test_shared_limit_fails_when_the_bucket_leaks(nimbus, tmp_path, monkeypatch):
    monkeypatch.setattr(
        Bucket, "take", lambda self, _: setattr(self, "debt", self.debt + TOKEN // 2)
    )
    scenario = SHARED.replace("seconds = 4", "seconds = 2").replace("600", "240")
    assert "total admitted" in await failed_checks(nimbus, tmp_path, scenario)


async def test_quota_overrides_the_default_plan_of_a_given_server(nimbus, tmp_path):
    await with_plans(nimbus, tmp_path)
    assert await failed_checks(nimbus, tmp_path, QUOTA) == []


@pytest.mark.parametrize("error", [1, -1], ids=["one more", "one fewer"])
async def test_quota_fails_when_it_is_off_by_one(nimbus, tmp_path, monkeypatch, error):
    resized = Limit.resized
    monkeypatch.setattr(Limit, "resized", lambda self, to: resized(self, to + error * (to == 20)))
    await with_plans(nimbus, tmp_path)
    assert await failed_checks(nimbus, tmp_path, QUOTA) == ["admitted", "billed"]


async def test_quota_fails_when_refusals_are_billed(nimbus, tmp_path, monkeypatch):
    cells = billing._cells

    def bill_refusals(*arguments):
        row = list(cells(*arguments))
        row[billing._HEADER.index("cost")] += row[billing._HEADER.index("refused")]
        return row

    monkeypatch.setattr(billing, "_cells", bill_refusals)
    await with_plans(nimbus, tmp_path)
    assert await failed_checks(nimbus, tmp_path, QUOTA) == ["billed"]


async def test_quota_says_what_it_needs_of_a_plan(nimbus, tmp_path):
    await with_plans(nimbus, tmp_path)
    with pytest.raises(Unavailable, match="The plan 'trial' has none"):
        await run_here(nimbus, tmp_path, f'{QUOTA}\nplan = "trial"')


async def test_what_a_server_lacks_is_skipped_unless_it_was_asked_for(
    nimbus, tmp_path, monkeypatch
):
    monkeypatch.setattr(
        heavy_work, "FLOODS", {name: FLOODS[name] for name in ("batches", "searches")}
    )
    plan = read_plan([write_plan(tmp_path, QUOTA, f"{HEAVY}{OUT_OF_REACH}")], None)
    settings = Settings(tmp_path / "elsewhere", operator_token=OPERATOR_TOKEN)
    report = await command._run_plan(plan, settings, [nimbus.url], may_skip=True)
    assert (report.passed, list(report.scenarios[0].figures)) == (True, ["alone", "searches"])
    text = " ".join(as_text(report).split())
    assert text.startswith("Nimbus passed its one scenario. Part of the load test could not run")
    assert re.search("Not run: .* no default plan.* Not run: .* NIMBUS_GATEWAY_TOKEN", text)
    assert "Database not known" in text
    batches = read_plan([write_plan(tmp_path, f'{HEAVY}floods = "batches"')], None)
    for named in (plan, batches):
        with pytest.raises(Unavailable):
            await command._run_plan(named, settings, [nimbus.url], may_skip=False)
    assert await is_empty(nimbus)


@pytest.mark.parametrize(
    ("flood", "work"), [("role-changes", "put_member"), ("bulk-revocation", "remove_member")]
)
async def test_heavy_work_fails_when_it_holds_the_event_loop(
    nimbus, tmp_path, monkeypatch, flood, work
):
    do = getattr(workspaces, work)

    async def hold_the_loop(*arguments, **options):
        if options.get("revoke_keys") or "viewer" in arguments:
            time.sleep(2)  # noqa: ASYNC251
        return await do(*arguments, **options)

    monkeypatch.setattr(workspaces, work, hold_the_loop)
    scenario = f'{HEAVY}floods = "{flood}"'.replace("seconds = 0.5", "seconds = 1")
    assert await failed_checks(nimbus, tmp_path, scenario) == [
        f"longest verdict beside {flood}",
        f"longest write beside {flood}",
    ]


async def test_heavy_work_fails_when_a_good_login_queues_behind_wrong_passwords(
    nimbus, tmp_path, monkeypatch
):
    queue, check, sources = trio.StrictFIFOLock(), Passwords.check, set()

    async def check_in_line(self, email, password, address, *rest):
        sources.add(str(address))
        async with queue:
            await trio.sleep(0.5)
        return await check(self, email, password, address, *rest)

    monkeypatch.setattr(Passwords, "check", check_in_line)
    scenario = f'{HEAVY}floods = "wrong-passwords"\n{OUT_OF_REACH}'.replace(
        "login_ms = 60000", "login_ms = 1000"
    )
    scenario = scenario.replace("seconds = 0.5", "seconds = 1.5")
    assert await failed_checks(nimbus, tmp_path, scenario) == [
        "longest login beside wrong-passwords"
    ]
    assert sources == {"127.0.0.1", "127.1.0.1", "127.1.0.2", "127.1.0.3"}


async def test_heavy_work_fails_when_memory_grows_beside_stalled_clients(
    nimbus, tmp_path, monkeypatch
):
    megabytes = itertools.chain([100, 150, 400], itertools.repeat(120))
    monkeypatch.setattr(heavy_work, "resident_megabytes", lambda _: next(megabytes))
    scenario = f'{HEAVY}floods = "unread-exports"\n{OUT_OF_REACH}'.replace("= 0.5", "= 1")
    found = await run_here(nimbus, tmp_path, scenario, Server(process_id=os.getpid()))
    assert [(check.name, check.result) for check in found.checks if not check.passed] == [
        ("memory growth beside unread-exports", "300 MB")
    ]
    assert "over HTTP/1.1" in found.timelines[1].about  # the fast port has no HTTP/2


def test_a_flood_that_was_turned_away_proves_nothing():
    assert flood_faults({200: 3, 503: 500}, 200, [503]) == []
    assert flood_faults({200: 3, 503: 500}, 200) == ["the flood got 503, not 200"]
    assert flood_faults({503: 500}, 200, [503]) == ["the flood got 503, not 200"]
    assert flood_faults({413: 9}, 0, [503, 0]) == ["the flood got 413, not silence"]


def test_only_a_server_on_ipv4_loopback_is_sent_passwords_from_other_addresses():
    hosts = ("127.0.0.1", "localhost", "[::1]", "192.0.2.1", "127.0.0.1.example.invalid")
    assert [host for host in hosts if is_on_loopback(f"http://{host}:8000")] == [*hosts[:2]]


def test_a_timeline_puts_each_request_in_the_step_in_which_it_was_due():
    samples = [Sample(10, 10, 10.5, 200), Sample(10.5, 10.6, 10.7, 429), Sample(12.99, 13, 14, 0)]
    (load,) = Timeline.of("", 10, 3, {"tenant": samples}).loads
    assert (load.offered, load.admitted, load.other_statuses) == (3, 1, {429: 1, 0: 1})
    assert load.offered_per_second == [2, 2, 0, 0, 0, 2]
    assert load.admitted_per_second == [2, 0, 0, 0, 0, 0]
    assert load.longest_ms == [500, 200, None, None, None, 1010]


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
        "shared-limit",
        "quota",
        "heavy-work",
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
        ('kind = "heavy-work"\nfloods = "logout"', "Did you mean 'logout-all'?"),
        ('kind = "shared-limit"\nlimit = 600', "an equal share of the limit, which is 3.333"),
        ('kind = "limits"\n[[scenarios]]', "unknown key 'scenarios'"),
    ],
)
def test_a_mistake_in_a_plan_is_named_with_its_place(tmp_path, scenario, message):
    with pytest.raises(SetupError, match=re.escape(message)):
        read_plan([write_plan(tmp_path, LIMITS, scenario)], None)
