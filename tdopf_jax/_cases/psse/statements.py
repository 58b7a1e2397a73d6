"""The lines of a .con, .sub or .mon file, read a word at a time."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from tdopf_jax._cases.problems import Problems, announce, quoted
from tdopf_jax._cases.psse.records import as_id, as_number, text_lines, unquoted

_WORD = re.compile(r"""[^\s,'"/][^\s,]*+|'.*?'(?![^\s,/])|".*?"(?![^\s,/])|[^\s,].*""")
_COMMENT_MARKS = "/", "#", "!", "@!"
_OF_NAMING = {"BUSNUMBERS", "BUSNAMES"}
"""Statements that say how buses are named. They are skipped, since both ways are always read."""
_FEWEST_LETTERS = 4
_ALIKE = 0.85


def _meant(word: str, choices: tuple[str, ...]) -> str:
    """The first keyword that a word shortens, as CONT does, or misspells, as CIRCUT does."""
    if len(word) < _FEWEST_LETTERS:
        return ""
    for choice in choices:
        if choice.startswith(word):
            return choice
    alike = [each for each in choices if each.startswith(word[:_FEWEST_LETTERS]) and len(each) > 5]
    return next(iter(get_close_matches(word, alike, n=1, cutoff=_ALIKE)), "") if alike else ""


class StatementError(Exception):
    """What is wrong with one line."""


class Statement:
    """One line's words. Most methods take the next word, or raise a `StatementError`."""

    def __init__(self, number: int, text: str, words: list[str]) -> None:
        self.number = number
        self.text = text
        self._words = words[::-1]
        """The words that are left, with the next one last."""

    @property
    def next_word(self) -> str:
        """The next word in capitals, without taking it. It is empty at the end of the line."""
        return self._words[-1].upper() if self._words else ""

    @property
    def words_left(self) -> int:
        return len(self._words)

    def has(self, *choices: str) -> str:
        """Take the next word if it stands for one of these, and return that one, or else ""."""
        word = self.next_word
        if word not in choices:
            word = _meant(word, choices)
        if word:
            self._words.pop()
        return word

    def needs(self, *choices: str) -> str:
        """Take and return the next word, which must be one of these."""
        if word := self.has(*choices):
            return word
        raise self.unexpected(" or ".join(choices))

    def unexpected(self, wanted: str) -> StatementError:
        found = quoted(self._words[-1]) if self._words else "the end of the line"
        return StatementError(f"{found} is not understood, where {wanted} should be")

    def word(self, what: str) -> str:
        """Take the next word, without its quotes. `what` describes it in a message."""
        if not self._words:
            raise self.unexpected(what)
        return unquoted(self._words.pop())

    def rest(self) -> str:
        """Take all the words that are left, as one text."""
        words = self._words[::-1]
        self._words = []
        return " ".join(map(unquoted, words))

    def id(self, what: str) -> str:
        return as_id(self.word(what))

    def has_number(self) -> bool:
        return bool(np.isfinite(as_number(self.next_word)))

    def value(self, what: str) -> float:
        if not self.has_number():
            raise self.unexpected(what)
        return as_number(self._words.pop())

    def ends(self) -> None:
        """Require that no word is left."""
        if self._words:
            raise self.unexpected("the end of the line")


class Statements:
    """A file's statements. Its faults are gathered, so that one error names them all."""

    def __init__(self, path: Path) -> None:
        self.origin = str(path)
        self.problems = Problems(str(path))
        self._lines = text_lines(path)
        self._left = self._statements()

    def _statements(self) -> Iterator[Statement]:
        for number, line in enumerate(map(str.strip, self._lines), 1):
            words = [] if line.startswith(_COMMENT_MARKS) else _WORD.findall(line)
            if words and words[-1].startswith("/"):
                words.pop()
            if words and words[0].upper() not in ("COM", *_OF_NAMING):
                yield Statement(number, line, words)

    def __iter__(self) -> Iterator[Statement]:
        return self._left

    def fault(self, statement: Statement, reason: object) -> None:
        self.problems.add(f"line {statement.number}, {quoted(statement.text)}: {reason}.")

    def block(self, opening: Statement) -> Iterator[Statement]:
        """The statements up to the next END."""
        for statement in self:
            if statement.has("END"):
                return
            yield statement
        self.fault_of_end(opening)

    def fault_of_end(self, opening: Statement) -> None:
        """Note that the block that `opening` began has no END."""
        self.fault(
            opening,
            f"the file ends at line {len(self._lines)} before its END, so it has been cut off",
        )

    def until_end(self) -> Iterator[Statement]:
        """The statements up to the file's own END, after which PSS/E reads no more."""
        statement = None
        for statement in self:
            if statement.has("END"):
                break
            yield statement
        else:
            if statement is None:
                self.problems.add("it is empty. A file that lists nothing still needs its END.")
            elif not self.problems.count:
                announce(
                    self.origin,
                    f"it stops at line {len(self._lines)} with no END of its own, so it may "
                    "have been cut off.",
                )
        if ignored := next((each for each in self if not each.has("END")), None):
            announce(self.origin, f"what follows its END, from line {ignored.number}, is not read.")
