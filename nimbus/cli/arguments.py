"""The argument parser: every command of `nimbus`, with its flags and help texts."""

import argparse
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NoReturn

from nimbus import __version__
from nimbus.cli.commands import audit, backups, operator
from nimbus.cli.commands.master_key import rotate_master_key
from nimbus.cli.doctor.command import run_doctor
from nimbus.cli.plan_flags import add_plan_flags
from nimbus.cli.setting_flags import add_setting_flags
from nimbus.domain.text import parse_origin
from nimbus.settings.definitions import Settings
from nimbus.settings.sources import FIELDS

Operation = Callable[[Settings, argparse.Namespace], int | None]
"""A blocking command that uses the database itself, not the API. It may return an exit status."""

_POSITIONALS = {
    "workspace": "the workspace's id or name",
    "user": "the user's id or e-mail address",
    "key_id": "the key's id",
    "client_id": "the app's client_id",
    "name": "a name for people to read",
    "email": "the e-mail address",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag has the same prefix.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See `{self.prog} --help`.\n")


def _url(text: str) -> str:
    try:
        return parse_origin(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error).rstrip(".")) from None


def _command(
    group: Any, name: str, command: operator.Command, about: str, *positionals: str
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = group.add_parser(name, help=about, description=about)
    for positional in positionals:
        parser.add_argument(positional, help=_POSITIONALS[positional])
    parser.add_argument("--url", type=_url, help="a running server, if not this data folder's")
    add_setting_flags(parser, ["data_dir", "database_url", "redis_url", "routes"])
    parser.set_defaults(command=command)
    return parser


def _add_workspace_commands(group: Any) -> None:
    create = _command(group, "create", operator.create_workspace, "create a workspace", "name")
    _command(group, "list", operator.list_workspaces, "list the workspaces")
    update = _command(
        group, "update", operator.update_workspace, "change its settings", "workspace"
    )
    update.add_argument("--name")
    for requirement in ("--require-two-factor", "--require-sso"):
        update.add_argument(requirement, action=argparse.BooleanOptionalAction)
    for parser in (create, update):
        parser.add_argument("--tier", help="standard or enterprise")
    add_plan_flags(create, update)
    _command(
        group, "suspend", operator.suspend_workspace, "close the guarded API to it", "workspace"
    )
    _command(group, "resume", operator.resume_workspace, "end its suspension", "workspace")
    _command(group, "limits", operator.read_limits, "show its limits and what is left", "workspace")
    usage = _command(group, "usage", operator.read_usage, "show its use by day", "workspace")
    billing = _command(
        group, "billing", operator.export_billing, "print a month's use of all, as CSV"
    )
    for parser in (usage, billing):
        parser.add_argument("--month", help="such as 2030-01, in UTC (default: this month)")
    usage.add_argument("--since", help="the first day, such as 2030-01-01")
    usage.add_argument("--until", help="the last day, which is included")
    _command(group, "delete", operator.delete_workspace, "delete it and all it holds", "workspace")
    _command(group, "members", operator.list_members, "list its members", "workspace")
    member = ("workspace", "user")
    add = _command(group, "add-member", operator.add_member, "add a member, or set a role", *member)
    add.add_argument("--role", required=True, help="admin, member or viewer")
    remove = _command(group, "remove-member", operator.remove_member, "remove a member", *member)
    remove.add_argument("--revoke-keys", action="store_true", help="revoke the keys they made")


def _add_user_commands(group: Any) -> None:
    create = _command(group, "create", operator.create_user, "create a user", "email")
    create.set_defaults(disabled=None, revoke_keys=None)
    _command(group, "list", operator.list_users, "list the users")
    update = _command(group, "update", operator.update_user, "change or disable a user", "user")
    update.add_argument("--email")
    switch = update.add_mutually_exclusive_group()
    switch.add_argument("--disable", dest="disabled", action="store_const", const=True)
    switch.add_argument("--enable", dest="disabled", action="store_const", const=False)
    password = update.add_mutually_exclusive_group()
    password.add_argument("--reset-password", action="store_true", help="generate and print one")
    for holder in (create, password):
        holder.add_argument("--password-stdin", action="store_true", help="read the password")
    _command(group, "reset-factors", operator.reset_factors, "remove all second factors", "user")
    delete = _command(group, "delete", operator.delete_user, "delete a user", "user")
    for parser in (update, delete):
        parser.add_argument("--revoke-keys", action="store_true", help="revoke the keys they made")


def _add_key_commands(group: Any) -> None:
    create = _command(group, "create", operator.create_key, "create a key", "workspace", "name")
    create.add_argument(
        "--scope", dest="scopes", action="append", required=True, help="repeatable; admin:* for all"
    )
    create.add_argument("--expires-at", help="such as 2030-01-31T12:00:00Z")
    create.add_argument("--allowed-cidr", dest="allowed_cidrs", action="append", help="repeatable")
    create.add_argument(
        "--rate-limit", type=int, help="requests a minute (enterprise, or under a plan)"
    )
    _command(group, "list", operator.list_keys, "list a workspace's keys", "workspace")
    rotate = _command(group, "rotate", operator.rotate_key, "replace a key", "workspace", "key_id")
    rotate.add_argument("--grace-seconds", type=int, required=True, help="while both keys work")
    _command(group, "revoke", operator.revoke_key, "revoke a key", "workspace", "key_id")


def _add_audit_commands(group: Any) -> None:
    verify = _command(group, "verify", audit.verify, "find audit rows that were changed or removed")
    verify.add_argument("workspace", nargs="?", help=f"{_POSITIONALS['workspace']} (default: all)")


def _add_app_commands(group: Any) -> None:
    create = _command(group, "create", operator.create_app, "register an app", "name")
    for flag, field in (("--redirect-uri", "redirect_uris"), ("--scope", "scopes")):
        create.add_argument(flag, dest=field, action="append", required=True, help="repeatable")
    create.add_argument(
        "--public", dest="confidential", action="store_false", help="a native or browser app"
    )
    _command(group, "list", operator.list_apps, "list the apps")
    _command(
        group, "replace-secret", operator.replace_app_secret, "give it a new secret", "client_id"
    )
    _command(group, "delete", operator.delete_app, "delete it, and end its tokens", "client_id")


def _add_signing_key_commands(group: Any) -> None:
    _command(group, "list", operator.list_signing_keys, "list the keys that sign and verify")
    rotate = _command(group, "rotate", operator.rotate_signing_key, "sign with a new key")
    about = "while older keys verify (default: an access token's lifetime)"
    rotate.add_argument("--grace-seconds", type=int, help=about)


def _add_loadtest_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenarios",
        nargs="*",
        metavar="SCENARIO",
        help="limits, fair-share, noisy-neighbour, revocation, shared-limit, quota, heavy-work, "
        "or a TOML file (default: all seven)",
    )
    parser.add_argument(
        "--url",
        type=_url,
        action="append",
        help="a server to test; repeat it for a cluster's nodes",
    )
    parser.add_argument(
        "--seconds", type=float, help="the length of each phase (default: 5; 10 for shared-limit)"
    )
    for kind in ("json", "html"):
        parser.add_argument(
            f"--{kind}",
            type=Path,
            default=Path(f"nimbus-loadtest.{kind}"),
            metavar="FILE",
            help="where to write this report (default: %(default)s)",
        )
    add_setting_flags(parser, ["data_dir"])


