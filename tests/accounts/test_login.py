import base64
import logging
import re
import unicodedata
from itertools import product
from unittest import mock

import jwt
import pytest
from argon2 import PasswordHasher

from nimbus.flows.service import passwords
from nimbus.flows.sso import connections
from nimbus.flows.startup.master_key import find_master_key
from nimbus.storage.database import Database
from tests.sso.logins import OidcConnected
from tests.sso.oidc_providers import CLIENT_SECRET, ScriptedProvider
from tests.sso.samples import CERTIFICATE, PRIVATE_KEY
from tests.support.console import signed_in
from tests.support.factors import challenged, finish, totp
from tests.support.harness import (
    GATEWAY_TOKEN,
    OPERATOR_TOKEN,
    PASSWORD,
    START,
    expect,
    expect_invalid,
    together,
)
from tests.support.mail import token_mailed_to
from tests.support.oauth import VERIFIER, App, answer_in
from tests.support.receivers import open_receiver, settle

METRICS_TOKEN = "a-metrics-token-for-tests-only-0123456789"


@pytest.fixture
def hashings(monkeypatch):
    """The cost of each Argon2 computation that the server makes from here on."""
    made = []

    class Counting(PasswordHasher):
        def hash(self, *arguments):
            made.append((self.time_cost, self.memory_cost))
            return super().hash(*arguments)

        def verify(self, *arguments):
            made.append((self.time_cost, self.memory_cost))
            return super().verify(*arguments)

    monkeypatch.setattr(passwords, "HASHER", Counting(1, 8, 1))
    return made


async def test_login_gives_tokens_and_their_lifetimes(nimbus, admin):
    tokens = expect(await nimbus.try_login(admin.email), 200)
    assert tokens.pop("access_token")
    assert tokens.pop("refresh_token")
    assert tokens == {
        "token_type": "Bearer",
        "expires_in": 3600,
        "expires_at": "2027-01-15T09:00:00Z",
        "refresh_expires_at": "2027-02-14T08:00:00Z",
        "workspace_id": admin.home,
    }


@pytest.mark.settings(public_url="https://auth.example.com")
async def test_the_access_token_verifies_against_the_published_keys(nimbus, admin):
    published = expect(await nimbus.anonymous.get("/.well-known/jwks.json"), 200)
    assert all("d" not in key for key in published["keys"])
    key = jwt.PyJWKSet.from_dict(published)[jwt.get_unverified_header(admin.token)["kid"]]
    options = {"verify_exp": False, "verify_iat": False}
    claims = jwt.decode(admin.token, key, ["ES256"], options, audience="nimbus")
    assert claims.pop("jti")
    assert claims.pop("sid").startswith("ses_")
    assert claims == {
        "iss": "https://auth.example.com",
        "aud": "nimbus",
        "sub": admin.id,
        "user_id": admin.id,
        "workspace_id": admin.home,
        "email": admin.email,
        "iat": START,
        "issued_at": START,
        "exp": START + 3600,
        "expires_at": START + 3600,
    }


async def test_me_describes_the_user(admin):
    assert expect(await admin.get("auth/me/"), 200) == {
        "type": "user",
        "user_id": admin.id,
        "email": admin.email,
        "workspace_id": admin.home,
        "scopes": ["admin:*"],
        "workspaces": [admin.home],
    }


async def test_a_token_narrowed_at_login_has_those_scopes_only(nimbus, admin):
    narrow = await nimbus.log_in(admin.email, scopes=["contacts:read"])
    assert jwt.decode(narrow.token, options={"verify_signature": False})["scopes"] == [
        "contacts:read"
    ]
    expect(await narrow.get("contacts/"), 200)
    refreshed = nimbus.client(
        expect(await nimbus.refresh(narrow.refresh_token), 200)["access_token"]
    )
    for client in (narrow, refreshed):
        expect(
            await client.post("contacts/", {"email": "a@example.com"}), 403, "insufficient_scope"
        )


async def test_login_cannot_ask_for_more_than_the_role_has(nimbus, admin):
    viewer = await nimbus.member(admin.home, "viewer")
    expect(
        await nimbus.try_login(viewer.email, scopes=["contacts:write"]), 403, "insufficient_scope"
    )
    expect_invalid(await nimbus.try_login(viewer.email, scopes=[]), "scopes")
    expect_invalid(await nimbus.try_login(viewer.email, scope=["contacts:read"]), "scope")


