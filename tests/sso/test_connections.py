import importlib.util

import pytest

from tests.sso.logins import OidcConnected, on, path_of
from tests.sso.oidc_providers import CLIENT_SECRET, ScriptedProvider
from tests.sso.samples import CERTIFICATE, METADATA, NAMES, sample
from tests.support.harness import expect, expect_invalid

PATH = "sso/connections/"
SAML = {"type": "saml", "metadata_xml": METADATA, "domains": ["acme.test"]}
XML = {"Content-Type": "application/xml"}
private = pytest.mark.settings(allow_private_urls=True)


@on("sqlite-fast")
async def test_real_providers_files_are_taken_as_they_are(enterprise_admin):
    for name in NAMES:
        data, facts = sample(name)
        response = await enterprise_admin.post(f"{PATH}?domains=a.test", content=data, headers=XML)
        made = expect(response, 201)
        (certificate,) = made["signing_certificates"]
        assert (made["idp_entity_id"], made["idp_sso_url"], certificate["expires_at"][:10]) == facts
        has_expired = any("expired on" in warning for warning in made["warnings"])
        assert has_expired == (name in ("entra-app", "onelogin-post-only"))


async def test_a_draft_gives_the_providers_values_first_and_takes_its_file_later(
    nimbus, enterprise_admin
):
    admin = enterprise_admin
    expect_invalid(await admin.post(PATH, {"type": "saml"}), "metadata_xml")
    body = {"type": "SAML", "draft": True, "domains": " @Acme.test; bücher.test,"}
    draft = expect(await admin.post(PATH, body), 201)
    assert (draft["draft"], draft["domains"]) == (True, ["acme.test", "bücher.test"])
    assert "_" not in draft["acs_url"]
    ours = await nimbus.anonymous.get(path_of(draft["metadata_url"]))
    assert f'entityID="{draft["sp_entity_id"]}"' in ours.text
    expect(await nimbus.anonymous.get(path_of(draft["start_url"])), 409)
    expect(await admin.patch(f"workspaces/{admin.home}/", {"require_sso": True}), 409)

    path = f"{PATH}{draft['id']}/"
    for wrong, kind in (
        (ours.content, "service provider's"),
        (CERTIFICATE.encode(), "certificate"),
    ):
        assert kind in expect_invalid(await admin.patch(path, content=wrong), "metadata_xml")
    ready = expect(await admin.patch(path, content=METADATA.encode("utf-16")), 200)
    assert (ready["draft"], ready["idp_entity_id"], ready["warnings"]) == (False, "urn:café", [])
    assert (ready["acs_url"], ready["domains"]) == (draft["acs_url"], draft["domains"])
    assert expect(await admin.get(PATH), 200)["results"] == [ready]


@on("sqlite-fast")
async def test_bad_fields_are_named(enterprise_admin):
    for field, value in (
        ("domains", "*.acme.test"),
        ("domains", "ada@acme.test"),
        ("default_role", "owner"),
        ("group_roles", {"Staff": "owner"}),
        ("redirect_uris", ["http://app.acme.test/"]),
        ("redirect_uris", ["javascript:alert(1)"]),
        ("client_id", "for the other protocol"),
        ("idp_metadata_url", "https://idp.test/as-well"),
    ):
        expect_invalid(await enterprise_admin.post(PATH, SAML | {field: value}), field)


@on("sqlite-fast")
async def test_a_providers_private_address_is_not_contacted(enterprise_admin, provider):
    oidc = {"type": "oidc", "client_id": "c", "client_secret": "s"}
    for url in (provider.url, provider.url.replace("http:", "https:")):
        for terms, field in ((oidc, "issuer"), ({"type": "saml"}, "idp_metadata_url")):
            refusal = expect_invalid(await enterprise_admin.post(PATH, terms | {field: url}), field)
            assert "--allow-private-urls" in refusal
    assert provider.requests == []


