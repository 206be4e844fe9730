"""Listing and withdrawing grants. A grant is one app's sessions for a user in one workspace."""

from collections import deque
from typing import NamedTuple

from nimbus.actors.messages.oauth_grants import WithdrawGrants
from nimbus.actors.messages.verdicts import ConfirmCaller
from nimbus.domain.access.callers import Author, Caller
from nimbus.domain.errors import not_found
from nimbus.domain.records import Session
from nimbus.flows.bulk.clean_up import clean_up_some
from nimbus.flows.service.service import Service
from nimbus.storage.table import Window
from nimbus.storage.tables.oauth_apps import names_of_apps
from nimbus.storage.tables.sessions import find_session, list_sessions

_SESSIONS_PER_READ = 200
_NEWEST_SESSIONS = 100  # how many of a grant's sessions are read to find its last use


class HeldGrant(NamedTuple):
    """What is shown of a grant. Its sessions are not kept, since an app can open any number."""

    first: Session
    newest_ids: deque[str]
    scopes: set[str]
    app_name: str = ""


async def grants_of(service: Service, caller: Caller) -> list[HeldGrant]:
    database, now, after = service.database, service.clock(), ""
    held: dict[tuple[str, str], HeldGrant] = {}
    while found := await list_sessions(
        database, caller, now, Window(after, _SESSIONS_PER_READ), of_apps=True
    ):
        for session in found:
            if (name := (str(session.app_id), session.workspace_id)) not in held:
                held[name] = HeldGrant(session, deque(maxlen=_NEWEST_SESSIONS), set())
            held[name].newest_ids.append(session.id)
            held[name].scopes.update(session.scopes or ())
        after = found[-1].id
    names = await names_of_apps(database, caller.subject, list({app_id for app_id, _ in held}))
    return [grant._replace(app_name=names.get(app_id, "")) for (app_id, _), grant in held.items()]


async def withdraw(service: Service, by: Author, grant_id: str) -> None:
    """Withdraw a grant. `grant_id` is the id of any of its sessions."""
    caller = by.caller
    assert caller is not None
    session = await find_session(service.database, caller, grant_id)
    if session is None or session.app_id is None:
        raise not_found("grant")
    await service.workspaces.ask(caller.home_id, ConfirmCaller(caller), caller.credential_id)
    change = WithdrawGrants(session.app_id, session.user_id, by=by)
    await service.workspaces.ask(session.workspace_id, change, caller.credential_id)
    await clean_up_some(service, session.workspace_id)