async def test_login_takes_the_first_workspace_joined_unless_told_another(nimbus, admin):
    nimbus.clock.advance(1)
    second, foreign = await nimbus.workspace(), await nimbus.workspace()
    await nimbus.join(second, admin.id, "viewer")
    assert (await nimbus.log_in(admin.email)).home == admin.home
    assert (await nimbus.log_in(admin.email, workspace_id=second)).home == second
    for workspace in (foreign, "ws_unknown", ""):
        expect(
            await nimbus.try_login(admin.email, workspace_id=workspace), 403, "workspace_forbidden"
        )
    homeless = await nimbus.user()
    expect(await nimbus.try_login(homeless["email"]), 403, "workspace_forbidden")


async def test_addresses_and_passwords_are_taken_as_people_mean_them(nimbus, admin):
    user = await nimbus.user(" Zoë@Bücher.Example ", "crème brûlée")
    assert user["email"] == "zoë@bücher.example"
    await nimbus.join(admin.home, user["id"], "member")
    decomposed = unicodedata.normalize("NFD", "crème brûlée")
    for spelling in ("ZOË@BÜCHER.EXAMPLE", "\ufeffzoe\u0308@xn--bcher-kva.example\u00a0"):
        expect(await nimbus.try_login(spelling, decomposed), 200)
    expect(await nimbus.try_login(user["email"], "Crème brûlée"), 401, "invalid_credentials")


async def test_passwords_have_8_to_1024_characters_and_are_stored_as_argon2id(nimbus):
    for length, status in ((7, 400), (8, 201), (1024, 201), (1025, 400)):
        body = {"email": f"u{length}@example.com", "password": "é" * length}
        expect(await nimbus.operator.post("operator/users/", body), status)
    hashes = await nimbus.rows("SELECT password_hash FROM users")
    assert [stored[:10] for (stored,) in hashes] == ["$argon2id$"] * 2


async def test_a_wrong_password_and_an_unknown_address_look_and_cost_the_same(
    nimbus, admin, hashings
):
    disabled = await nimbus.member(admin.home)
    await nimbus.operator.patch(f"operator/users/{disabled.id}/", {"disabled": True})
    hashings.clear()
    answers = [
        await nimbus.try_login(admin.email, "wrong password"),
        await nimbus.try_login("nobody@example.com"),
        await nimbus.try_login(disabled.email),
    ]
    expect(answers[0], 401, "invalid_credentials")
    assert len({answer.content for answer in answers}) == 1
    assert hashings == [(1, 8)] * 3


@pytest.mark.deployments("sqlite-fast", "postgres-public")  # it looks inside one node
async def test_guesses_sent_together_are_throttled_before_any_hashing(nimbus, admin, hashings):
    hashings.clear()
    answers = await together(*(nimbus.try_login(admin.email, f"guess {n}") for n in range(40)))
    allowed = 10
    assert sorted(each.status_code for each in answers) == [401] * allowed + [429] * (40 - allowed)
    refused = await nimbus.try_login(admin.email)
    expect(refused, 429, "rate_limited")
    assert len(hashings) == allowed
    nimbus.clock.advance(int(refused.headers["retry-after"]))
    expect(await nimbus.try_login(admin.email), 200)


async def test_successes_are_not_throttled(nimbus, admin):
    answers = await together(*(nimbus.try_login(admin.email) for _ in range(40)))
    assert {answer.status_code for answer in answers} == {200}


async def test_strangers_cannot_lock_the_owner_out(nimbus, admin):
    for number in range(60):
        await nimbus.try_login(admin.email, "a guess!", ip=f"198.51.100.{number % 50}")
    expect(await nimbus.try_login(admin.email, "a guess!", ip="198.51.100.20"), 429)
    expect(await nimbus.try_login(admin.email, ip="203.0.113.7"), 200)


def as_text(rows):
    """Binary values keep their bytes, which `repr` would escape."""
    cells = (cell for row in rows for cell in row)
    return "\n".join(
        bytes(cell).decode("latin-1") if isinstance(cell, bytes | memoryview) else str(cell)
        for cell in cells
    )


async def every_table(nimbus):
    """The rows of each table that the database says it has, by the table's name."""
    sql = "SELECT name FROM sqlite_master WHERE type = 'table'"
    if nimbus.settings.database_url:
        sql = (
            "SELECT schemaname || '.' || tablename FROM pg_tables"
            " WHERE schemaname NOT IN ('pg_catalog', 'information_schema')"
        )
    return {
        name.rpartition(".")[2]: await nimbus.rows(f"SELECT * FROM {name}")
        for (name,) in await nimbus.rows(sql)
    }


