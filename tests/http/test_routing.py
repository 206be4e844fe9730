"""Our router finds the route that Quart's own, which is Werkzeug's, would find."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from werkzeug.exceptions import MethodNotAllowed, NotFound
from werkzeug.routing import Map, Rule

from nimbus.http.guard.routing import Router
from nimbus.http.route_table import ALL_ROUTES

ROUTES = [route for routes in ALL_ROUTES.values() for route in routes if not route.convention]
ROUTER = Router(ROUTES)
RULES = [Rule(route.path, methods=[route.method], endpoint=route.name) for route in ROUTES]
WERKZEUG = Map(RULES, merge_slashes=False).bind("")
METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "get")
WORDS = sorted({word for route in ROUTES for word in route.path.split("/")})


def assert_as_werkzeug(method, path):
    route, ids = ROUTER.find(method, path)
    try:
        expected = WERKZEUG.match(path, method)
    except MethodNotAllowed as error:
        expected = 405, ", ".join(sorted(error.valid_methods))
    except NotFound:
        expected = 404, None
    miss = ROUTER.explain_miss(path)
    assert ((route.name, ids) if route else (miss.status, miss.members.get("allow"))) == expected
    assert ROUTER.knows(path) == (miss.status == 405 and not path.startswith("//"))


@pytest.mark.parametrize("method", METHODS)
def test_every_route_is_found_as_werkzeug_finds_it(method):
    for route in ROUTES:
        path = route.path.replace("<", "").replace(">", "")
        assert_as_werkzeug(method, path)
        assert_as_werkzeug(method, "/" + path)


@st.composite
def near_misses(draw):
    segments = draw(st.sampled_from(ROUTES)).path.split("/")[1:-1]
    words = st.sampled_from(WORDS) | st.sampled_from(["", ".", "..", "new"]) | st.text(max_size=3)
    for _ in range(draw(st.integers(1, 2))):
        start = draw(st.integers(0, len(segments)))
        segments[start : start + draw(st.integers(0, 1))] = draw(st.lists(words, max_size=1))
    return "/".join(["", *segments, ""])


@settings(max_examples=1000)
@given(st.sampled_from(METHODS), near_misses())
def test_a_path_near_a_route_is_matched_or_missed_as_werkzeug_does(method, path):
    assert_as_werkzeug(method, path)
