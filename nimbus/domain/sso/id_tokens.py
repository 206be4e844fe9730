"""Checking an ID token (OpenID Connect Core, 3.1.3.7) and reading who it names."""

import codecs
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jwt
import msgspec

from nimbus.domain.sso import presets
from nimbus.domain.sso.identity import (
    CLOCK_SKEW_SECONDS,
    Identity,
    LoginRefused,
    UnknownKey,
    cite,
    identify,
)

Claims = dict[str, Any]

_ALGORITHMS = (
    *(f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)),
    "EdDSA",
)
_PUBLIC_PARTS = ("kty", "kid", "alg", "crv", "n", "e", "x", "y")
_MOST_KEYS = 32
_LONGEST_KEY = 2000  # an 8,192-bit modulus fits
_DEEPEST = 16
_MOST_VALUES = 10_000
_NOT_SHOWN = ("nonce", "at_hash", "c_hash", "s_hash", "aio", "rh", "uti", "_claim_sources")


class Client(NamedTuple):
    """Our registration at a provider."""

    issuer: str
    vendor: presets.Vendor
    client_id: str
    client_secret: str
    redirect_uri: str
    domains: Sequence[str] = ()
    email_attribute: str | None = None
    groups_attribute: str | None = None
    wants_groups: bool = False


def parse_object(data: bytes) -> Claims:
    """Parse a JSON object. Returns {} for anything else, or if it is too large or too deep."""
    if sum(map(data.count, b",[{")) > _MOST_VALUES:  # far cheaper than parsing the values
        return {}
    try:
        parsed = msgspec.json.decode(data.removeprefix(codecs.BOM_UTF8), type=Claims)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return {}
    level: list[Any] = [parsed]
    for _ in range(_DEEPEST):
        children = (each.values() if isinstance(each, dict) else each for each in level)
        level = [child for each in children for child in each if isinstance(child, dict | list)]
    return {} if level else parsed


def signing_keys(key_set: Claims) -> list[dict[str, str]]:
    listed = key_set.get("keys")
    keys = (
        {part: key[part] for part in _PUBLIC_PARTS if isinstance(key.get(part), str)}
        for key in (listed[: 4 * _MOST_KEYS] if isinstance(listed, list) else ())
        if isinstance(key, dict) and key.get("use", "sig") == "sig"
    )
    return [key for key in keys if sum(map(len, key.values())) <= _LONGEST_KEY][:_MOST_KEYS]


def _signed_claims(token: str, keys: Sequence[dict[str, str]]) -> Claims:
    try:
        header = jwt.get_unverified_header(token)
    except (jwt.PyJWTError, RecursionError):
        raise LoginRefused("The ID token is not a signed JWT. Turn its encryption off.") from None
    algorithm = header.get("alg")
    if algorithm not in _ALGORITHMS:
        raise LoginRefused(
            f"The ID token uses the algorithm {cite(algorithm, 20)}. Have the provider use RS256."
        )
    fitting = [
        key
        for key in keys
        if header.get("kid") in (None, key.get("kid")) and key.get("alg", algorithm) == algorithm
    ]
    for key in fitting[:4]:
        with suppress(jwt.PyJWTError, ValueError, TypeError, KeyError):
            public = jwt.PyJWK(key, algorithm)
            if key["kty"] != "RSA" or public.key.key_size >= 2048:
                return parse_object(jwt.PyJWS().decode(token, public, [algorithm]))
    raise UnknownKey("The ID token's signature matches none of the provider's keys.")


def _check_times(claims: Claims, now: float) -> None:
    times = [claims.get("exp"), claims.get("iat"), claims.get("nbf", 0)]
    expires, issued, starts = (each if isinstance(each, int | float) else None for each in times)
    if expires is None or issued is None or starts is None:
        raise LoginRefused("The ID token lacks a valid exp or iat.")
    if expires <= now - CLOCK_SKEW_SECONDS:
        raise LoginRefused("The ID token has expired. Sign in again, or check both clocks.")
    if max(issued, starts) > now + CLOCK_SKEW_SECONDS:
        raise LoginRefused("The ID token is not valid yet. Check both clocks.")


def _as_text(value: Any) -> str:
    if isinstance(value, dict | list):
        return "..."
    return value if isinstance(value, str) else json.dumps(value)


def _values(value: Any) -> list[str]:
    values = value if isinstance(value, list) else [] if value is None else [value]
    return list(map(_as_text, values))


def _arrived(claims: Mapping[str, Any]) -> dict[str, list[str]]:
    return {name: _values(value) for name, value in claims.items() if name not in _NOT_SHOWN}


def check_id_token(
    token: str, keys: Sequence[dict[str, str]], client: Client, nonce: str, now: float
) -> Claims:
    if not (claims := _signed_claims(token, keys)):
        raise LoginRefused(
            "The ID token is empty or too large. Have the provider send fewer groups."
        )
    try:
        if claims.get("iss") not in presets.issuer_spellings(client.issuer, client.vendor):
            raise LoginRefused(
                f"The ID token's issuer is {cite(claims.get('iss'))}, not {client.issuer}."
            )
        audiences = _values(claims.get("aud"))
        party = claims.get("azp", client.client_id if len(audiences) == 1 else None)
        if client.client_id not in audiences or party != client.client_id:
            raise LoginRefused("The ID token's audience is another client. Check the client ID.")
        if claims.get("nonce") != nonce:
            raise LoginRefused("The ID token's nonce is of another login. Sign in again.")
        if not isinstance(claims.get("sub"), str) or not claims["sub"]:
            raise LoginRefused("The ID token names no subject.")
        _check_times(claims, now)
    except LoginRefused as refusal:
        raise LoginRefused(refusal.detail, _arrived(claims)) from None
    return claims


def needs_userinfo(claims: Claims, client: Client) -> bool:
    """Whether the ID token lacks claims that we need. Many providers put those only in UserInfo."""
    if client.vendor in ("entra", "google"):  # their UserInfo adds nothing
        return False
    wanted = [client.email_attribute] if client.email_attribute else ["email", "email_verified"]
    if client.wants_groups:
        wanted.append(client.groups_attribute or "groups")
    return any(name not in claims for name in wanted)


def read_claims(signed: Claims, userinfo: Claims, client: Client) -> Identity:
    claims = userinfo | signed
    arrived = _arrived(claims)
    try:
        if userinfo and userinfo.get("sub") != signed["sub"]:  # Core, 5.3.2
            raise LoginRefused("The provider's UserInfo is about another user than its ID token.")
        subject = presets.subject_of(signed, client.issuer, client.vendor, client.domains)
        if client.email_attribute in (None, "email"):
            email = presets.email_of(claims, client.vendor)
        else:
            email = claims.get(str(client.email_attribute))
    except LoginRefused as refusal:
        raise LoginRefused(refusal.detail, arrived) from None
    name = client.groups_attribute or "groups"
    elsewhere = claims.get("_claim_names")
    withheld = name not in claims and isinstance(elsewhere, dict) and name in elsewhere
    groups = None if withheld else _values(claims.get(name))
    return identify(subject, next(iter(_values(email)), None), groups, arrived)
