"""A plans file is read as it was meant, or its mistake is named with its place."""

import re
import tomllib

import pytest

from nimbus.cli.main import main
from nimbus.domain.access.route_rules import BUILT_IN_RULES
from nimbus.domain.errors import SetupError
from nimbus.settings.rules_file import load_rules
from nimbus.settings.toml_lines import line_of
from tests.support.deployments import EXAMPLES
from tests.support.harness import expect

EXAMPLE = EXAMPLES / "plans.toml"
GOOD = {"name": '"m"', "per": '"key"', "limit": "10", "window": '"1m"'}
ROUTE = '[[route]]\npath = "/a"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, **given):
        (file := tmp_path / "plans.toml").write_text(text, encoding="utf-8")
        return load_rules(file, **given)

    return load


def pairs(**changes):
    return [f"{key} = {value}" for key, value in (GOOD | changes).items() if value is not None]


def inline(**changes):
    return f"[plans.free]\nlimits = [\n  # a comment\n  {{ {', '.join(pairs(**changes))} }},\n]\n"


def as_tables(**changes):
    return "\n".join(["[[plans.free.limits]]", *pairs(**changes), ""])


def test_both_spellings_and_python_give_the_same_plans_with_the_built_in_rules(load):
    rules = load(inline(burst="3"))
    [limit] = rules.plans.by_name["free"].limits
    assert (limit.name, limit.limit, limit.window_us, limit.burst) == ("m", 10, 60_000_000, 3)
    assert list(rules) == list(BUILT_IN_RULES)
    assert load(as_tables(burst="3")).plans == rules.plans
    assert load_rules(None, tomllib.loads(inline(burst="3"))["plans"]).plans == rules.plans
    assert BUILT_IN_RULES.plans.by_name == {}
    assert len(list(load(inline() + ROUTE + "public = true"))) == 1


@pytest.mark.parametrize(
    ("changes", "field", "value"),
    [
        ({"window": '" Month "'}, "window", "month"),
        ({"window": '"2 H"'}, "window_us", 7_200_000_000),
        ({"window": '"24h"'}, "window_us", 86_400_000_000),
        ({"window": '"day"', "limit": "1_000_000_000_000_000"}, "limit", 10**15),
        ({"per": '"Workspace"'}, "per", "workspace"),
        ({"category": '"Export "'}, "category", "export"),
        ({"name": '"cafe\u0301"'}, "name", "caf\u00e9"),
    ],
)
def test_values_are_taken_as_people_type_them(load, changes, field, value):
    assert getattr(load(inline(**changes)).plans.by_name["free"].limits[0], field) == value


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("windw", '"1m"', "unknown key 'windw'. Did you mean 'window'?"),
        ("max_keys", "1", "write it above the plan's limits"),
        ("default_plan", '"free"', "default_plan: move it to the top of the file"),
        *(
            ("name", f'"{name}"', "name: use up to 40")
            for name in ("a/b", "a:b", "a b", "", "a" * 41)
        ),
        ("name", '"max_keys"', "is the name of a built-in limit"),
        ("per", '"keys"', "Did you mean 'key'?"),
        ("per", '"address"', "give a public route a rate_limit"),
        *(("limit", each, "from 1 to 100,000,000.") for each in ("0", "true", "100_000_001")),
        ("limit", "10.0", "without a decimal point"),
        ("limit", '"10"', "without quotes"),
        ("burst", "0", "burst: give a whole number from 1"),
        *(("window", f'"{each}"', 'Write "day"') for each in ("1d", "1 day")),
        ("window", '"1M"', 'Write "1m" for minutes, or "month"'),
        *(("window", f'"{each}"', "from 1 second to 24 hours") for each in ("0s", "25h")),
        ("window", '"monthly"', "Did you mean 'month'?"),
        ("window", '"daily"', "Did you mean 'day'?"),
        ("window", '"30d"', "Did you mean 'month'?"),
        ("window", '"5 min"', "Did you mean '5m'?"),
        ("window", '"hour"', "Did you mean '1h'?"),
        ("window", "60", "Did you mean '60s'?"),
        *(("window", each, 'give "day" or "month"') for each in ('"1.5h"', '"-1s"', '""', "true")),
        ("category", '["a"]', "category: give a name in quotes"),
        ("shadow", '"false"', "shadow: give true or false"),
    ],
)
def test_a_mistake_in_a_limit_is_named_with_its_line(load, key, value, message):
    own_line = 2 + list(GOOD | {key: value}).index(key)
    for text, line in ((inline(**{key: value}), 4), (as_tables(**{key: value}), own_line)):
        place = rf"plans.toml, plan 'free', limit '.*' \(line {line}\): .*"
        with pytest.raises(SetupError, match=place + re.escape(message)):
            load(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (inline(name=None), "plan 'free', limit 1 (line 4): name is missing"),
        (inline(window=None), "limit 'm' (line 4): window is missing"),
        (inline(window='"day"', burst="1"), "(line 4): burst: a quota has none"),
        (inline(window='"day"', limit=10**15 + 1), "from 1 to 1,000,000,000,000,000"),
        (as_tables() + as_tables(name='"M"'), "(line 7): name: the plan has another limit"),
        (
            "[plans.free]\n\nmax_key = 1",
            "(line 3): unknown key 'max_key'. Did you mean 'max_keys'?",
        ),
        ("[plans.free]\nkey_rate_limit = 0", "plan 'free' (line 2): key_rate_limit: give a whole"),
        ("[plans.free.limits]\nname = 'a'", "begin each limit with [[plans.free.limits]]"),
        ("[plans.free]\nlimits = [1]", "limit 1 (line 2): give a table"),
        ("[[plans.free]]", "plan 'free' (line 1): give a table"),
        ("[[plans]]", "plans: begin each with [plans.NAME]"),
        ("[plan.free]", "unknown key 'plan'. Did you mean 'plans'?"),
        ('[plans."a b"]', "plan 'a b' (line 1): name: use up to 40"),
        ("[plans.free]\n[plans.Free]", "(line 2): its name is too like"),
        (
            'default_plan = "fre"\n[plans.free]',
            "(line 1): default_plan: no plan is named 'fre'. Did",
        ),
        ('default_plan = "free"\nbuilt_in = true', "Add [plans.free]."),
        ('[plans.free]\ndefault_plan = "free"', "(line 2): default_plan: move it to the top"),
        ('[plans]\ndefault_plan = "free"', "(line 2): default_plan: move it to the top"),
        (ROUTE + 'public = true\ndefault_plan = "a"', "route 1 (line 1): default_plan: move it"),
        ("built_in = false\n[plans.free]", "no rules"),
        (ROUTE + "public = true\ncost = 0", "cost: no plan counts a public route"),
        (ROUTE + 'public = true\ncategory = "a"', "category: no plan counts a public route"),
        (ROUTE + "public = true\nrate_limit = 0", "rate_limit: give a whole number from 1"),
        (ROUTE + 'scope = "a:read"\nrate_limit = 1', "rate_limit: only a public route"),
        (ROUTE + 'scope = "a:read"\ncost = -1', "cost: give a whole number from 0"),
        (ROUTE + 'scope = "a:read"\ncost = true', "cost: give a whole number from 0"),
        (
            inline(burst="2", category='"write"') + ROUTE + 'scope = "a:read"\ncost = 3',
            "route 1 (line 6): cost: the limit 'm' of the plan 'free' never admits more than 2",
        ),
    ],
)
def test_any_other_mistake_is_named_with_its_place(load, text, message):
    with pytest.raises(SetupError, match=re.escape(message)):
        load(text)


