"""What was decided for the user, and what weakens an estimate, as sentences."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqivformula.arrays import Ints
from cqivformula.errors import listing, name_quantiles, warn

MOST_WORDS = 50  # of a warning
# In a sentence or a caveat, this stands for "quantile 0.5" or "quantiles 0.2 and 0.5".
QUANTILES = "{quantiles}"
# In a caveat, this stands for those of the note's terms that are shown.
TERMS = "{terms}"


class Gravity(IntEnum):
    """How much a note matters. All but the first are warnings. Files hold the value."""

    NOTE = 0
    INPUT = 10  # a part of the call was ignored or changed
    INFERENCE = 20  # the estimate stands, but its interval may not
    MISSING = 30  # a part of the answer is NaN
    BIAS = 40  # the estimate may be biased
    IDENTIFICATION = 50  # the instruments do not carry the estimate
    INVALID = 60  # the estimate means nothing


@dataclass(frozen=True)
class Note:
    """One thing that the user is told.

    Attributes
    ----------
    caveat
        The same in a few words, for a table's notes; empty if no table needs it.
    quantiles, cases
        If it holds only at some quantiles: those, and what it says of each alone.
    terms
        If it concerns only some terms, their names.
    """

    text: str
    gravity: int = 0
    caveat: str = ""
    quantiles: tuple[float | str, ...] = ()
    cases: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()

    def sentences(self, shown: Collection[Any]) -> list[str]:
        """Say the part of it that bears on some quantiles."""
        if all(u in shown for u in self.quantiles):
            return [self.text]
        # Quantiles of which the same is said share a sentence.
        by_case: dict[str, list[float | str]] = {}
        for u, case in zip(self.quantiles, self.cases, strict=True):
            if u in shown:
                by_case.setdefault(case, []).append(u)
        return [_naming(quantiles, case) for case, quantiles in by_case.items()]

    def caveat_at(
        self, shown: Collection[Any], terms: Collection[str] | None = None
    ) -> str:
        """Give its caveat, if it bears on any of some quantiles, and of some terms."""
        some = [u for u in self.quantiles if u in shown]
        names = [name for name in self.terms if terms is None or name in terms]
        if (self.quantiles and not some) or (self.terms and not names):
            return ""
        return _naming(some, self.caveat).replace(TERMS, listing(names))

    def bears_on(self, terms: Collection[str]) -> bool:
        """Say whether to give it beside some terms. A NaN is always explained."""
        is_doubt = self.gravity in (Gravity.INFERENCE, Gravity.BIAS)
        return not (is_doubt and self.terms and set(self.terms).isdisjoint(terms))

    def in_short(self) -> "Note":
        """Return a warning in the few words of its caveat, if it has one."""
        if not (self.gravity and self.caveat):
            return self
        case = self.caveat.replace(TERMS, listing(self.terms))
        cases = (case,) * len(self.cases)
        return replace(self, text=_naming(self.quantiles, case), cases=cases)

    def everywhere(self) -> "Note":
        """Return it as it stands, to be said whichever quantiles are shown."""
        return self.only_at(self.quantiles) or self

    def only_at(self, some: Collection[Any]) -> "Note | None":
        """Return what it says of some quantiles, to be said everywhere, or None."""
        text = " ".join(self.sentences(some))
        if not text:
            return None
        caveat = _naming([u for u in self.quantiles if u in some], self.caveat)
        return replace(self, text=text, caveat=caveat, quantiles=(), cases=())

    def of(self, owner: str) -> "Note":
        """Return it with the name of the model that it is about."""

        def named(text: str) -> str:
            return f"({owner}) {text}" if text else ""

        return replace(
            self,
            text=named(self.text),
            caveat=named(self.caveat),
            cases=tuple(map(named, self.cases)),
        )


class Notes(list[Note]):
    """Notes in the order in which they arose. Each warning is also issued at once.

    Work that the user did not ask for is `quiet`: it keeps warnings, and issues none.
    """

    def __init__(self, notes: Iterable[Note] = (), *, quiet: bool = False) -> None:
        super().__init__(notes)
        self.quiet = quiet

    def add(self, text: str, gravity: Gravity = Gravity.NOTE, caveat: str = "") -> None:
        """Keep a sentence that holds at every quantile."""
        self._keep(Note(text, int(gravity), caveat))

    def warn(
        self, text: str, gravity: Gravity = Gravity.INPUT, caveat: str = ""
    ) -> None:
        """Keep a sentence that is a warning."""
        self.add(text, gravity, caveat)

    def add_at(
        self,
        quantiles: Sequence[Any],
        holds: ArrayLike,
        sentence: str | Callable[[Ints], str],
        gravity: Gravity = Gravity.NOTE,
        caveat: str = "",
        terms: Iterable[str] = (),
    ) -> None:
        """Keep a sentence about the quantiles at which something `holds`, if any.

        A function writes the sentence for the positions of some of those quantiles.
        """
        places = np.flatnonzero(holds)
        if not places.size:
            return

        def write(positions: Ints) -> str:
            return sentence(positions) if callable(sentence) else sentence

        some = tuple(quantiles[k] for k in places.tolist())
        text = _naming(some, write(places))
        note = Note(text, int(gravity), caveat, terms=tuple(terms))
        if isinstance(some[0], str):  # a mean stands beside every quantile
            self._keep(replace(note, caveat=_naming(some, caveat)))
        else:
            cases = tuple(write(np.array([k])) for k in places)
            self._keep(replace(note, quantiles=some, cases=cases))

    def warn_at(self, quantile: Any, text: str, gravity: Gravity, caveat: str) -> None:
        """Keep a warning that displays give only where they show one quantile."""
        self._keep(Note(text, int(gravity), caveat, (quantile,), (text,)))

    def _keep(self, note: Note) -> None:
        if note not in self:
            self.append(note)
            if note.gravity and not self.quiet:
                warn(note.text)


def _naming(quantiles: Iterable[Any], text: str) -> str:
    """Put the names of some quantiles in the place of `QUANTILES`."""
    return text.replace(QUANTILES, name_quantiles(quantiles))


def gravest_first(notes: Iterable[Note]) -> list[Note]:
    """Rank notes; those of equal gravity keep their order."""
    return sorted(notes, key=lambda note: -note.gravity)
