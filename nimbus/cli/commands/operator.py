"""The commands that call the operator API, such as `nimbus key create`. Most print JSON."""

import argparse
import getpass
import json
import sys
from collections.abc import Awaitable, Callable
from typing import Any

from nimbus.cli.operator_client import OperatorClient, find_server, open_operator_client
from nimbus.cli.plan_flags import edited_overrides
from nimbus.domain.errors import SetupError, quote
from nimbus.domain.ids import is_id
from nimbus.domain.text import decode_text, fold
from nimbus.flows.service.passwords import generate_password
from nimbus.settings.definitions import Settings
from nimbus.storage.data_folder import DataFolder

Arguments = argparse.Namespace
Command = Callable[[OperatorClient, Arguments], Awaitable[Any]]


def _given(arguments: Arguments, *names: str) -> dict[str, Any]:
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


async def find_workspace_id(client: OperatorClient, arguments: Arguments) -> str:
    """Return the id of the workspace that the command names, by id or by a unique name."""
    name = fold(arguments.workspace)
    if not is_id(name):
        workspaces = await client.list_all("workspaces/")
        found = [each for each in workspaces if fold(each["name"]) == name]
        if len(found) != 1:
            raise SetupError(
                f"{len(found) or 'No'} workspaces are named {quote(arguments.workspace)}. "
                "Give an id from `nimbus workspace list`."
            )
        name = found[0]["id"]
    return name


async def _workspace(client: OperatorClient, arguments: Arguments) -> str:
    return f"workspaces/{await find_workspace_id(client, arguments)}/"


async def _user_id(client: OperatorClient, arguments: Arguments) -> str:
    if is_id(fold(arguments.user)):
        return fold(arguments.user)
    found = await client.list_all("users/", email=arguments.user)
    # Accounts that SSO made can share an e-mail address with an ordinary one, which is preferred.
    found = [each for each in found if each["local_to"] is None] or found
    if len(found) > 1:
        raise SetupError("Several accounts have that address. Give an id from `nimbus user list`.")
    if not found:
        raise SetupError(f"No user has the address {quote(arguments.user)}.")
    return str(found[0]["id"])


async def _member(client: OperatorClient, arguments: Arguments) -> str:
    return f"{await _workspace(client, arguments)}members/{await _user_id(client, arguments)}/"


async def _key(client: OperatorClient, arguments: Arguments) -> str:
    if not is_id(key_id := fold(arguments.key_id)):
        raise SetupError("Give the key's id (key_...), as `nimbus key list` shows it.")
    return f"{await _workspace(client, arguments)}api-keys/{key_id}/"


def _read_password() -> str:
    if sys.stdin.isatty():
        return getpass.getpass()
    try:
        return decode_text(sys.stdin.buffer.read()).rstrip("\r\n")
    except ValueError as error:
        raise SetupError(f"The password on standard input: {error}") from None


async def _send_user(
    client: OperatorClient, arguments: Arguments, method: str, path: str, *, generate: bool
) -> Any:
    body = _given(arguments, "email", "disabled")
    query = _given(arguments, "revoke_keys")
    if arguments.password_stdin:
        body["password"] = _read_password()
    elif generate:
        body["password"] = generate_password()
        return await client.call(method, path, body, query) | {"password": body["password"]}
    return await client.call(method, path, body, query)


async def create_workspace(client: OperatorClient, arguments: Arguments) -> Any:
    body = _given(arguments, "name", "tier", "plan", "metadata")
    if arguments.override:
        body["limit_overrides"] = edited_overrides({}, arguments)
    return await client.call("POST", "workspaces/", body)