@pytest.mark.parametrize(
    "changes", [{"category": '"write"'}, {"category": '"b"'}, {"shadow": "true"}, {"burst": "11"}]
)
def test_a_cost_is_held_only_to_the_limits_that_could_refuse_it(load, changes):
    [rule] = load(inline(**changes) + ROUTE + 'methods = "GET"\nscope = "a:read"\ncost = 11')
    assert rule.cost == 11


def test_plans_are_given_in_one_place(load):
    assert load("built_in = true", plans={"a": {}}, default_plan="a").plans.default == "a"
    with pytest.raises(SetupError, match="has plans too"):
        load(inline(), plans={"a": {}})
    with pytest.raises(SetupError, match="default_plan: give plans too"):
        load(inline(), default_plan="free")


def test_lines_are_found_past_strings_and_comments_that_look_like_tables():
    text = (
        'a = """\n[[b]]\n\\""" """"\n'
        "c = '''\n[[b]]''' # [[b]] \"\n"
        "d = [1.5, 1979-05-27 07:32:00, '#]',\n  {}]\n"
        '[[b]]\n[[ "b" ]]\n[[b.e]]\nf . "g.h" = 1'
    )
    assert tomllib.loads(text)["b"][1] == {"e": [{"f": {"g.h": 1}}]}
    paths = [("c",), ("d", 3), ("b", 0), ("b", 1, "absent"), ("b", 1, "e", 0, "f", "g.h"), ("z",)]
    assert [line_of(text, path) for path in paths] == [4, 7, 8, 9, 11, None]


def test_the_command_explains_what_a_request_pays(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("nimbus.cli.main.configure_logging", lambda level: None)

    def check(*words):
        assert main(["routes", "check", *map(str, words)]) == 0
        return capsys.readouterr().out

    assert "warning" not in check(EXAMPLE)
    documented = (EXAMPLES.parent / "docs/route-rules.md").read_text()
    shown = re.search(r"(?s)POST /api/v1/exports/\n(.*?)\.\.\.\n", documented)[1]
    assert check(EXAMPLE, "POST", "/api/v1/exports/").startswith(shown)
    reading = check(EXAMPLE, "GET", "/api/v1/sends/")
    assert "categories: read\ncost: 1\n" in reading
    assert re.findall(r"pays 1 to (\w+):", reading) == ["monthly"] * 3
    assert "60 a minute for each client address" in check(EXAMPLE, "GET", "/status")
    (file := tmp_path / "plans.toml").write_text(inline(category='"writes"'))
    assert re.search("warning: no rule has the category 'writes'.*mean 'write'", check(file))


@pytest.mark.deployments("sqlite-fast")
@pytest.mark.settings(routes=EXAMPLE)
async def test_the_example_gives_a_free_workspace_five_exports_a_day(nimbus, admin):
    key = await admin.new_key(scopes=["exports:write"])
    export = {"X-Forwarded-Method": "POST", "X-Forwarded-Uri": "/api/v1/exports/"}
    for _ in range(5):
        assert expect(await key.verify(headers=export), 200)["plan"] == "free"
    assert (
        expect(await key.verify(headers=export), 429, "quota_exceeded")["limit_name"] == "exports"
    )
    nimbus.clock.advance(86_400)
    expect(await key.verify(headers=export), 200)
