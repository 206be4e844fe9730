"""The two kinds of message. `R` is the type of the reply; a refusal is raised as a Problem."""

from abc import abstractmethod
from typing import ClassVar, Generic, TypeVar

from msgspec import Struct

from nimbus.actors.state.draft import Draft
from nimbus.actors.state.workspace_state import WorkspaceState
from nimbus.domain.access.callers import Author

R = TypeVar("R")


class Query(Struct, Generic[R]):
    """A message that the actor answers at once from memory."""

    @abstractmethod
    def answer(self, state: WorkspaceState, now: float) -> R: ...


class Unfinished(Exception):
    """Raised by a long query at the end of its turn. It goes to the back of the mailbox."""


class Change(Struct, Generic[R], kw_only=True):
    """A message that is checked when its turn to be written comes, and answered after commit."""

    by: Author
    urgent: ClassVar[bool] = False
    """True for what must not wait, like a revocation. It goes first, and fits a full mailbox."""
    shares_commit: ClassVar[bool] = False
    """True lets it be planned while earlier changes with this flag are still uncommitted.

    The draft notices most dependencies, but not what `plan` finds in `draft.state`. So a change
    with this flag must claim any key or session that it looks up there, must not list them, and
    may count them only through `Draft.has_room`. It must also claim each existing record that it
    writes, unless the statement itself checks that record.
    """

    @abstractmethod
    async def plan(self, draft: Draft) -> R:
        """Check the change and record it in the draft, leaving the state itself alone."""


Message = Query[R] | Change[R]
