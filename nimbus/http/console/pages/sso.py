"""Workspace → Single sign-on, and "Sign in with SSO"."""

import re
from typing import Any
from urllib.parse import urlencode

from msgspec import UNSET

from nimbus.actors.messages.sessions import Grant
from nimbus.domain.errors import Problem, conflict, invalid
from nimbus.domain.ids import ID_BODY_LENGTH
from nimbus.domain.sso.connections import ROLES
from nimbus.domain.sso.identity import LoginRefused
from nimbus.domain.sso.xml_files import decode_xml
from nimbus.domain.text import trim
from nimbus.flows.sso import connections, login
from nimbus.http.console.base.routing import Pages
from nimbus.http.console.base.urls import local_path
from nimbus.http.console.base.visit import Visit
from nimbus.http.console.pages import sso_login
from nimbus.http.console.pages.login import browser_terms, complete_sign_in
from nimbus.http.guard.access import ADMINISTRATION, PUBLIC
from nimbus.http.guard.cookies import SESSION_COOKIE, read_cookie, set_cookie
from nimbus.http.guard.routing import Reply
from nimbus.http.routes import sso, workspaces
from nimbus.http.routes.sso_login import verifier_in_cookie
from nimbus.http.wire import formats
from nimbus.http.wire.paging import PageQuery

pages = Pages()
sign_in_pages = Pages()

_LAST_USED_COOKIE = "nimbus_sso_workspace"
_YEAR_SECONDS = 365 * 86_400
_AN_ID = re.compile(rf"(?:ws|sso)_[0-9a-z]{{{ID_BODY_LENGTH}}}")


@pages.get("/sso/", ADMINISTRATION)
async def list_connections(visit: Visit) -> Reply:
    found = None
    if (await visit.frame()).workspace.tier == "enterprise":
        found = (await sso.list_connections(visit.exchange, PageQuery())).results
    return await visit.page("sso/list.html", connections=found, vendors=connections.VENDOR_NAMES)


@pages.post("/sso/", ADMINISTRATION, form=list_connections)
async def add_connection(visit: Visit) -> Reply:
    made = await sso.add_connection(
        visit.exchange, await visit.read(sso.NewConnectionBody, draft=True)
    )
    return visit.back_to(f"sso/{made.id}/")


@pages.post("/sso/requirement/", ADMINISTRATION, form=list_connections)
async def set_requirement(visit: Visit) -> Reply:
    session, required = visit.exchange.caller.session, "require_sso" in visit.form
    if required and not (session and session.connection_id):
        raise conflict("Sign in with SSO yourself first, or this would shut you out.")
    body = workspaces.WorkspaceSettings(require_sso=required)
    await workspaces.edit_workspace(visit.exchange, body)
    return visit.back_to("sso/", f"Single sign-on is now {'required' if required else 'optional'}.")


@pages.get("/sso/<connection_id>/", ADMINISTRATION)
async def show_connection(visit: Visit, connection_id: str) -> Reply:
    connection = await sso.read_connection(visit.exchange, connection_id)
    return await visit.page("sso/connection.html", forms_may_leave=True, connection=connection)


def _provider_fields(visit: Visit, stored: sso.ConnectionView) -> dict[str, Any]:
    """Leave out unchanged provider fields, so the rest can be saved while the provider is down."""
    typed = {name: trim(value) for name, value in visit.form.items()}
    fields: dict[str, Any] = {
        name: UNSET
        for name in ("issuer", "client_id", "idp_metadata_url")
        if typed.get(name) == getattr(stored, name)
    }
    if visit.files.get("metadata_file"):
        fields["metadata_xml"] = decode_xml(visit.files["metadata_file"])
    elif stored.idp_metadata_url and not typed.get("idp_metadata_url"):
        fields["idp_metadata_url"] = None
    return fields


@pages.post("/sso/<connection_id>/", ADMINISTRATION, form=show_connection)
async def save_connection(visit: Visit, connection_id: str) -> Reply:
    form, stored = visit.form, await sso.read_connection(visit.exchange, connection_id)
    body = await visit.read(
        sso.EditConnectionBody,
        **_provider_fields(visit, stored),
        **{name: form.get(name, "") for name in ("domains", "redirect_uris")},
        **{
            name: trim(form.get(name, "")) or None
            for name in ("email_attribute", "groups_attribute")
        },
        trust_provider_mfa="trust_provider_mfa" in form,
        group_roles={
            group: role
            for role in reversed(ROLES)
            for group in filter(None, map(trim, form.get(f"{role}_groups", "").splitlines()))
        },
    )
    try:
        saved = await sso.change_connection(visit.exchange, connection_id, body)
    except Problem as problem:
        if visit.files.get("metadata_file") and problem.members.get("field") == "metadata_xml":
            raise invalid("metadata_file", problem.detail.partition(": ")[2]) from None
        raise
    advice = "It still needs the provider's details." if saved.draft else "Try a test login."
    return visit.back_to(f"sso/{connection_id}/", f"The connection is saved. {advice}")