@private
async def test_secrets_are_sealed_and_never_shown_or_sent_to_a_new_issuer(nimbus, acme):
    expect(await acme.admin.post(PATH, SAML), 201)
    everything = [
        (await acme.admin.get(PATH)).text,
        await nimbus.rows("SELECT * FROM sso_connections"),
        await nimbus.rows("SELECT * FROM audit_log"),
    ]
    assert CLIENT_SECRET not in str(everything)
    assert "PRIVATE KEY" not in str(everything)
    with ScriptedProvider(nimbus.clock) as other:
        expect_invalid(await acme.admin.patch(acme.path, {"issuer": other.url}), "client_secret")
        assert other.requests == []


@private
async def test_another_provider_ends_the_sessions_and_links_of_the_first(nimbus, acme, resume):
    ada = await acme.log_in()
    await acme.edit(name="Renamed", client_secret="a new one")
    expect(await ada.verify(), 200)
    with ScriptedProvider(nimbus.clock) as acme.provider:
        await acme.edit(issuer=acme.provider.url, client_secret="another")
        expect(await ada.verify(), 401, "token_revoked")
        assert (await acme.log_in(email="eve@acme.test")).id != ada.id  # the same sub
        assert (await acme.log_in(sub="new")).id == ada.id
        await resume(nimbus)  # the clean-up of the old links must spare the new ones
        assert (await acme.log_in(sub="new", email="renamed@acme.test")).id == ada.id


@private
@pytest.mark.usefixtures("resume")
async def test_deleting_a_connection_ends_its_tokens_and_codes_at_once(nimbus, acme):
    ada, code = await acme.log_in(), (await acme.attempt())["code"]
    key = await ada.new_key(scopes=["contacts:read"])
    expect(await acme.admin.delete(acme.path), 204)
    for _ in range(2):
        expect(await ada.verify(), 401, "token_revoked")
        expect(await nimbus.refresh(ada.refresh_token), 401, "token_revoked")
        expect(await acme.exchange(code), 401, "token_invalid")
        expect(await nimbus.anonymous.get(path_of(acme.connection["start_url"])), 404)
        expect(await acme.admin.verify(), 200)
        expect(await key.verify(), 200)
        await nimbus.restart()


@private
@on("sqlite-fast")
async def test_the_standard_tier_gets_tier_required(nimbus, acme, admin):
    expect(await admin.post(PATH, SAML), 403, "tier_required")
    expect(await admin.get(PATH), 403, "tier_required")
    ada, code = await acme.log_in(), (await acme.attempt())["code"]
    await nimbus.operator.patch(f"operator/workspaces/{acme.admin.home}/", {"tier": "standard"})
    for response in (
        await ada.verify(),
        await acme.exchange(code),
        await nimbus.anonymous.get(path_of(acme.connection["start_url"])),
        await acme.admin.patch(acme.path, {"name": "n"}),
    ):
        expect(response, 403, "tier_required")
    expect(await acme.admin.delete(acme.path), 204)


@private
@on("sqlite-fast")
async def test_another_workspaces_connection_looks_absent(acme, enterprise_admin):
    for method in ("GET", "PATCH", "DELETE"):
        expect(await enterprise_admin.request(method, acme.path), 404)


@private
@on("sqlite-fast")
async def test_a_workspace_has_ten_connections_at_most(acme):
    for _ in range(9):
        expect(await acme.admin.post(PATH, {"type": "oidc", "draft": True}), 201)
    expect(await acme.admin.post(PATH, {"type": "oidc", "draft": True}), 409)


@private
@on("sqlite-fast")
async def test_without_the_extra_the_error_says_how_to_install_it(nimbus, provider, monkeypatch):
    real = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *more: name != "onelogin" and real(name, *more)
    )
    acme = await OidcConnected().connect(nimbus, provider)
    problem = expect(await acme.admin.post(PATH, SAML), 409, "saml_not_installed")
    assert 'pip install ".[saml]"' in problem["detail"]
    assert (await acme.log_in()).email == "ada@acme.test"
