"""A workspace's buckets and usage counts. They outlive its actor, so a crash refills nothing."""

from collections.abc import Callable, Mapping

from nimbus.domain.bucket import Meter


class Ledger:
    def __init__(self, on_unsaved: Callable[[], None]) -> None:
        self._on_unsaved = on_unsaved
        self._meters: dict[str, Meter] = {}
        self._unsaved: dict[str, Meter] = {}
        self._saving: dict[str, Meter] = {}
        self._retired: set[str] = set()

    @property
    def is_saved(self) -> bool:
        return not self._unsaved and not self._saving

    def peek(self, subject: str) -> Meter | None:
        return self._meters.get(subject)

    def touch(self, subject: str) -> Meter:
        """The subject's meter, which will be in the next checkpoint."""
        meter = self._unsaved.get(subject)
        if meter is None:
            meter = self._meters.get(subject)
            if meter is None:
                meter = self._meters[subject] = Meter()
            if not self._unsaved:
                self._on_unsaved()
            self._unsaved[subject] = meter
        return meter

    def restore(self, stored: Mapping[str, Meter]) -> None:
        """Ours stand, unless another process used the subject while we were off the database."""
        for subject, meter in stored.items():
            ours = self._meters.get(subject)
            if ours is None or meter.uses > ours.uses:
                self._meters[subject] = meter
                self._unsaved.pop(subject, None)

    def retire(self, subject: str) -> None:
        """Let go of a dead credential's meter, once its last figures are stored."""
        if subject in self._unsaved or subject in self._saving:
            self._retired.add(subject)
        else:
            self._meters.pop(subject, None)

    def clear(self) -> None:
        self._meters.clear()
        self._unsaved.clear()

    def begin_checkpoint(self) -> Mapping[str, Meter]:
        self._saving, self._unsaved = self._unsaved, {}
        return self._saving

    def end_checkpoint(self, *, saved: bool) -> None:
        taken, self._saving = self._saving, {}
        if not saved:
            for subject in taken.keys() & self._meters.keys():
                self.touch(subject)
        if self._retired:
            retired, self._retired = self._retired, set()
            for subject in retired:
                self.retire(subject)