@pages.post("/sso/<connection_id>/test/", ADMINISTRATION)
async def test_connection(visit: Visit, connection_id: str) -> Reply:
    caller = visit.exchange.caller
    connection = await connections.require_connection(visit.service, caller, connection_id)
    if connection.authority is None:
        raise conflict("Give the provider's details first.")
    pending = login.PendingLogin(connection.id, sso_login.new_state(), is_test=True)
    try:
        return await sso_login.redirect_to_provider(visit, connection, pending)
    except LoginRefused as refusal:
        return await sso_login.report_test(visit, connection, refusal)


@pages.post("/sso/<connection_id>/delete/", sso.DELETION, form=list_connections)
async def delete_connection(visit: Visit, connection_id: str) -> Reply:
    await sso.delete_connection(visit.exchange, connection_id)
    return visit.back_to("sso/", "The connection is deleted, and its sessions have ended.")


async def _start_paths(visit: Visit, typed: str, after: str) -> dict[str, str]:
    """Return the start URL and name of each working connection for a workspace or connection id."""
    # There is no lookup by e-mail address: any workspace could list a domain and get its users.
    if not (named := _AN_ID.search(typed.lower())):
        raise invalid("workspace", "give the sign-in link or the workspace id, from your admin.")
    try:
        found = await login.working_connections(visit.service, sso_login.lane_of(visit), named[0])
    except Problem as problem:
        if problem.status >= 500:
            raise
        raise invalid("workspace", "has no single sign-on. Check it with your admin.") from None
    query = urlencode({"next": after})
    found.sort(key=lambda each: each.name.casefold())
    return {f"/api/v1/auth/sso/{each.id}/start/?{query}": each.name for each in found}


@sign_in_pages.get("/sso/", PUBLIC)
async def sign_in_with_sso(visit: Visit) -> Reply:
    after, typed, paths = local_path(visit.query.get("next")), visit.query.get("workspace"), {}
    if typed is not None:
        try:
            paths = await _start_paths(visit, typed, after)
        except Problem as problem:
            visit.problem = problem.with_traceback(None)
    if len(paths) == 1:
        return visit.redirect(next(iter(paths)))
    last_used = read_cookie(visit.exchange, _LAST_USED_COOKIE).decode("latin-1")
    known = _AN_ID.search(f"{after.partition('?')[0]} {last_used}")
    shown = typed if typed is not None else known[0] if known else ""
    return await visit.page(
        "sso/sign_in.html", forms_may_leave=True, next=after, workspace=shown, paths=paths
    )


@sign_in_pages.get("/sso/finish/", PUBLIC)
async def arrive_with_code(visit: Visit) -> Reply:
    exchange, code = visit.exchange, visit.query.get("code", "")
    accept = exchange.headers.get(b"accept", b"")
    if "next" not in visit.query and b"text/html" not in accept:
        # A program that follows redirects. The code must stay unused, for it to exchange.
        content_type, body = formats.encode({"code": code}, accept)
        return Reply(200, [(b"content-type", content_type)], body)
    session = visit.service.mint.read_refresh_token(
        read_cookie(exchange, SESSION_COOKIE), in_browser=True
    )
    workspace_id = login.workspace_of_code(visit.service, code)
    if session is not None and workspace_id not in (None, session.home_id):
        # Ask first. Any link can begin a login, and a provider can finish it silently with any
        # e-mail address. So an admin could swap someone's session for one in a lookalike workspace.
        return await visit.page("sso/switch.html", workspace_id=workspace_id)
    return await finish_sign_in(visit)


@sign_in_pages.post("/sso/finish/", PUBLIC)
async def finish_sign_in(visit: Visit) -> Reply:
    exchange = visit.exchange

    async def log_in() -> Grant:
        code, verifier = visit.query.get("code", ""), verifier_in_cookie(exchange)
        terms = browser_terms(visit)
        grant = await login.exchange_code(visit.service, exchange.author, code, verifier, terms)
        home = grant.session.workspace_id.encode()
        visit.headers.append(set_cookie(exchange, _LAST_USED_COOKIE, home, _YEAR_SECONDS))
        return grant

    return await complete_sign_in(visit, log_in(), local_path(visit.query.get("next")))
