"""Route rules, filed in a tree by the segments of their paths.

A look-up follows only the branches that fit the path, so its cost does not depend on how many other
rules there are. Where a segment fits both a literal and a wildcard, it follows both. A node has one
parent and is therefore visited once at most, whatever the path and the mix of wildcards.

The tree holds the loose spelling of each segment, so that it also finds the rules which a lenient
server would apply to a path. The caller then checks the exact spelling.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence

from nimbus.domain.access.route_patterns import ONE, REST, WORKSPACE, Rule, loosen
from nimbus.domain.limits.plans import NO_PLANS, Plans


class _Node:
    __slots__ = ("ending_here", "literals", "open_ended", "wildcard")

    def __init__(self) -> None:
        self.literals: dict[str, _Node] = {}
        self.wildcard: _Node | None = None
        # Tuples, since all empty ones are one object, which stays in the processor's cache.
        self.ending_here: tuple[int, ...] = ()
        self.open_ended: tuple[int, ...] = ()  # the rules that go on with **


class RuleTree:
    """The rules of a server. Iterating gives them in the order in which they were written."""

    def __init__(self, rules: Iterable[Rule], plans: Plans = NO_PLANS) -> None:
        self.plans = plans  # from the same file
        self.in_order = tuple(rules)
        self._root = _Node()
        for index, rule in enumerate(self.in_order):
            self._add(index, rule)

    def __iter__(self) -> Iterator[Rule]:
        return iter(self.in_order)

    def _add(self, index: int, rule: Rule) -> None:
        node = self._root
        for segment in map(loosen, rule.segments):
            if segment == REST:
                node.open_ended += (index,)
                return
            if segment in (ONE, WORKSPACE):
                node.wildcard = node.wildcard or _Node()
                node = node.wildcard
            else:
                node = node.literals.setdefault(sys.intern(segment), _Node())
        node.ending_here += (index,)

    def indexes_for(self, loose_segments: Sequence[str]) -> list[int]:
        """Return the index of each rule whose path matches loosely, in ascending order."""
        found: list[int] = []
        forks: list[tuple[_Node, int]] = []
        node, depth, length = self._root, 0, len(loose_segments)
        while True:
            if node.open_ended:
                found += node.open_ended
            if depth == length:
                found += node.ending_here
            else:
                literal = node.literals.get(loose_segments[depth])
                depth += 1
                if literal is not None:
                    if node.wildcard is not None:
                        forks.append((node.wildcard, depth))
                    node = literal
                    continue
                if node.wildcard is not None:
                    node = node.wildcard
                    continue
            if not forks:
                found.sort()
                return found
            node, depth = forks.pop()

    def first_to_shadow(self, index: int) -> int | None:
        """Return the index of the first earlier rule that leaves this one no request, if any."""
        rule = self.in_order[index]
        for other in self.indexes_for([loosen(each) for each in rule.segments]):
            if other < index and self.in_order[other].shadows(rule):
                return other
        return None
