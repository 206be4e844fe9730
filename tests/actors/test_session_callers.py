"""A session's caller is reused, but never after a change to anything that it was made from."""

import pytest
from msgspec.structs import replace

from nimbus.actors.state.accounts import Account, Profile
from nimbus.actors.state.ledger import Ledger
from nimbus.actors.state.workspace_state import Person, WorkspaceState
from nimbus.domain.records import Session
from nimbus.domain.scopes import ScopeCatalogue

SESSION = Session("ses", "home", "usr", None, "", None, 0, b"", 60, 60)
PROFILE = Profile("a@example.com", False, {"home": "member"}, ("home",))


def new_state():
    state = WorkspaceState("home", Ledger(lambda: None), ScopeCatalogue())
    state.put_person("usr", Person("member", Account("usr", PROFILE)))
    state.put_session(SESSION)
    return state


def put_role(role):
    return lambda state: state.put_person("usr", replace(state.people["usr"], role=role))


def put_profile(profile):
    return lambda state: setattr(state.people["usr"].account, "profile", profile)


CHANGES = {
    "role": put_role("viewer"),
    "another workspace": put_profile(replace(PROFILE, workspaces=("home", "other"))),
    "e-mail address": put_profile(replace(PROFILE, email="b@example.com")),
    "disabled": put_profile(replace(PROFILE, disabled=True)),
    "left": put_role(None),
    "user deleted": put_profile(Profile()),
    "narrowed": lambda state: state.put_session(replace(SESSION, scopes=("contacts:read",))),
    "read again": lambda state: state.put_session(replace(SESSION, two_factor=True)),
    "logged out": lambda state: state.drop_sessions(["ses"]),
    "new scope": lambda state: state.scopes.add(["invoices:read"]),
    "workspace deleted": lambda state: state.put_workspace(None),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_shows_in_the_next_caller(change):
    used, unused = new_state(), new_state()
    before = used.caller_of_session("ses")
    assert used.caller_of_session("ses") is before
    for state in (used, unused):
        CHANGES[change](state)
    assert used.caller_of_session("ses") == unused.caller_of_session("ses") != before


@pytest.mark.parametrize("change", ["logged out", "workspace deleted"])
def test_no_caller_outlives_its_session(change):
    state = new_state()
    state.caller_of_session("ses")
    CHANGES[change](state)
    assert not state._live_sessions
