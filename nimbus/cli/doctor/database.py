"""Checks of the database, on one read-only snapshot."""

import time

from nimbus.cli.doctor.findings import Findings, fault, warning
from nimbus.domain.access.plan_settings import check_overrides, override_ranges
from nimbus.domain.errors import Problem, SetupError
from nimbus.flows.sso.saml_requests import require_saml
from nimbus.flows.startup.master_key import find_master_key, find_previous_key, master_key_missing
from nimbus.flows.startup.stored_plans import missing_plans
from nimbus.settings.definitions import Settings
from nimbus.settings.rules_file import load_rules
from nimbus.storage import schema
from nimbus.storage.backups.schema_versions import layout_at, newest_migration, refuse_newer
from nimbus.storage.data_folder import DataFolder
from nimbus.storage.drivers.blocking import connect
from nimbus.storage.drivers.driver import BlockingConnection
from nimbus.storage.tables.vault import ALL_SECRETS, reseal_secrets
from nimbus.storage.tables.workspaces import PLANS_IN_USE, WITH_OVERRIDES, WORKSPACES

_LATE_MINUTES = 15


def _check_sqlite(connection: BlockingConnection) -> Findings:
    if (verdict := connection.execute("PRAGMA quick_check(1)")[0][0]) != "ok":
        yield fault(f"The file is damaged ({' '.join(verdict.split())}). Restore a backup.")
        return
    try:
        connection.refuse_orphans()
    except SetupError as error:
        yield fault(str(error))


def _check_postgres(settings: Settings, connection: BlockingConnection) -> Findings:
    def setting(name: str) -> str:
        return str(connection.execute("SELECT current_setting($1)", name)[0][0])

    if setting("fsync") == "off":
        yield fault("PostgreSQL has fsync off, so a power cut can undo revocations.")
    if setting("full_page_writes") == "off":
        yield warning("PostgreSQL has full_page_writes off, which few file systems make safe.")
    if (encoding := setting("server_encoding")) != "UTF8":
        yield fault(f"Its encoding is {encoding}, and Nimbus needs UTF8.")
    if settings.redis_url and int(setting("server_version_num")) < 140_000:
        yield fault("A cluster needs PostgreSQL 14 or later.")
    if setting("default_transaction_read_only") == "on":
        yield fault("It is read-only (default_transaction_read_only), so no change can be made.")
    if not connection.execute("SELECT has_schema_privilege(current_schema(), 'CREATE')")[0][0]:
        yield fault("This role cannot create tables, which each start needs. Make it the owner.")


def _check_backlog(connection: BlockingConnection) -> Findings:
    late = time.time() - 60 * _LATE_MINUTES
    ((count,),) = connection.execute("SELECT count(*) FROM mail WHERE created_at < $1", late)
    if count:
        yield warning(f"Mail that has waited over {_LATE_MINUTES} minutes to be sent: {count}.")


def _check_saml(connection: BlockingConnection) -> Findings:
    if connection.execute("SELECT 1 FROM sso_connections WHERE type = 'saml' LIMIT 1"):
        try:
            require_saml()
        except Problem:
            yield fault("It has SAML connections, whose logins fail without the extra `saml`.")


def _check_plans(settings: Settings, connection: BlockingConnection) -> Findings:
    try:
        rules = load_rules(settings.routes)
    except SetupError:
        return  # the check of the route rules reports it
    plans = rules.plans
    yield from map(fault, missing_plans(connection.execute(PLANS_IN_USE.sql), plans))
    # The file may have changed since an override was accepted.
    for workspace in WORKSPACES.parse(connection.execute(WITH_OVERRIDES.sql)):
        if plan := plans.by_name.get(workspace.plan or plans.default or ""):
            try:
                check_overrides(plan, workspace.limit_overrides, rules)
            except Problem as problem:
                yield warning(f"The workspace {workspace.id}: {problem}")
            for name in sorted(workspace.limit_overrides.keys() - override_ranges(plan).keys()):
                yield warning(
                    f"The workspace {workspace.id} has an override of {name!r}, which has no "
                    f"effect, because the plan {plan.name!r} has no such limit."
                )


def _check_contents(settings: Settings, connection: BlockingConnection) -> Findings:
    newest = newest_migration(connection)
    if newest is None:
        yield warning("It is empty. The first start will set it up.")
        return
    refuse_newer("It", *newest)
    if missing := layout_at(newest[0]).keys() - connection.table_names():
        yield fault(f"It lacks tables: {', '.join(sorted(missing))}. Restore a backup.")
        return
    if newest[0] < schema.known_migrations()[-1][0]:
        yield warning(
            f"Its schema is {newest[1]}. The next start migrates it, so back it up first."
        )
    else:
        yield from _check_backlog(connection)
        yield from _check_saml(connection)
        yield from _check_plans(settings, connection)
    if rows := connection.execute(ALL_SECRETS.sql):
        if (key := find_master_key(settings)) is None:
            raise master_key_missing(settings)
        if reseal_secrets(rows, key, find_previous_key(settings)):
            yield warning("It is sealed under the previous master key, until the next start.")


def check_database(settings: Settings) -> Findings:
    file, url = DataFolder(settings.data_dir).database, settings.database_url
    if url is None and not file.exists():
        yield warning(f"There is none at {file}. The first start will make it.")
        return
    if url is not None and file.exists():
        yield warning(f"{file} is unused. A start without database_url would trust its old keys.")
    if url is not None:
        # Imported late, for the same reason as in `open_database`.
        from nimbus.storage.drivers.postgres.blocking import check_for_pooler

        check_for_pooler(url)
    with connect(url, file) as connection:
        yield from (
            _check_sqlite(connection) if url is None else _check_postgres(settings, connection)
        )
        yield from _check_contents(settings, connection)
