"""Checks of the files that a server uses."""

import os
import shutil
from pathlib import Path

from nimbus.cli.commands.routes import warnings_about
from nimbus.cli.doctor.findings import Findings, fault, warning
from nimbus.settings.definitions import Settings
from nimbus.settings.rules_file import load_rules
from nimbus.settings.sources import FIELDS, config_file, read_toml, setting_name

_MEGABYTE = 1024 * 1024
_TOO_LITTLE_SPACE = 100 * _MEGABYTE
_LITTLE_SPACE = 1024 * _MEGABYTE


def _holds_secrets(config: Path) -> bool:
    for key, value in read_toml(config).items():
        name = setting_name(key)
        has_password = name.endswith("_url") and ("@" in value or "password=" in value)
        if has_password or FIELDS[name].metadata["secret"]:
            return True
    return False


def _nearest_folder(path: Path) -> Path:
    return next(each for each in (path.absolute(), *path.absolute().parents) if each.exists())


def check_permissions(config_flag: str | None, settings: Settings) -> Findings:
    folder, nearest = settings.data_dir, _nearest_folder(settings.data_dir)
    if not nearest.is_dir() or not os.access(nearest, os.R_OK | os.W_OK | os.X_OK):
        yield fault(f"This user cannot keep files in {nearest}.")
    elif folder.exists():
        status = folder.stat()
        if status.st_mode & 0o077:
            yield fault(f"{folder} is open to other users. Run chmod 700 on it.")
        for file in sorted(folder.iterdir()):
            if not file.is_file() or file.suffix == ".lock":
                continue
            if file.stat().st_mode & 0o007:
                yield fault(f"{file} is open to other users. Run chmod 600 on it.")
            if file.stat().st_uid != status.st_uid:
                yield warning(f"{file} has another owner than its folder. The server may need it.")
    config = config_file(config_flag, os.environ)
    for trusted in (config, settings.routes, settings.smtp_cafile):
        if trusted and trusted.exists() and trusted.stat().st_mode & 0o002:
            yield fault(f"Any user can change {trusted}. Run chmod o-w on it.")
    for secret in (settings.keyfile, config if config and _holds_secrets(config) else None):
        if secret and secret.exists() and secret.stat().st_mode & 0o004:
            yield fault(f"{secret} holds a secret that any user can read. Run chmod o-r on it.")


def check_disk(settings: Settings) -> Findings:
    free = shutil.disk_usage(_nearest_folder(settings.data_dir)).free
    text = f"{free // _MEGABYTE} MB are free for {settings.data_dir}."
    if settings.database_url is None and free < _TOO_LITTLE_SPACE:
        yield fault(f"{text} On a full disk, logins and revocations get 503.")
    elif free < (_LITTLE_SPACE if settings.database_url is None else _TOO_LITTLE_SPACE):
        yield warning(text)


def check_route_rules(settings: Settings) -> Findings:
    rules = load_rules(settings.routes)
    for number, rule in enumerate(rules, 1):
        for text in warnings_about(rules, number):
            yield warning(f"Route {number} ({rule.path}): {text}.")