async def list_workspaces(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.list_all("workspaces/")


async def update_workspace(client: OperatorClient, arguments: Arguments) -> Any:
    body = _given(arguments, "name", "tier", "require_two_factor", "require_sso")
    body |= _given(arguments, "plan", "metadata")
    path = await _workspace(client, arguments)
    if arguments.default_plan:
        body["plan"] = None
    if arguments.override or arguments.remove_override:
        stored = (await client.call("GET", path))["limit_overrides"]
        body["limit_overrides"] = edited_overrides(stored, arguments)
    return await client.call("PATCH", path, body)


async def suspend_workspace(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.call("PATCH", await _workspace(client, arguments), {"suspended": True})


async def resume_workspace(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.call("PATCH", await _workspace(client, arguments), {"suspended": False})


def _warn_without_rules(client: OperatorClient) -> None:
    if client.lacks_rules:
        advice = "If the server has a default plan, give --routes, or this leaves it out."
        print(f"nimbus: No rules file was given. {advice}", file=sys.stderr)


async def read_limits(client: OperatorClient, arguments: Arguments) -> Any:
    limits = await client.call("GET", f"{await _workspace(client, arguments)}limits/")
    _warn_without_rules(client)
    return limits


async def read_usage(client: OperatorClient, arguments: Arguments) -> Any:
    query = _given(arguments, "month", "since", "until")
    return await client.call("GET", f"{await _workspace(client, arguments)}usage/", None, query)


async def export_billing(client: OperatorClient, arguments: Arguments) -> None:
    """Print the CSV only once all of it has arrived, so that a failure leaves no part of it."""
    content = await client.call("GET", "usage/", None, _given(arguments, "month"))
    _warn_without_rules(client)
    sys.stdout.buffer.write(content)
    sys.stdout.buffer.flush()


async def delete_workspace(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.call("DELETE", await _workspace(client, arguments))


async def list_members(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.list_all(f"{await _workspace(client, arguments)}members/")


async def add_member(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.call("PUT", await _member(client, arguments), {"role": arguments.role})


async def remove_member(client: OperatorClient, arguments: Arguments) -> Any:
    query = {"revoke_keys": arguments.revoke_keys}
    return await client.call("DELETE", await _member(client, arguments), None, query)


async def create_user(client: OperatorClient, arguments: Arguments) -> Any:
    return await _send_user(client, arguments, "POST", "users/", generate=True)


async def list_users(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.list_all("users/")


async def update_user(client: OperatorClient, arguments: Arguments) -> Any:
    path = f"users/{await _user_id(client, arguments)}/"
    return await _send_user(client, arguments, "PATCH", path, generate=arguments.reset_password)


async def reset_factors(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.call("DELETE", f"users/{await _user_id(client, arguments)}/factors/")


async def delete_user(client: OperatorClient, arguments: Arguments) -> Any:
    path = f"users/{await _user_id(client, arguments)}/"
    return await client.call("DELETE", path, None, _given(arguments, "revoke_keys"))


async def create_key(client: OperatorClient, arguments: Arguments) -> Any:
    body = _given(arguments, "name", "scopes", "expires_at", "allowed_cidrs", "rate_limit")
    return await client.call("POST", f"{await _workspace(client, arguments)}api-keys/", body)


async def list_keys(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.list_all(f"{await _workspace(client, arguments)}api-keys/")


async def rotate_key(client: OperatorClient, arguments: Arguments) -> Any:
    path = f"{await _key(client, arguments)}rotate/"
    return await client.call("POST", path, _given(arguments, "grace_seconds"))


async def revoke_key(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.call("DELETE", await _key(client, arguments))


def _app(arguments: Arguments) -> str:
    if not is_id(client_id := fold(arguments.client_id)):
        raise SetupError("Give the app's client_id (app_...), as `nimbus oauth-app list` shows it.")
    return f"oauth-apps/{client_id}/"


async def create_app(client: OperatorClient, arguments: Arguments) -> Any:
    body = _given(arguments, "name", "redirect_uris", "scopes", "confidential")
    return await client.call("POST", "oauth-apps/", body)


async def list_apps(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.list_all("oauth-apps/")


async def replace_app_secret(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.call("POST", f"{_app(arguments)}secret/")


async def delete_app(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.call("DELETE", _app(arguments))


async def list_signing_keys(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.call("GET", "signing-keys/")


async def rotate_signing_key(client: OperatorClient, arguments: Arguments) -> Any:
    return await client.call("POST", "signing-keys/rotate/", _given(arguments, "grace_seconds"))


def _require_database(settings: Settings) -> None:
    folder = DataFolder(settings.data_dir)
    file = folder.database
    if settings.database_url is None and not find_server(folder) and not file.exists():
        raise SetupError(
            f"There is no database at {file}. Give the server's --data-dir, --config or --url."
        )


async def run_command(settings: Settings, arguments: Arguments) -> None:
    # On a new, empty database these commands would succeed, and leave the real one untouched.
    needs_data = (
        arguments.subject in ("audit", "signing-key") or arguments.command is export_billing
    )
    if needs_data and arguments.url is None:
        _require_database(settings)
    async with open_operator_client(settings, arguments.url) as client:
        result = await arguments.command(client, arguments)
        if result is not None:
            print(json.dumps(result, indent=2, ensure_ascii=False), flush=True)
