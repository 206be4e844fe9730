"""The tree of rules, and the shortcuts in reading a path, against the plain matcher."""

from itertools import product
from urllib.parse import quote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nimbus.domain.access.route_patterns import new_rule, parse_methods
from nimbus.domain.access.route_rules import decide, read_path
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.errors import Problem
from tests.access import plain_matcher
from tests.access.test_path_spellings import NOISE

# Few words, so that rules overlap. Full-width stars are literals whose loose forms are wildcards.
SPELLINGS = ["A", "a.", "a ", " a", "é", "e\u0301", "É", "i", "ı", "İ", "＊", "＊＊", "a.b"]
WORDS = st.sampled_from(["a", "b"]) | st.sampled_from(["a", "b", *SPELLINGS])
QUERY_PIECES = [
    *("_method", "_METHOD", "method", "%6Dethod", "metho%44", "%5F", "%2e", "%20", "%5B", "%0A"),
    *("_", ".", "+", " ", "[", "=", "=PUT", "&", ";", "x", "%", "%25", "é", "?"),
]


@st.composite
def rules(draw):
    segments = draw(st.lists(WORDS | st.sampled_from(["*", "{id}"]), max_size=3))
    if segments and draw(st.booleans()):
        segments[draw(st.integers(0, len(segments) - 1))] = "{workspace_id}"
    segments += draw(st.sampled_from([[], ["**"]]))
    methods = draw(st.sampled_from([None, "GET", "POST", "GET POST"]))
    return new_rule(
        "/" + "/".join(segments) + "/" * bool(segments), methods and parse_methods(methods), None
    )


def assert_same(expected, actual):
    try:
        wanted = expected()
    except plain_matcher.Refused as refusal:
        with pytest.raises(Problem, match=str(refusal)) as raised:
            actual()
        assert (raised.value.status, raised.value.code) == (403, "no_route")
    else:
        assert actual() == wanted


def assert_decided_alike(tree, method, target):
    def by_the_tree():
        match = decide(tree, method, target)
        return id(match.rule), match.workspace_id

    def one_by_one():
        rule, workspace_id = plain_matcher.decide(tree.in_order, method, target)
        return id(rule), workspace_id  # two rules can be equal, and the first must decide

    assert_same(one_by_one, by_the_tree)


@settings(max_examples=300)
@given(
    st.lists(rules(), max_size=12),
    st.lists(st.lists(WORDS | st.sampled_from(["*", "**", "c"]), max_size=4), min_size=5),
)
def test_the_tree_decides_as_the_rules_do_one_by_one(listed, paths):
    tree = RuleTree(listed)
    for segments, method in product(paths, ["GET", "HEAD", "POST", "PURGE", "get", ""]):
        assert_decided_alike(tree, method, quote("/" + "/".join(segments), safe="/*"))


def test_every_spelling_of_a_segment_meets_every_other_as_in_the_plain_matcher():
    for written, sent, shape in product(["a", *SPELLINGS], SPELLINGS, ["/{}/", "/{}/b", "/b/{}/"]):
        tree = RuleTree(new_rule(path, None, None) for path in (shape.format(written), "/**"))
        assert_decided_alike(tree, "GET", shape.format(quote(sent)))


@given(st.lists(rules(), max_size=12))
def test_the_tree_finds_the_first_rule_that_shadows_another(listed):
    tree = RuleTree(listed)
    for index, rule in enumerate(listed):
        earlier = (at for at in range(index) if plain_matcher.shadows(listed[at], rule))
        assert tree.first_to_shadow(index) == next(earlier, None)


def assert_read_alike(target):
    assert_same(lambda: plain_matcher.read_path(target), lambda: read_path(target))


@settings(max_examples=500)
@given(
    st.lists(st.sampled_from([*NOISE, "/", "/", "/a", "a" * 1023, "%C3%A9"]) | st.characters()),
    st.lists(st.sampled_from(QUERY_PIECES)),
)
def test_a_target_is_read_as_with_every_check(path, query):
    assert_read_alike("".join(path))
    assert_read_alike("/" + "".join(path))
    assert_read_alike("/a?" + "".join(query))


def test_every_short_target_is_read_as_with_every_check():
    for pieces in product(["", "/", ".", "a", "%20", "a" * 1024], repeat=5):
        assert_read_alike("".join(pieces))
    for pieces in product(QUERY_PIECES, repeat=3):
        assert_read_alike(f"/?{''.join(pieces)}=PUT")
    for code in range(256):
        assert_read_alike(f"/a{chr(code)}")
        assert_read_alike(f"/a%{code:02x}")


class CountedPath(list):
    reads = 0

    def __getitem__(self, place):
        self.reads += 1
        return super().__getitem__(place)


def steps(patterns, segments):
    path = CountedPath(segments)
    RuleTree(new_rule(pattern, None, None) for pattern in patterns).indexes_for(path)
    return path.reads


@pytest.mark.parametrize("count", [10, 3000])
def test_a_look_up_takes_one_step_for_each_segment_however_many_rules_there_are(count):
    assert steps([f"/api/{number}/*" for number in range(count)], ["api", "9", "x"]) == 3


def test_a_path_that_fits_every_mix_of_wildcards_visits_no_node_twice():
    patterns = ["/" + "/".join(mix) for mix in product("a*", repeat=8)]
    assert steps(patterns, ["a"] * 10_000) == 2**9 - 1