def _add_routes_commands(group: Any) -> None:
    about = "validate route rules, and explain which decides a request"
    usage = "%(prog)s [FILE] [METHOD PATH]"
    check = group.add_parser("check", help=about, description=about, usage=usage)
    check.add_argument("words", nargs="*", help=argparse.SUPPRESS)
    add_setting_flags(check, ["routes"])


def _operation(
    group: Any,
    name: str,
    operation: Operation,
    about: str,
    settings: Collection[str] = ("data_dir", "database_url"),
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = group.add_parser(name, help=about, description=about)
    add_setting_flags(parser, settings)
    parser.set_defaults(operation=operation)
    return parser


def _add_database_commands(subjects: Any) -> None:
    backup = _operation(subjects, "backup", backups.back_up, "save the database, while it serves")
    backup.add_argument("file", metavar="FILE", help="where to write it; - for standard output")
    restore = _operation(subjects, "restore", backups.restore, "load a backup into a new database")
    restore.add_argument("file", metavar="FILE", help="the backup; - for standard input")
    restore.add_argument("--check", action="store_true", help="only check that the file is whole")
    _operation(subjects, "copy", backups.copy, "copy the SQLite database to PostgreSQL")
    _operation(subjects, "doctor", run_doctor, "name what is unsafe or broken in a set-up", FIELDS)
    master_key = subjects.add_parser("master-key", help="replace the master key")
    actions = master_key.add_subparsers(required=True, metavar="ACTION")
    _operation(actions, "rotate", rotate_master_key, "seal the secrets under a new master key")


def parse_arguments(words: list[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="nimbus", description="Authentication for multi-tenant APIs.")
    parser.add_argument("--version", action="version", version=f"nimbus {__version__}")
    subjects = parser.add_subparsers(dest="subject", required=True, metavar="COMMAND")
    add_setting_flags(subjects.add_parser("serve", help="run the service"))
    _add_loadtest_flags(subjects.add_parser("loadtest", help="measure limits and fairness"))
    for subject, about, add_commands in (
        ("workspace", "manage workspaces, their plans and their members", _add_workspace_commands),
        ("user", "manage users", _add_user_commands),
        ("key", "manage API keys", _add_key_commands),
        ("audit", "check the audit log", _add_audit_commands),
        ("oauth-app", "manage OAuth apps", _add_app_commands),
        ("signing-key", "manage the keys that sign access tokens", _add_signing_key_commands),
        ("routes", "check route rules", _add_routes_commands),
    ):
        group = subjects.add_parser(subject, help=about)
        add_commands(group.add_subparsers(required=True, metavar="ACTION"))
    _add_database_commands(subjects)
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        # The message names only the flags, because a stray value may be a secret.
        flags = [word.partition("=")[0] for word in unknown if word.startswith("--")]
        parser.error(f"unknown flag {', '.join(flags)}" if flags else "too many arguments")
    return arguments
