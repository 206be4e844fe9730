"""Routes that finish a login with a second factor, and manage a user's second factors."""

from typing import Annotated, Any

import segno
import trio
from msgspec import Struct

from nimbus.domain.accounts.one_time_codes import DIGITS, parse_code
from nimbus.domain.records import Factor
from nimbus.domain.times import format_time
from nimbus.flows.accounts import login
from nimbus.flows.accounts.factors import changes
from nimbus.flows.accounts.factors.checking import Method, ShownFactor
from nimbus.flows.accounts.factors.reauthentication import Proof, issue_challenge
from nimbus.flows.service.service import Service
from nimbus.http.guard.access import PUBLIC, Access
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.pages import page_of
from nimbus.http.guard.routing import RouteGroup
from nimbus.http.routes.sessions import LOGIN_ERRORS, Tokens, tokens_of
from nimbus.http.wire.inputs import Name, Password
from nimbus.http.wire.paging import Page, PageQuery
from nimbus.scheduling.fairness import FairGate
from nimbus.storage.tables.factors import factors_of

routes = RouteGroup()

OWN_FACTORS = Access("session", unnarrowed=True, whole_account=True, even_if_restricted=True)
_WRONG_CODE = (401, "invalid_code")
_VERIFY_ERRORS = [*LOGIN_ERRORS, _WRONG_CODE, (401, "token_invalid"), (404, "not_found")]
_PROOF_ERRORS = [_WRONG_CODE, (401, "invalid_credentials")]


def _parse_code(given: str | int) -> str:
    return f"{given:0{DIGITS}d}" if isinstance(given, int) else parse_code(given)


Code = Annotated[str | int, _parse_code]


class FactorFields(Struct, kw_only=True):
    method: Method | None = None
    code: Code | None = None
    credential: dict[str, Any] | None = None

    @property
    def shown(self) -> ShownFactor:
        code = None if self.code is None else str(self.code)
        return ShownFactor(self.method, code, self.credential)


class VerifyFactorBody(FactorFields):
    two_factor_token: str


class ProofBody(FactorFields, kw_only=True):
    """Confirm who you are with `password`, `code`, or `credential` and its `challenge_token`."""

    password: Password | None = None
    challenge_token: str | None = None

    def proof(self, exchange: Exchange) -> Proof:
        return Proof(self.password, self.shown, self.challenge_token, exchange.address)


class CodeBody(Struct):
    code: Code


class NewSecurityKeyBody(Struct):
    registration_token: str
    credential: dict[str, Any]
    name: Name = "Security key"


class RenameBody(Struct):
    name: Name


class FactorSummary(Struct):
    totp: bool
    webauthn: int
    backup_codes_left: int


class TotpEnrolment(Struct):
    secret: str
    otpauth_uri: str
    qr_code: str  # an SVG image, as a data: URI


def _drawing_gate(_: Service) -> FairGate:
    return FairGate(1, waiting_per_lane=64, most_lanes=4096)


async def describe_enrolment(exchange: Exchange, secret: str, uri: str) -> TotpEnrolment:
    """Draw the QR code in a thread, since that of a long e-mail address takes 70 ms."""

    def draw() -> str:
        return segno.make(uri, error="l").svg_data_uri(light="#fff", omitsize=True)

    async with exchange.service.part(_drawing_gate).turn(exchange.caller.lane):
        return TotpEnrolment(secret, uri, await trio.to_thread.run_sync(draw))


class BackupCodes(Struct):
    backup_codes: list[str]


class RegistrationOptions(Struct):
    registration_token: str
    options: dict[str, Any]


class ChallengeOptions(Struct):
    challenge_token: str
    options: dict[str, Any]


class SecurityKeyView(Struct, omit_defaults=True):
    id: str
    name: str
    created_at: str
    last_used_at: str | None
    backup_codes: list[str] = []  # returned only when this is the account's first factor


def _view(factor: Factor) -> SecurityKeyView:
    times = format_time(factor.created_at), format_time(factor.last_used_at)
    return SecurityKeyView(factor.id, factor.name, *times)