def forms_of(secret):
    """The part of a secret that must stay unknown: as text, and as the bytes that it spells."""
    if isinstance(secret, bytes):
        return [secret]
    if secret.startswith(("nmbapi_", "nmbref_", "nmbcon_")):  # the rest is ids and a checksum
        random = secret[-56:-24]
        return [random.encode(), bytes.fromhex(random)]
    if secret.startswith("eyJ"):
        signature = secret.rpartition(".")[2]
        return [signature.encode(), base64.urlsafe_b64decode(signature + "==")]
    if secret.startswith("whsec_"):
        return [secret[6:].encode(), base64.b64decode(secret[6:])]
    if re.fullmatch("nmbtkt_[a-z2-7]+|[A-Z2-7]{32}", secret):  # a ticket, or a TOTP secret
        start = secret.removeprefix("nmbtkt_")[:32]
        return [start.encode(), base64.b32decode(start, casefold=True)]
    return [secret.encode(), secret.replace("-", "").encode()]  # backup codes lose their dashes


def spellings_of(secret):
    """Plain, in hex, and in both kinds of base64, wherever it starts in a longer value."""
    for form in forms_of(secret):
        yield from (form.decode("latin-1"), repr(form)[2:-1], form.hex(), form.hex().upper())
        for encode, skip in product((base64.b64encode, base64.urlsafe_b64encode), range(3)):
            rest = form[skip:]
            yield encode(rest[: len(rest) // 3 * 3]).decode()


async def account_secrets(nimbus, admin):
    """Yields the secrets of a new user, from the invitation to a second factor."""
    email, first, second, third = "new@example.com", *(f"{n} unrelated words" for n in (3, 4, 5))
    expect(await admin.post("invitations/", {"email": email}), 201)
    link = await token_mailed_to(nimbus, email)
    yield "invitation link", link
    expect(await admin.post("invitations/", {"email": "other@example.com"}), 201)
    accepted = await nimbus.anonymous.post(
        "invitations/accept/", {"token": link, "password": first}
    )
    expect(accepted, 200)
    yield "password from an invitation", first
    expect(await nimbus.anonymous.post("auth/password/reset/", {"email": email}), 204)
    link = await token_mailed_to(nimbus, email)
    yield "reset link", link
    reset = {"token": link, "new_password": second}
    expect(await nimbus.anonymous.post("auth/password/reset/confirm/", reset), 204)
    yield "password from a reset", second
    user = await nimbus.log_in(email, password=second)
    change = {"current_password": second, "new_password": third}
    assert (await user.post("auth/password/", change)).is_success
    yield "changed password", third

    user = await nimbus.member(admin.home)
    secret = expect(await user.post("auth/2fa/totp/", {"password": PASSWORD}), 200)["secret"]
    yield "TOTP secret", secret
    confirmed = await user.post("auth/2fa/totp/confirm/", {"code": totp(nimbus, secret)})
    codes = expect(confirmed, 200)["backup_codes"]
    for code in codes:
        yield "backup code", code
    challenge = await challenged(nimbus, user.email)
    expect(await finish(nimbus, challenge, code=codes[0]), 200)
    yield "two-factor token", challenge["two_factor_token"]


async def oauth_secrets(nimbus, admin):
    visitor, app = await signed_in(nimbus, admin), await App().register(nimbus)
    yield "console cookie", visitor.cookies["nimbus_session"]
    yield "CSRF token", visitor.csrf_token
    yield "OAuth client secret", app.secret
    code = answer_in(await app.ask(visitor, admin.home))["code"]
    yield "OAuth code", code
    tokens = expect(await app.redeem(code), 200)
    yield "PKCE verifier", VERIFIER
    yield "OAuth access token", tokens["access_token"]
    yield "OAuth refresh token", tokens["refresh_token"]
    replaced = expect(await nimbus.operator.post(f"{app.path}secret/"), 200)
    yield "replaced OAuth client secret", replaced["client_secret"]


async def sso_secrets(nimbus, provider):
    acme = await OidcConnected().connect(nimbus, provider)
    yield "SSO client secret", CLIENT_SECRET
    code = (await acme.attempt())["code"]
    yield "SSO code", code
    tokens = expect(await acme.exchange(code), 200)
    yield "SSO access token", tokens["access_token"]
    yield "SSO refresh token", tokens["refresh_token"]
    with mock.patch.object(connections, "new_key_pair", return_value=(CERTIFICATE, PRIVATE_KEY)):
        expect(await acme.admin.post("sso/connections/", {"type": "saml", "draft": True}), 201)
    line = PRIVATE_KEY.splitlines()[-3]
    yield "SAML key as PEM", line
    yield "SAML key as DER", base64.b64decode(line)


async def webhook_secrets(nimbus, admin, receiver):
    """The webhook stays subscribed, so the events of all later steps are stored too."""
    webhook = await receiver.subscribe(admin, "*")
    yield "webhook URL", receiver.url.partition("?")[2]
    yield "webhook secret", webhook["signing_secret"]
    rotated = expect(await admin.post(f"{webhook['path']}rotate-secret/"), 201)
    yield "rotated webhook secret", rotated["signing_secret"]


async def api_secrets(nimbus, admin):
    session = await nimbus.log_in(admin.email)
    yield "password", PASSWORD
    yield "access token", session.token
    yield "refresh token", session.refresh_token
    renewed = expect(await nimbus.refresh(session.refresh_token), 200)
    yield "renewed access token", renewed["access_token"]
    yield "renewed refresh token", renewed["refresh_token"]
    key = await session.new_key()
    await key.verify()
    await key.get(f"contacts/{key.token}/", params={"token": session.token})
    yield "API key", key.token
    successor = expect(await session.post(f"{key.path}rotate/", {"grace_seconds": 60}), 201)
    yield "rotated API key", successor["key"]
    await nimbus.try_login(admin.email, "a wrong password")
    yield "wrong password", "a wrong password"
    batch = {"requests": [{"token": key.token}]}
    expect(await nimbus.client(GATEWAY_TOKEN).post("auth/verify/batch/", batch), 200)
    yield "gateway token", GATEWAY_TOKEN
    assert (await nimbus.client(METRICS_TOKEN).get("operator/metrics/")).status_code == 200
    yield "metrics token", METRICS_TOKEN
    yield "operator token", OPERATOR_TOKEN
    yield "master key", find_master_key(nimbus.settings)
    yield "signing key", nimbus.service.access_tokens.signing_key.encoded


@pytest.mark.settings(allow_private_urls=True, metrics_token=METRICS_TOKEN)
async def test_no_secret_reaches_the_log_or_storage(nimbus, enterprise_admin, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG, "nimbus")
    admin, secrets, rows, filled = enterprise_admin, [], [], set()
    commit_each = Database.commit_each

    async def noting_commit(database, transactions, *arguments):
        """Some rows, such as queued mail, are deleted before a test could read them."""
        rows.extend(statement.arguments for each in transactions for statement in each)
        return await commit_each(database, transactions, *arguments)

    async def read_tables():
        for name, found in (await every_table(nimbus)).items():
            rows.extend(found)
            filled.update([name] if found else [])

    monkeypatch.setattr(Database, "commit_each", noting_commit)
    async with open_receiver() as receiver:
        with ScriptedProvider(nimbus.clock) as provider:
            for steps in (
                webhook_secrets(nimbus, admin, receiver),
                api_secrets(nimbus, admin),
                account_secrets(nimbus, admin),
                oauth_secrets(nimbus, admin),
                sso_secrets(nimbus, provider),
            ):
                async for secret in steps:
                    secrets.append(secret)
                    await read_tables()  # a later step may delete or overwrite a row
        await settle(nimbus)
        key = await admin.new_key()
        await key.verify()
        await nimbus.restart()  # which writes the buckets and usage counts
        await read_tables()
    stored = as_text(rows)
    logged = repr([vars(record) for record in caplog.records if record.name.startswith("nimbus")])
    assert key.id in stored
    assert key.id in logged
    assert filled >= {
        *("users", "sessions", "api_keys", "audit_log", "checkpoints", "secrets", "invitations"),
        *("totp_enrolments", "factors", "backup_codes", "spent", "oauth_apps", "oauth_codes"),
        *("sso_connections", "sso_links", "webhooks", "events", "deliveries", "key_usage"),
    }
    leaks = {
        f"{name} in {place}"
        for name, secret in secrets
        for place, text in (("storage", stored), ("the log", logged))
        if any(spelling in text for spelling in spellings_of(secret))
    }
    assert not leaks


@pytest.mark.deployments("sqlite-fast", "postgres-public")  # it looks inside one node
async def test_signatures_are_remembered_only_for_tokens_in_use(nimbus, admin):
    idle, cached_claims = (
        await nimbus.log_in(admin.email),
        nimbus.service.access_tokens.cached_claims,
    )
    for _ in range(2):
        nimbus.clock.advance(60)
        await nimbus.log_in(admin.email)
        await admin.verify()
    assert (cached_claims(idle.token.encode()), bool(cached_claims(admin.token.encode()))) == (
        None,
        True,
    )
    expect(await idle.verify(), 200)
