"""Opens the database and the actors, and builds the `Service` from them."""

import secrets
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

from nimbus.actors.state.accounts import Accounts
from nimbus.actors.state.loading import ActorContext
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.audit.chain import ChainKey
from nimbus.domain.audit.usage_counts import UsageCounts
from nimbus.domain.credentials.access_tokens import AccessTokens, new_signing_key
from nimbus.domain.credentials.opaque_tokens import TokenMint, digest_of
from nimbus.domain.credentials.sealing import Sealer
from nimbus.domain.credentials.tickets import Tickets
from nimbus.domain.errors import SetupError
from nimbus.domain.limits.alerts import QuotaAlerts
from nimbus.domain.scopes import ScopeCatalogue
from nimbus.domain.times import Clock
from nimbus.flows.audit.backfill import backfill_and_open_mint_secret
from nimbus.flows.service.audit_recorder import open_recorder
from nimbus.flows.service.cors_origins import CorsOrigins
from nimbus.flows.service.login_throttle_stores import InDatabase, InMemory
from nimbus.flows.service.passwords import open_passwords
from nimbus.flows.service.service import Service, public_url
from nimbus.flows.service.signing_keys import KeyRing
from nimbus.flows.startup.cluster_mode import is_cluster, open_actors
from nimbus.flows.startup.master_key import open_vault
from nimbus.flows.startup.stored_plans import require_stored_plans
from nimbus.settings.definitions import Settings, parse_bearer_secret
from nimbus.settings.rules_file import load_rules
from nimbus.storage.audit.appending import chain_rows
from nimbus.storage.data_folder import DataFolder
from nimbus.storage.database import open_database


def find_operator_token(settings: Settings) -> str | None:
    folder = DataFolder(settings.data_dir)
    return settings.operator_token or folder.read_secret(folder.operator_token, parse_bearer_secret)


def _stored_token(folder: DataFolder, file: Path) -> str:
    return folder.read_secret(file, parse_bearer_secret) or folder.generate_secret(file)


@asynccontextmanager
async def open_service(
    settings: Settings,
    clock: Clock = time.time,
    rules: RuleTree | None = None,
    *,
    serves: bool = True,
) -> AsyncIterator[Service]:
    """Lock the database and run the actors. Leaving, even by cancellation, saves all counts.

    `serves` is false for a command. It gives no verdicts, so it can run without a stored plan.
    """
    rules = load_rules(settings.routes) if rules is None else rules
    scopes = ScopeCatalogue(rule.scope for rule in rules if rule.scope)
    folder = DataFolder(settings.data_dir)
    folder.prepare()
    in_cluster = is_cluster(settings)
    async with open_database(settings.database_url, folder.database, shared=in_cluster) as database:
        if serves:
            await require_stored_plans(database, rules.plans)
        vault = await open_vault(settings, database)
        signing_key = await vault.secret("signing_key", new_signing_key)
        access_tokens = AccessTokens(signing_key, issuer=public_url(settings))
        sealer = Sealer(await vault.secret("data_key", lambda: secrets.token_bytes(32)))
        chain_key = ChainKey(sealer.digest("audit chain", b""))
        database.closing = partial(chain_rows, chain_key)
        mint = TokenMint(await backfill_and_open_mint_secret(database, vault, clock()))
        operator_token = settings.operator_token or _stored_token(folder, folder.operator_token)
        gateway_token = settings.gateway_token or _stored_token(folder, folder.gateway_token)
        if gateway_token == operator_token:
            raise SetupError("gateway_token: must differ from the operator token.")
        if settings.metrics_token in (operator_token, gateway_token):
            raise SetupError("metrics_token: must differ from the operator and gateway tokens.")
        key_ring = KeyRing(database, sealer, access_tokens)
        usage_counts = UsageCounts()
        origins = CorsOrigins(database)
        accounts = Accounts(database)
        context = ActorContext(database, clock, scopes, rules.plans, QuotaAlerts(), accounts)
        throttle = InDatabase(database, sealer) if in_cluster else InMemory()
        with open_passwords(clock, throttle) as passwords:
            async with (
                open_recorder(database, usage_counts, clock) as recorder,
                open_actors(settings, context, origins, key_ring) as workspaces,
            ):
                await key_ring.reload()
                yield Service(
                    settings,
                    clock,
                    database,
                    workspaces,
                    mint,
                    access_tokens,
                    key_ring,
                    sealer,
                    Tickets(sealer, clock),
                    passwords,
                    origins,
                    rules,
                    scopes,
                    digest_of(operator_token.encode()),
                    digest_of(gateway_token.encode()),
                    chain_key,
                    usage_counts,
                    recorder,
                    context.alerts,
                )
