"""Secrets in the database, encrypted under the master key."""

import secrets
from collections.abc import Callable

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from nimbus.domain.errors import SetupError
from nimbus.storage.database import Database
from nimbus.storage.driver import Statement

_NONCE_BYTES = 12


async def has_secrets(database: Database) -> bool:
    return bool(await database.read("vault", Statement("SELECT 1 FROM secrets LIMIT 1")))


class Vault:
    def __init__(self, database: Database, master_key: str) -> None:
        self._database = database
        derivation = HKDF(hashes.SHA256(), 32, None, b"nimbus secrets at rest")
        self._cipher = AESGCM(derivation.derive(master_key.encode(errors="surrogateescape")))

    async def secret(self, name: str, generate: Callable[[], bytes]) -> bytes:
        """The secret stored under this name, which is generated on first use."""
        query = Statement("SELECT sealed FROM secrets WHERE name = $1", (name,))
        if rows := await self._database.read("vault", query):
            return self._unseal(name, rows[0][0])
        secret = generate()
        nonce = secrets.token_bytes(_NONCE_BYTES)
        sealed = nonce + self._cipher.encrypt(nonce, secret, name.encode())
        await self._database.commit(
            [Statement("INSERT INTO secrets (name, sealed) VALUES ($1, $2)", (name, sealed))]
        )
        return secret

    def _unseal(self, name: str, sealed: bytes) -> bytes:
        try:
            return self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], name.encode())
        except InvalidTag:
            raise SetupError(
                "The master key does not open this database. Set NIMBUS_MASTER_KEY, or the "
                "master-key file in the data folder, to the key it was created with."
            ) from None
