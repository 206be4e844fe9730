"""The one verdict, which every way of guarding drives."""

import gc

import pytest

from nimbus.actors.messages.verdicts import AdmitVisitor, JudgeKey
from nimbus.actors.state.accounts import Account, Profile
from nimbus.actors.state.ledger import Ledger
from nimbus.actors.state.workspace_state import Person, WorkspaceState
from nimbus.domain.access.callers import Verdict
from nimbus.domain.access.needs import Needs
from nimbus.domain.audit.usage_counts import Attempt
from nimbus.domain.credentials.access_tokens import AccessTokens, SigningKey, new_signing_key
from nimbus.domain.credentials.opaque_tokens import TokenMint
from nimbus.domain.errors import overloaded
from nimbus.domain.ids import new_id
from nimbus.domain.records import ApiKey, Session, Workspace
from nimbus.domain.scopes import ScopeCatalogue, parse_scopes
from nimbus.flows.verdicts.steps import VerdictRequest, VerdictSteps
from nimbus.http.guard.exchange import Exchange
from tests.support.harness import START, expect

HOME, OTHER, USER = new_id("ws", START), new_id("ws", START), new_id("usr", START)


class Node:
    """Two workspaces and the steps, with no event loop, database or mailbox."""

    def __init__(self):
        self.mint = TokenMint(b"s" * 32)
        self.tokens = AccessTokens(new_signing_key(), issuer="https://nimbus.example")
        self.steps = VerdictSteps(self.mint, self.tokens, lambda: START)
        self.states, self.sent = {}, []
        for id in (HOME, OTHER):
            state = self.states[id] = WorkspaceState(id, Ledger(lambda: None), ScopeCatalogue())
            state.put_workspace(Workspace(id, "Acme", "enterprise", START))
            roles = {HOME: "admin", OTHER: "admin"}
            account = Account(USER, Profile("a@example.com", False, roles, (HOME, OTHER)))
            state.put_person(USER, Person("admin", account))

    def key(self, scope, **terms):
        text, minted = self.mint.new_key(HOME)
        facts = (HOME, "a key", minted.prefix, minted.digest, (scope,), START, USER, "admin")
        self.states[HOME].put_key(ApiKey(new_id("key", START), *facts, **terms))
        return text.encode()

    def session(self):
        """Its access token and its cookie."""
        cookie = self.mint.new_refresh_token(HOME, new_id("ses", START), in_browser=True)
        facts = (None, "", None, START, cookie.digest, START + 60, START + 60)
        session = Session(cookie.session_id, HOME, USER, *facts)
        self.states[HOME].put_session(session)
        token = self.tokens.issue(session, "a@example.com", int(START), int(START) + 60)
        return token.encode(), cookie.text

    def drive(self, request, meanwhile=lambda: None):
        step = self.steps.begin(request)
        meanwhile()
        while not isinstance(step, Verdict):
            self.sent.append((request.addressee, type(step)))
            reply = step.answer(self.states[request.addressee], START)
            step = self.steps.after_reply(request, reply)
        return step


def asking(credential, workspace_id=None, from_cookie=False, **needs):
    return VerdictRequest(credential, Attempt(None), workspace_id, Needs(**needs), from_cookie)


@pytest.mark.parametrize("workspace_id", [None, HOME, OTHER], ids=["none", "home", "other"])
def test_an_actor_refuses_a_lacking_scope_and_the_refusal_spends_a_token(workspace_id):
    node = Node()
    key = node.key("contacts:read", workspace_ids=(OTHER,))
    verdict = node.drive(asking(key, workspace_id, scopes=("contacts:write",)))
    assert (verdict.caller, verdict.refusal.members) == (None, {"scope": "contacts:write"})
    assert verdict.limit_status.remaining == verdict.limit_status.limit - 1
    assert node.sent == [(HOME, JudgeKey), (OTHER, AdmitVisitor)][: 1 + (workspace_id == OTHER)]


@pytest.mark.parametrize("workspace_id", [HOME, OTHER], ids=["home", "other"])
def test_over_the_limit_only_an_urgent_request_that_has_the_scope_goes_on(workspace_id):
    node = Node()
    key = node.key("webhooks:write", workspace_ids=(OTHER,), rate_limit=1)
    assert node.drive(asking(key)).refusal is None
    for scope, urgent, goes_on in [
        ("webhooks:write", True, True),
        ("webhooks:write", False, False),
        ("admin:*", True, False),
    ]:
        verdict = node.drive(asking(key, workspace_id, scopes=(scope,), urgent=urgent))
        assert (verdict.refusal.code, verdict.caller is not None) == ("rate_limited", goes_on)


def test_the_hint_for_an_unknown_scope_is_worked_out_only_for_a_request_within_its_limit(
    monkeypatch,
):
    node, hints = Node(), []
    monkeypatch.setattr("nimbus.domain.scopes.suggest", lambda *it: hints.append(it) or "")
    key, codes = node.key("admin:*", rate_limit=1), []
    for credential in (b"", key, key):
        request = asking(credential)
        request.add_scopes("contacts:raed", parse_scopes, ScopeCatalogue())
        codes.append(node.drive(request).refusal.code)
    assert (codes, len(hints)) == (["credentials_missing", "invalid_request", "rate_limited"], 1)


def test_a_scope_that_a_request_names_is_not_counted_as_used_before_its_verdict():
    request = asking(b"")
    request.add_scopes("admin:*", parse_scopes, ScopeCatalogue())
    assert (request.needs.scopes, request.attempt.scopes) == (("admin:*",), ())


def test_a_target_that_cannot_answer_refuses_with_the_limit_status_of_the_home():
    node = Node()
    request = asking(node.key("contacts:read", workspace_ids=(OTHER,)), OTHER)
    at_home = node.steps.begin(request).answer(node.states[HOME], START)
    node.steps.after_reply(request, at_home)
    verdict = node.steps.after_failure(request, overloaded())
    assert (verdict.caller, verdict.refusal.status) == (None, 503)
    assert verdict.limit_status.remaining == verdict.limit_status.limit - 1


def test_a_signing_key_that_is_dropped_during_a_verdict_ends_its_tokens_but_no_cookie():
    node = Node()
    token, cookie = node.session()

    def rotate():
        node.tokens.use_keys([SigningKey(new_signing_key())])

    assert node.drive(asking(token), rotate).refusal.code == "token_invalid"
    assert node.drive(asking(cookie, from_cookie=True), rotate).refusal is None


async def test_a_refused_request_for_no_route_leaves_nothing_in_memory(nimbus):
    def exchanges():
        gc.collect()
        return sum(type(each) is Exchange for each in gc.get_objects())

    before = exchanges()
    for _ in range(50):
        expect(await nimbus.anonymous.get("nowhere/"), 404)
    assert exchanges() - before < 5