@routes.add("POST", "/verify/", PUBLIC, errors=_VERIFY_ERRORS)
async def finish_login(exchange: Exchange, body: VerifyFactorBody) -> Tokens:
    """Completes a login that was answered with `two_factor_required`."""
    service, author = exchange.service, exchange.author
    grant = await login.finish_login(service, author, body.two_factor_token, body.shown)
    return tokens_of(exchange, grant)


@routes.add("GET", "/", OWN_FACTORS)
async def summarize_factors(exchange: Exchange) -> FactorSummary:
    factors, codes_left = await factors_of(exchange.service.database, exchange.caller.subject)
    methods = [factor.method for factor in factors]
    return FactorSummary("totp" in methods, methods.count("webauthn"), codes_left)


@routes.add("POST", "/totp/", OWN_FACTORS, errors=_PROOF_ERRORS)
async def begin_totp(exchange: Exchange, body: ProofBody) -> TotpEnrolment:
    begun = await changes.begin_totp(exchange.service, exchange.author, body.proof(exchange))
    return await describe_enrolment(exchange, *begun)


@routes.add("POST", "/totp/confirm/", OWN_FACTORS, errors=[_WRONG_CODE])
async def confirm_totp(exchange: Exchange, body: CodeBody) -> BackupCodes:
    codes = await changes.confirm_totp(exchange.service, exchange.author, str(body.code))
    return BackupCodes(codes)


@routes.add("DELETE", "/totp/", OWN_FACTORS, 204, errors=[*_PROOF_ERRORS, (404, "not_found")])
async def remove_totp(exchange: Exchange, body: ProofBody) -> None:
    await changes.remove_factor(exchange.service, exchange.author, body.proof(exchange), None)


@routes.add("POST", "/backup-codes/", OWN_FACTORS, errors=_PROOF_ERRORS)
async def replace_backup_codes(exchange: Exchange, body: ProofBody) -> BackupCodes:
    proof = body.proof(exchange)
    return BackupCodes(await changes.replace_backup_codes(exchange.service, exchange.author, proof))


@routes.add("POST", "/webauthn/options/", OWN_FACTORS, errors=_PROOF_ERRORS)
async def begin_security_key(exchange: Exchange, body: ProofBody) -> RegistrationOptions:
    service, author, proof = exchange.service, exchange.author, body.proof(exchange)
    return RegistrationOptions(*await changes.begin_security_key(service, author, proof))


@routes.add("POST", "/webauthn/", OWN_FACTORS, 201)
async def add_security_key(exchange: Exchange, body: NewSecurityKeyBody) -> SecurityKeyView:
    factor, backup_codes = await changes.add_security_key(
        exchange.service, exchange.author, body.registration_token, body.name, body.credential
    )
    view = _view(factor)
    view.backup_codes = backup_codes
    return view


@routes.add("GET", "/webauthn/", OWN_FACTORS)
async def list_security_keys(exchange: Exchange, query: PageQuery) -> Page[SecurityKeyView]:
    factors, _ = await factors_of(exchange.service.database, exchange.caller.subject)
    keys = [each for each in factors if each.method == "webauthn"]
    return await page_of(exchange, query, keys, _view)


@routes.add("GET", "/webauthn/challenge/", OWN_FACTORS)
async def challenge_security_key(exchange: Exchange) -> ChallengeOptions:
    """Returns a challenge, so that a security key can replace the password in a factor change."""
    return ChallengeOptions(*await issue_challenge(exchange.service, exchange.caller))


@routes.add("PATCH", "/webauthn/<factor_id>/", OWN_FACTORS)
async def rename_security_key(
    exchange: Exchange, factor_id: str, body: RenameBody
) -> SecurityKeyView:
    service, author = exchange.service, exchange.author
    return _view(await changes.rename_security_key(service, author, factor_id, body.name))


@routes.add("DELETE", "/webauthn/<factor_id>/", OWN_FACTORS, 204, errors=_PROOF_ERRORS)
async def remove_security_key(exchange: Exchange, factor_id: str, body: ProofBody) -> None:
    await changes.remove_factor(exchange.service, exchange.author, body.proof(exchange), factor_id)
