"""Issuing and verifying access tokens: ES256 JWTs that name a session, which may have ended.

Only the signature check is cached here. The session's home decides whether it is still live.
"""

import base64
import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.algorithms import ECAlgorithm
from msgspec import Struct

from nimbus.domain.credentials.opaque_tokens import digest_of
from nimbus.domain.errors import Problem, token_expired, token_invalid
from nimbus.domain.ids import random_text
from nimbus.domain.records import Session

AUDIENCE = "nimbus"
_ALGORITHM = "ES256"
_TYPE = "at+jwt"  # RFC 9068, 2.1: no other JWT signed with this key can pass for an access token
_LONGEST_TOKEN = 4096
_TOKENS_PER_GENERATION = 50_000
_GENERATION_SECONDS = 60


class Claims(Struct, frozen=True, gc=False):
    home_id: str
    session_id: str
    expires_at: int


class UnknownSigningKey(Problem):
    """The token names a key that this node has not loaded. Another node may have just made it."""

    def __init__(self) -> None:
        refusal = token_invalid()
        super().__init__(refusal.status, refusal.code, refusal.detail)


def access_token_expired() -> Problem:
    return token_expired("access token", "Refresh it, or log in.")


def new_signing_key() -> bytes:
    return ec.generate_private_key(ec.SECP256R1()).private_bytes(
        serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _thumbprint(jwk: dict[str, Any]) -> str:
    """Return the key's JWK thumbprint (RFC 7638)."""
    canonical = json.dumps(jwk, sort_keys=True, separators=(",", ":")).encode()
    return base64.urlsafe_b64encode(hashlib.sha256(canonical).digest()).rstrip(b"=").decode()


class SigningKey:
    def __init__(self, encoded: bytes, retires_at: float = math.inf) -> None:
        private_key = serialization.load_der_private_key(encoded, None)
        assert isinstance(private_key, ec.EllipticCurvePrivateKey)
        self.encoded = encoded
        self.retires_at = retires_at
        jwk = dict(ECAlgorithm.to_jwk(private_key.public_key(), as_dict=True))
        self.private = jwt.PyJWK(ECAlgorithm.to_jwk(private_key, as_dict=True), _ALGORITHM)
        self.public = jwt.PyJWK(jwk, _ALGORITHM)
        self.id = _thumbprint(jwk)
        self.jwk = {**jwk, "kid": self.id, "alg": _ALGORITHM, "use": "sig"}


class AccessTokens:
    def __init__(self, signing_key: bytes, issuer: str) -> None:
        self._issuer = issuer
        self._generation_began = 0.0
        self.use_keys([SigningKey(signing_key)])

    def use_keys(self, newest_first: Sequence[SigningKey]) -> None:
        """Sign with the first key from here on. The others only verify, until they retire."""
        self.signing_key = newest_first[0]
        self._keys = {key.id: key for key in newest_first}
        # The cache, by token digest. A token that goes unused for a whole generation is evicted.
        self._verified: dict[bytes, Claims] = {}
        self._verified_before: dict[bytes, Claims] = {}

    def keys_in_use(self, now: float) -> list[SigningKey]:
        return [key for key in self._keys.values() if now < key.retires_at]

    def issue(
        self,
        session: Session,
        email: str,
        issued_at: int,
        expires_at: int,
        *,
        restricted: bool = False,
    ) -> str:
        claims: dict[str, Any] = {
            "iss": self._issuer,
            "aud": AUDIENCE,
            "sub": session.user_id,
            "sid": session.id,
            "jti": random_text(26),
            "iat": issued_at,
            "exp": expires_at,
            "user_id": session.user_id,
            "workspace_id": session.workspace_id,
            "email": email,
            "issued_at": issued_at,
            "expires_at": expires_at,
        }
        if restricted:  # an API that checks only the signature must not see a full login
            claims["scopes"] = ()
        elif session.scopes is not None:
            claims["scopes"] = session.scopes
        if session.app_id is not None:  # RFC 9068, 2.2
            claims |= {"client_id": session.app_id, "scope": " ".join(session.scopes or ())}
        headers = {"kid": self.signing_key.id, "typ": _TYPE}
        token = jwt.encode(claims, self.signing_key.private, _ALGORITHM, headers)
        cached = Claims(session.workspace_id, session.id, expires_at)
        self._remember(token.encode(), cached, issued_at)
        return token

    def cached_claims(self, token: bytes) -> Claims | None:
        """Return a token's claims if its signature is cached as good. It may have expired."""
        digest = digest_of(token)
        claims = self._verified.get(digest)
        if claims is None and (claims := self._verified_before.pop(digest, None)) is not None:
            self._verified[digest] = claims
        return claims

    def _remember(self, token: bytes, claims: Claims, now: float) -> None:
        is_old = abs(now - self._generation_began) >= _GENERATION_SECONDS
        if is_old or len(self._verified) >= _TOKENS_PER_GENERATION:
            self._verified_before, self._verified, self._generation_began = self._verified, {}, now
        self._verified[digest_of(token)] = claims

    def verify(self, token: bytes, now: float) -> Problem | None:
        """Check the signature and cache the claims, even if the token has expired.

        Returns the refusal, unless a key that is in use signed the token.
        """
        if len(token) > _LONGEST_TOKEN:
            return token_invalid()
        if self.cached_claims(token):
            return None
        try:
            key = self._keys.get(jwt.get_unverified_header(token).get("kid", ""))
            if key is None:
                return UnknownSigningKey()
            # The key proves the issuer, so a change of public URL signs nobody out.
            decoded = jwt.decode_complete(
                token,
                key.public,
                [_ALGORITHM],
                audience=AUDIENCE,
                options={
                    "verify_exp": False,
                    "verify_iat": False,
                    "require": ["exp", "sid", "workspace_id"],
                },
            )
        except (jwt.PyJWTError, RecursionError):
            return token_invalid()
        if decoded["header"].get("typ") != _TYPE:
            return token_invalid()
        if now >= key.retires_at:  # the key may have leaked, so the claims are not cached
            return access_token_expired()
        payload = decoded["payload"]
        expires_at = int(min(payload["exp"], key.retires_at))
        self._remember(token, Claims(payload["workspace_id"], payload["sid"], expires_at), now)
        return None
