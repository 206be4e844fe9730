"""SQL for second factors. Each use is a conditional write, so that a code works once."""

from collections.abc import Callable, Iterable

from nimbus.domain.errors import Problem, conflict
from nimbus.domain.records import Factor
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Script, Statement, changed_meanwhile
from nimbus.storage.table import Table
from nimbus.storage.tables.bulk_changes import EPOCH, BulkChange, begin
from nimbus.storage.tables.sessions import HAS_TWO_FACTOR, IS_LIVE

Refusal = Callable[[], Problem]

FACTORS = Table(
    "factors",
    Factor,
    json_columns=["transports"],
    if_duplicate=lambda: conflict("This security key is registered already."),
)
_NO_FACTOR = "NOT EXISTS (SELECT 1 FROM factors WHERE user_id = $1)"


async def factors_of(database: Database, user_id: str) -> tuple[list[Factor], int]:
    """Return the user's factors, oldest first, and the number of backup codes left."""
    factors, codes = await database.read_all(
        ("factors", user_id),
        [
            FACTORS.select("user_id = $1 ORDER BY id", user_id),
            Statement("SELECT count(*) FROM backup_codes WHERE user_id = $1", (user_id,)),
        ],
    )
    return FACTORS.parse(factors), codes[0][0]


def require_no_factor(user_id: str) -> Statement:
    """Refuse a login that found no second factor, if one has been enrolled since."""
    sql = f"UPDATE users SET disabled = disabled WHERE id = $1 AND {_NO_FACTOR}"
    return Statement(sql, (user_id,), if_no_row=changed_meanwhile)


def _factor_not_shown() -> Problem:
    detail = "This session began without your second factor. Log in again with it."
    return Problem(403, "two_factor_required", detail)


def require_factor_shown(user_id: str, session_id: str) -> Statement:
    """Refuse a session that skipped the user's factor, or a password alone could take over."""
    sql = f"UPDATE sessions SET device = device WHERE id = $2 AND {IS_LIVE}"
    sql += f" AND ({HAS_TWO_FACTOR} OR {_NO_FACTOR})"
    return Statement(sql, (user_id, session_id), if_no_row=_factor_not_shown)


def require_still_shown(session_id: str, refusal: Refusal) -> Statement:
    sql = f"UPDATE sessions SET device = device WHERE id = $1 AND {IS_LIVE} AND {HAS_TWO_FACTOR}"
    return Statement(sql, (session_id,), if_no_row=refusal)


def note_factor_shown(session_id: str) -> Statement:
    """The new epoch keeps an earlier `clear_two_factor` from undoing this."""
    sql = f"UPDATE sessions SET two_factor = TRUE, epoch = {EPOCH} WHERE id = $1 AND {IS_LIVE}"
    return Statement(sql, (session_id,))


def use_factor(factor: Factor, counter: int, now: float, refusal: Refusal) -> Statement:
    """Record a use. The counter must rise, unless the authenticator has none (WebAuthn, 6.1.1)."""
    return Statement(
        "UPDATE factors SET counter = $2, last_used_at = $3"
        " WHERE id = $1 AND (counter < $2 OR counter = 0)",
        (factor.id, counter, now),
        if_no_row=refusal,
    )


def use_backup_code(user_id: str, digest: bytes, refusal: Refusal) -> Statement:
    sql = "DELETE FROM backup_codes WHERE user_id = $1 AND digest = $2"
    return Statement(sql, (user_id, digest), if_no_row=refusal)


def put_backup_codes(user_id: str, digests: Iterable[bytes]) -> list[Statement]:
    insert = "INSERT INTO backup_codes (user_id, digest) VALUES ($1, $2)"
    return [
        Statement("DELETE FROM backup_codes WHERE user_id = $1", (user_id,)),
        *(Statement(insert, (user_id, digest)) for digest in digests),
    ]


def delete_factors(user_id: str, method: str = "") -> Statement:
    sql = "DELETE FROM factors WHERE user_id = $1 AND ($2 = '' OR method = $2)"
    return Statement(sql, (user_id, method))


def clean_up_if_no_factor(user_id: str, now: float) -> Statement:
    """If no factor is left, delete the backup codes and clear `two_factor` on non-SSO sessions."""

    def script() -> Script:
        if (yield Statement(f"SELECT 1 WHERE {_NO_FACTOR}", (user_id,))):
            clearing = begin(BulkChange("clear_two_factor", user_id, user_id, now))
            for statement in (*put_backup_codes(user_id, ()), *clearing):
                _ = yield statement

    return Statement("", script=script)


def begin_enrolment(session_id: str, secret: bytes, expires_at: float) -> Statement:
    return Statement(
        "INSERT INTO totp_enrolments (session_id, secret, expires_at) VALUES ($1, $2, $3)"
        " ON CONFLICT (session_id) DO UPDATE SET secret = $2, expires_at = $3",
        (session_id, secret, expires_at),
    )


async def find_enrolment(database: Database, session_id: str, now: float) -> bytes | None:
    sql = "SELECT secret FROM totp_enrolments WHERE session_id = $1 AND expires_at > $2"
    rows = await database.read(("factors", session_id), Statement(sql, (session_id, now)))
    return bytes(rows[0][0]) if rows else None


def end_enrolment(session_id: str, secret: bytes, refusal: Refusal) -> Statement:
    sql = "DELETE FROM totp_enrolments WHERE session_id = $1 AND secret = $2"
    return Statement(sql, (session_id, secret), if_no_row=refusal)
