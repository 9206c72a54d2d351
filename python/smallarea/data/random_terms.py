"""The random effects and the offset of a formula in lme4's notation."""

from __future__ import annotations

import re
from dataclasses import dataclass

from smallarea.runtime.errors import InputError

_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_COLUMN = re.compile(r"`[^`]+`|[\w.]+")


@dataclass(frozen=True)
class RandomTerm:
    """Coefficients of `terms` that vary between the combinations of the `groups` columns."""

    terms: str
    groups: tuple[str, ...]
    correlated: bool = True

    @property
    def name(self) -> str:
        return ":".join(self.groups)


@dataclass(frozen=True)
class MixedTerms:
    """A right-hand side, taken apart.

    >>> parts = MixedTerms.of("x + (x || region/town) - 1 + offset(log(years))")
    >>> parts.fixed, parts.offset, [term.name for term in parts.random]
    ('x - 1', 'log(years)', ['region', 'town:region'])
    """

    fixed: str
    random: tuple[RandomTerm, ...] = ()
    offset: str | None = None

    @classmethod
    def of(cls, terms: str) -> MixedTerms:
        if len(_split(terms, r"\|")) > 1:
            raise InputError(f"Put each random effect of '{terms}' in brackets, as in (1 | area).")
        fixed, random, offsets = [], [], []
        pieces = ["+", *_split(terms, "[+-]")]
        for sign, piece in zip(pieces[::2], map(str.strip, pieces[1::2]), strict=True):
            bracketed, inside = _outline(piece).replace(" ", ""), piece[piece.find("(") + 1 : -1]
            if bracketed == "()" and len(sides := _split(inside, r"\|\|?")) > 1:
                random += _random_terms(piece, sides)
            elif bracketed == "offset()":
                offsets.append(inside)
            else:
                fixed += [sign, piece] if piece else []
                continue
            if sign == "-":
                raise InputError(f"The term {piece} can be added to a formula, but not taken away.")
        if not random and not offsets:
            return cls(terms)
        offset = " + ".join(offsets) or None
        return cls(" ".join(fixed).removeprefix("+ ") or "1", tuple(random), offset)

    @property
    def parts(self) -> list[str]:
        """Ordinary right-hand sides that between them hold all that this one reads."""
        groups = [f"`{name}`" for term in self.random for name in term.groups]
        offset = [] if self.offset is None else [f"I({self.offset})"]
        return [self.fixed, *(term.terms for term in self.random), *offset, *groups]


def _random_terms(piece: str, sides: list[str]) -> list[RandomTerm]:
    """`a/b` is short for `a` and `b:a`."""
    levels = [[name.strip() for name in _split(x, ":")[::2]] for x in _split(sides[-1], "/")[::2]]
    names = [name for level in levels for name in level]
    if len(sides) > 3 or not sides[0].strip() or not all(map(_COLUMN.fullmatch, names)):
        raise InputError(
            f"Cannot read the random effect {piece}. It has terms, a bar and then columns of "
            "groups, as in (1 | area), (1 + x | area:sex) or (x || area/village)."
        )
    found, groups = [], list[str]()
    for level in levels:
        groups = [*(name.strip("`") for name in level), *groups]
        found.append(RandomTerm(sides[0].strip(), tuple(dict.fromkeys(groups)), sides[1] == "|"))
    return found


def _outline(text: str) -> str:
    """The same length of text, with all that is quoted or bracketed made blank."""
    kept, depth = [], 0
    for letter in _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text):
        depth -= letter in ")]}"
        kept.append(letter if depth <= 0 else " ")
        depth += letter in "([{"
    return "".join(kept)


def _split(text: str, separator: str) -> list[str]:
    """Pieces and the separators between them, leaving brackets and quotes whole."""
    cuts = [end for found in re.finditer(separator, _outline(text)) for end in found.span()]
    return [text[start:end] for start, end in zip([0, *cuts], [*cuts, len(text)], strict=True)]
