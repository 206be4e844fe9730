"""The table of all routes, by subject, with the URL prefix of each group."""

from nimbus.http.console import page_table as console
from nimbus.http.console.pages import sso_login as sso_login_pages
from nimbus.http.guard.access import OPERATOR
from nimbus.http.guard.routing import Route, RouteGroup
from nimbus.http.routes import (
    audit,
    batch,
    billing,
    contacts,
    factors,
    health,
    identity,
    invitations,
    keys,
    limits,
    members,
    metrics,
    oauth_apps,
    oauth_protocol,
    operator,
    reference,
    sessions,
    signing_keys,
    sso,
    sso_login,
    usage,
    webhooks,
    workspaces,
)

_API = "/api/v1"
_AUTH = f"{_API}/auth"
_OPERATOR = f"{_API}/operator"
_WORKSPACE = "/workspaces/<workspace_id>"


def _of_workspace(*groups: RouteGroup) -> list[Route]:
    """Return each route twice: with and without the workspace id in its URL."""
    prefixes = (_API, _API + _WORKSPACE)
    return [route for prefix in prefixes for group in groups for route in group.under(prefix)]


ROUTES_BY_SUBJECT: dict[str, list[Route]] = {
    "health": health.routes.under(""),
    "identity": identity.routes.under(_AUTH) + batch.routes.under(_AUTH),
    "sessions": sessions.routes.under(_AUTH),
    "factors": factors.routes.under(f"{_AUTH}/2fa"),
    "workspaces": workspaces.routes.under(_API),
    "keys": _of_workspace(keys.routes, usage.routes),
    "limits": limits.routes.under(_AUTH),
    "members": _of_workspace(members.routes, invitations.routes)
    + invitations.invitee_routes.under(_API),
    "contacts": _of_workspace(contacts.routes),
    "sso": _of_workspace(sso.routes) + sso_login.routes.under(f"{_AUTH}/sso"),
    "grants": oauth_apps.grants.under(_AUTH),
    "webhooks": _of_workspace(webhooks.routes),
    "audit": _of_workspace(audit.routes),
    "operator": [
        *operator.routes.under(_OPERATOR),
        *oauth_apps.routes.under(_OPERATOR),
        *signing_keys.routes.under(_OPERATOR),
        *audit.operator_routes.under(_OPERATOR),
        *billing.routes.under(_OPERATOR),
        *limits.operator_routes.under(_OPERATOR + _WORKSPACE),
        *keys.routes.under(_OPERATOR + _WORKSPACE, OPERATOR),
        *usage.routes.under(_OPERATOR + _WORKSPACE, OPERATOR),
        *members.routes.under(_OPERATOR + _WORKSPACE, OPERATOR),
    ],
}
"""The JSON API, which the OpenAPI document describes."""
ROUTES_BY_SUBJECT["reference"] = reference.routes_describing(ROUTES_BY_SUBJECT).under(_API)
ROUTES = [route for routes in ROUTES_BY_SUBJECT.values() for route in routes]

ALL_ROUTES = ROUTES_BY_SUBJECT | {
    "console": console.ROUTES,
    "sso in a browser": sso_login_pages.pages.under(f"{_AUTH}/sso"),
    "metrics": metrics.routes.under(_OPERATOR),
    "oauth": oauth_protocol.routes.under(""),
}
"""The JSON API, plus the routes for browsers, Prometheus and OAuth apps."""
