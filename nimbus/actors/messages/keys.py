"""Changes to API keys, and who may make them."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from msgspec.structs import replace

from nimbus.actors.state.draft import Draft
from nimbus.actors.state.message_types import Change
from nimbus.domain import errors
from nimbus.domain.access.key_rules import is_wider, key_refusal, may_manage
from nimbus.domain.access.session_rules import unmet_requirement
from nimbus.domain.access.views import key_view
from nimbus.domain.credentials.opaque_tokens import MintedKey
from nimbus.domain.ids import new_id
from nimbus.domain.limits.bucket import Meter
from nimbus.domain.records import ApiKey, Policy
from nimbus.domain.scopes import ADMIN, Role, require_scopes, role_allows
from nimbus.storage.tables.bulk_changes import BulkChange, begin
from nimbus.storage.tables.keys import KEYS
from nimbus.storage.tables.webhooks import hand_over_webhooks
from nimbus.storage.tables.workspaces import WORKSPACES, workspaces_by_id


def _managed_key(draft: Draft, key_id: str) -> ApiKey:
    draft.caller.require_unnarrowed()
    key = draft.state.keys.get(key_id)
    if key is None or not may_manage(draft.caller, key.record):
        raise errors.not_found("API key")
    return key.record


def _with_effective_limit(draft: Draft, key: ApiKey) -> ApiKey:
    """Return the key as the API shows it, so that sending that limit back widens nothing."""
    return replace(key, rate_limit=draft.state.limits.own_limit_of(key))


def _with_stored_limit(draft: Draft, key: ApiKey, stored: ApiKey) -> ApiKey:
    """Keep a limit that only the plan holds down as stored, so it returns with a larger one."""
    limits = draft.state.limits
    is_held = limits.is_plan_unknown or (limits.plan and key.rate_limit == limits.key_ceiling)
    if is_held and key.rate_limit == limits.own_limit_of(stored):
        return replace(key, rate_limit=stored.rate_limit)
    return key


def _role_of_caller(draft: Draft) -> Role:
    if draft.caller.is_admin:
        return "admin"
    role = draft.state.role_of(draft.caller.user_id, draft.state.id)
    assert role is not None
    return role


def _administers(draft: Draft, workspace_id: str) -> bool:
    caller = draft.caller
    if workspace_id == draft.state.id or caller.type == "operator":
        return caller.is_admin
    # A key or an SSO session has its user's rights only in the workspaces that it reaches itself.
    reaches = workspace_id in caller.workspaces
    return reaches and draft.state.role_of(caller.user_id, workspace_id) == "admin"


async def _require_right_to_grant(draft: Draft, key: ApiKey) -> None:
    require_scopes(draft.caller.scopes, key.scopes)
    if key.workspace_ids:
        require_scopes(draft.caller.scopes, [ADMIN])
    for workspace_id in key.workspace_ids:
        if not _administers(draft, workspace_id):
            raise errors.workspace_forbidden(
                f"workspace_ids: this takes an admin of {workspace_id}. "
                "Ask an admin of all the key's workspaces, or take that one off the key."
            )
    if key.workspace_ids and (session := draft.caller.session) is not None:
        # Otherwise a key would bypass the login requirements (SSO, 2FA) of those workspaces.
        (rows,) = await draft.read(workspaces_by_id(key.workspace_ids))
        for further in WORKSPACES.parse(rows):
            if unmet := unmet_requirement(Policy.of(further), session):
                raise errors.Problem(403, unmet.code, f"workspace_ids: {further.id}: {unmet}")


def _require_right_to_limit(draft: Draft, key: ApiKey) -> None:
    limits = draft.state.limits
    if (most := limits.key_ceiling) is not None and (key.rate_limit or 0) > most:
        reason = f"the plan allows {most} at most. Lower it, or ask for a larger plan."
        raise errors.plan_limit("rate_limit", reason)
    is_above = limits.may_be_set and (key.rate_limit or 0) > limits.key_rate_limit
    if is_above and not draft.caller.is_admin:
        raise errors.insufficient_scope(
            ADMIN,
            "Only an admin can make, widen or rotate a key whose rate_limit is above the "
            f"workspace's {limits.key_rate_limit}. Lower it, or ask an admin.",
        )


def _after_widening(draft: Draft, key: ApiKey) -> ApiKey:
    """Check a widened or rotated key's limit. An admin's approval lapses if a member does this."""
    _require_right_to_limit(draft, key)
    return key if draft.caller.is_admin else replace(key, limit_set_by_admin=False)


def _check_terms(draft: Draft, key: ApiKey, before: ApiKey | None) -> None:
    """Validate the fields that differ from `before`, or all of them for a new key."""
    state = draft.state
    if key_refusal(key, draft.now) and (before is None or key.expires_at != before.expires_at):
        raise errors.invalid("expires_at", "must be in the future.")
    for scope in key.scopes:
        is_new = before is None or scope not in before.scopes
        if is_new and not role_allows(key.creator_role, scope):
            detail = (
                f"scopes: a key never has more than its creator, and a {key.creator_role} lacks "
                f"{scope}. Create a key of your own, or change their role first."
            )
            raise errors.Problem(403, "insufficient_scope", detail, scope=scope, field="scopes")
    if key.rate_limit is not None and (before is None or key.rate_limit != before.rate_limit):
        if not state.limits.may_be_set:
            raise errors.tier_required("rate_limit")
        _require_right_to_limit(draft, key)
    for workspace_id in key.workspace_ids:
        is_new = before is None or workspace_id not in before.workspace_ids
        if is_new and state.role_of(key.created_by, workspace_id) != "admin":
            raise errors.workspace_forbidden(
                f"workspace_ids: the key's creator must be an admin of {workspace_id}."
            )


def _require_room_for_key(draft: Draft) -> None:
    most = draft.state.limits.max_keys
    if not draft.has_room(most - draft.state.count_unexpired_keys(draft.now)):
        raise errors.plan_limit(
            "max_keys",
            f"this workspace's limit on API keys is {most}, counting those that are turned off "
            "or in a rotation's grace time. Revoke one, or ask for a larger plan.",
        )


def _with_disabled(draft: Draft, key: ApiKey, disabled: bool) -> ApiKey:
    is_admin = draft.caller.is_admin
    if key.disabled_by_admin and not disabled and not is_admin:
        raise errors.insufficient_scope(
            ADMIN, "An admin turned this key off, so only an admin can turn it on."
        )
    by_admin = disabled and (is_admin or key.disabled_by_admin)
    return replace(key, disabled=disabled, disabled_by_admin=by_admin)


def _with_terms(draft: Draft, key: ApiKey, terms: Mapping[str, Any]) -> ApiKey:
    draft.state.scopes.require_known("scopes", terms.get("scopes", ()))
    if terms.get("rate_limit", key.rate_limit) != key.rate_limit:
        key = replace(key, limit_set_by_admin=draft.caller.is_admin)
    if "disabled" in terms:
        key = _with_disabled(draft, key, terms["disabled"])
    key = replace(key, **terms)
    further = tuple(each for each in key.workspace_ids if each != key.workspace_id)
    return replace(key, workspace_ids=further)


def _audit_terms(draft: Draft, action: str, key: ApiKey, terms: Mapping[str, Any]) -> None:
    details = dict(terms)
    if "metadata" in details:  # its values may be personal, and the log cannot be edited
        details["metadata_fields"] = list(details.pop("metadata") or ())
    draft.audit(action, key.id, prefix=key.prefix, **details)


def _emit(draft: Draft, event_type: str, key: ApiKey) -> None:
    state = draft.state
    draft.emit(
        event_type,
        lambda: key_view(state.scopes, state.limits, key, state.ledger.peek(key.id) or Meter()),
    )


def _insert(draft: Draft, key: ApiKey) -> None:
    draft.write(KEYS.insert(key))
    _emit(draft, "api_key.created", key)
    draft.then_put(key.id, partial(draft.state.put_key, key))


def _update(draft: Draft, key: ApiKey, event_type: str) -> None:
    draft.write(KEYS.update(key))
    draft.changes_owner(key.id)
    _emit(draft, event_type, key)
    draft.then(partial(draft.state.put_key, key))


def _revoke(draft: Draft, key: ApiKey) -> None:
    _update(draft, replace(key, revoked_at=draft.now), "api_key.revoked")
    draft.audit("api_key.revoked", key.id, prefix=key.prefix)


def revoke_keys_of(draft: Draft, user_id: str) -> None:
    if user_id in draft.state.key_ids_of:
        audit = draft.audit_model("api_key.revoked")
        draft.write(*begin(BulkChange("revoke_keys", draft.state.id, user_id, draft.now, audit)))
        draft.then_load(lambda loader: loader.reload_keys_of(user_id))


class CreateKey(Change[ApiKey]):
    minted: MintedKey
    terms: Mapping[str, Any]  # fields of ApiKey
    shares_commit = True

    async def plan(self, draft: Draft) -> ApiKey:
        caller = draft.caller
        caller.require_unnarrowed()
        if "scopes" not in self.terms and not caller.is_admin:
            raise errors.insufficient_scope(
                ADMIN, f"A key without scopes has {ADMIN}, which only admins give. List its scopes."
            )
        full_rights = ApiKey(
            id=new_id("key", draft.now),
            workspace_id=draft.workspace.id,
            name="",
            prefix=self.minted.prefix,
            digest=self.minted.digest,
            scopes=(ADMIN,),
            created_at=draft.now,
            created_by=caller.user_id,
            creator_role=_role_of_caller(draft),
        )
        key = _with_terms(draft, full_rights, self.terms)
        await _require_right_to_grant(draft, key)
        _check_terms(draft, key, None)
        _require_room_for_key(draft)
        _insert(draft, key)
        _audit_terms(draft, "api_key.created", key, self.terms)
        return key


class EditKey(Change[ApiKey]):
    key_id: str
    terms: Mapping[str, Any]

    async def plan(self, draft: Draft) -> ApiKey:
        stored = _managed_key(draft, self.key_id)
        before = _with_effective_limit(draft, stored)
        key = _with_terms(draft, before, self.terms)
        if key.role_ceiling is not None and "scopes" in self.terms:
            # New scopes are checked against the creator's current role, so the ceiling can go.
            role = draft.state.role_of(key.created_by, key.workspace_id) or key.creator_role
            key = replace(key, creator_role=role, role_ceiling=None)
            before = replace(before, scopes=draft.state.keys[key.id].at_home.scopes)
        if is_wider(key, before, draft.state.limits):
            if key.replaced_by is not None:
                raise errors.conflict(f"This key was rotated. Edit {key.replaced_by} instead.")
            await _require_right_to_grant(draft, key)
            key = _after_widening(draft, key)
        elif before.disabled and not key.disabled:
            # This restores only what the key had, so a limit that an admin approved stands.
            in_force = draft.state.scopes.within_role(key.scopes, key.creator_role)
            await _require_right_to_grant(draft, replace(key, scopes=in_force))
        _check_terms(draft, key, before)
        if key_refusal(before, draft.now) and not key_refusal(key, draft.now):
            _require_room_for_key(draft)
        if "rate_limit" not in self.terms:
            key = replace(key, rate_limit=stored.rate_limit)
        key = _with_stored_limit(draft, key, stored)
        _update(draft, key, "api_key.updated")
        _audit_terms(draft, "api_key.updated", key, self.terms)
        return key


class DisableKey(Change[tuple[ApiKey, bool]]):
    """Turns a key off, ahead of other changes. Returns it, and whether anything changed."""

    key_id: str
    urgent = True

    async def plan(self, draft: Draft) -> tuple[ApiKey, bool]:
        stored = _managed_key(draft, self.key_id)
        key = _with_disabled(draft, stored, True)
        if is_changed := key != stored:
            _update(draft, key, "api_key.updated")
            _audit_terms(draft, "api_key.updated", key, {"disabled": True})
        return key, is_changed


class RotateKey(Change[ApiKey]):
    """Replaces a key. The new key belongs to whoever rotates it, since they see its secret.

    `max_keys` never stands in the way. The successor of a key that is turned off is off too.
    """

    key_id: str
    minted: MintedKey
    grace_seconds: int

    async def plan(self, draft: Draft) -> ApiKey:
        old, now = _managed_key(draft, self.key_id), draft.now
        if old.replaced_by is not None:
            raise errors.conflict(f"This key was rotated. Rotate {old.replaced_by} instead.")
        if key_refusal(old, now):
            raise errors.conflict("This key has expired. Move its expires_at, or create a new one.")
        successor = replace(
            _with_effective_limit(draft, old),
            id=new_id("key", now),
            prefix=self.minted.prefix,
            digest=self.minted.digest,
            created_at=now,
            scopes=draft.state.keys[old.id].at_home.scopes,
            role_ceiling=None,
            lineage_id=old.lineage_id or old.id,
        )
        await _require_right_to_grant(draft, successor)
        successor = _after_widening(draft, successor)
        if draft.caller.type != "operator":
            role = _role_of_caller(draft)
            successor = replace(successor, created_by=draft.caller.user_id, creator_role=role)
        _insert(draft, _with_stored_limit(draft, successor, old))
        old = replace(old, replaced_by=successor.id)
        if self.grace_seconds:
            grace_ends_at = now + self.grace_seconds
            old = replace(old, expires_at=min(grace_ends_at, old.expires_at or math.inf))
            _update(draft, old, "api_key.rotated")
            # Rotating with no grace time suggests a leak, so then the webhooks may be a thief's.
            draft.write(hand_over_webhooks(old.id, successor.id))
            draft.changes_owner(successor.id)  # its creator may have fewer rights
        else:
            _emit(draft, "api_key.rotated", replace(old, revoked_at=now))
            _revoke(draft, old)
        draft.audit(
            "api_key.rotated", old.id, successor_id=successor.id, grace_seconds=self.grace_seconds
        )
        return successor


class RevokeKey(Change[None]):
    key_id: str
    urgent = True

    async def plan(self, draft: Draft) -> None:
        _revoke(draft, _managed_key(draft, self.key_id))


class RevokeKeysOf(Change[None]):
    user_id: str
    urgent = True

    async def plan(self, draft: Draft) -> None:
        require_scopes(draft.caller.scopes, [ADMIN])
        revoke_keys_of(draft, self.user_id)
