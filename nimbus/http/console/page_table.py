"""The table of all console pages, with the URL prefix of each group."""

from nimbus.http.console.pages import (
    assets,
    audit,
    factors,
    invitations,
    keys,
    login,
    members,
    oauth_apps,
    oauth_consent,
    password_reset,
    plan,
    security,
    settings,
    sso,
    usage,
    webhooks,
)

_ANYWHERE = (assets.routes, login.pages, password_reset.pages, invitations.pages, sso.sign_in_pages)
_IN_A_WORKSPACE = (
    keys,
    usage,
    security,
    factors,
    oauth_apps,
    members,
    plan,
    settings,
    sso,
    webhooks,
    audit,
)

ROUTES = [
    *oauth_consent.pages.under(""),
    *(route for group in _ANYWHERE for route in group.under("/console")),
    *(
        route
        for subject in _IN_A_WORKSPACE
        for route in subject.pages.under("/console/workspaces/<workspace_id>")
    ),
]
