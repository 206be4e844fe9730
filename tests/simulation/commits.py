"""After each commit: the model follows the new audit rows, and storage must then equal it."""

import json

from nimbus.storage.tables.keys import KEYS
from nimbus.storage.tables.sessions import SESSIONS

SETTINGS = ("user_rate_limit", "key_rate_limit", "workspace_rate_limit", "require_two_factor")
_NEW_ROWS = (
    "SELECT rowid, request_id, action, coalesce(json_extract(details, '$.successor_id'), target_id)"
    " FROM audit_log WHERE rowid > ?"
    " AND (outcome = 'success' OR action = 'session.refresh_token_reused') ORDER BY rowid"
)
_KEYS = f"SELECT id, scopes, creator_role FROM {KEYS.source} WHERE revoked_at IS NULL"


def _stored(sql):
    yield from sql.execute(f"SELECT 'session', id FROM {SESSIONS.source}")
    yield from sql.execute("SELECT 'member', workspace_id, user_id, role FROM members")
    yield from sql.execute("SELECT 'disabled', id FROM users WHERE disabled")
    for key_id, scopes, role in sql.execute(_KEYS):
        yield "key", key_id, *sorted(json.loads(scopes)), role
    for workspace_id, *values in sql.execute(
        "SELECT id, coalesce(user_rate_limit, 120), coalesce(key_rate_limit, 600),"
        " coalesce(workspace_rate_limit, 0), require_two_factor FROM workspaces"
    ):
        yield "workspace", workspace_id, *values


def _expected(model):
    yield from (("session", each.id) for each in model.live(model.sessions))
    yield from (("disabled", user.id) for user in model.users if model.get("disabled", user))
    for key in model.live(model.keys):
        yield "key", key.id, *sorted(model.get("scopes", key)), model.get("cap", key)
    for workspace in model.workspaces:
        yield "workspace", workspace.id, *(model.get(name, workspace) or 0 for name in SETTINGS)
        for user in model.users:
            if role := model.get("role", workspace, user):
                yield "member", workspace.id, user.id, role


class Commits:
    def __init__(self, world):
        self._world = world
        self._last_row = 0
        self._revoked = set()

    def follow(self):
        world, audited = self._world, {}
        for row, name, action, target_id in world.database.sql.execute(_NEW_ROWS, [self._last_row]):
            self._last_row = row
            request = world.callers.requests[name]
            if action == "api_key.revoked":
                if target_id in self._revoked:
                    world.trace.fail("applied twice", f"{name} revokes a revoked key")
                self._revoked.add(target_id)
                if "member.removed" in (request.audited or ()):  # a slice, after the change itself
                    self.compare()
                    continue
            audited.setdefault(request, {})[action] = target_id
        for request, actions in audited.items():
            world.trace.note("database", f"{request.name} commits {', '.join(actions)}")
            if request.audited:
                world.trace.fail("applied twice", request.name)
            elif request.is_refused:
                world.trace.fail("refused but stored", request.name)
            request.audited = actions
            request.effect(request)
            world.callers.committed.append(request)
        if audited:
            self.compare()

    def compare(self):
        model = self._world.model
        stored, expected = set(_stored(self._world.database.sql)), set(_expected(model))
        if stored != expected:
            detail = f"has {sorted(stored - expected)}, lacks {sorted(expected - stored)}"
            for each in (*model.workspaces, *model.users, *model.keys, *model.sessions):
                detail = detail.replace(each.id, each.name)
            self._world.trace.fail("storage differs", detail)
