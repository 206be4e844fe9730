"""SQL for invitations. One that was accepted or withdrawn has no row."""

from nimbus.domain.records import Invitation
from nimbus.storage.database import Database
from nimbus.storage.drivers.driver import Statement
from nimbus.storage.table import Table, Window
from nimbus.storage.tables.bulk_changes import not_deleted

INVITATIONS = Table("invitations", Invitation, visible_if=not_deleted("invitations.workspace_id"))


def open_invitation(workspace_id: str, invitation_id: str, now: float) -> Statement:
    condition = "workspace_id = $1 AND id = $2 AND expires_at > $3"
    return INVITATIONS.select(condition, workspace_id, invitation_id, now)


async def list_invitations(
    database: Database, workspace_id: str, now: float, window: Window
) -> list[Invitation]:
    condition = "workspace_id = $1 AND expires_at > $2"
    query = INVITATIONS.select_window(window, condition, workspace_id, now)
    return INVITATIONS.parse(await database.read(workspace_id, query))


def delete_invitations_to(workspace_id: str, email: str) -> Statement:
    sql = "DELETE FROM invitations WHERE workspace_id = $1 AND email = $2"
    return Statement(sql, (workspace_id, email))
