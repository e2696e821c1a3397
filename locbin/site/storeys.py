"""Which floor is above which, where only their names say so."""

import re
from math import inf

_ORDINALS = "first second third fourth fifth sixth seventh eighth ninth tenth".split()
_STOREY_OF_WORD = {
    **dict.fromkeys("b bf basement cellar keller".split(), -1.0),
    **dict.fromkeys("lg lower".split(), -0.5),
    **dict.fromkeys("g gf eg ground main downstairs".split(), 0.0),
    **dict.fromkeys("m mezzanine".split(), 0.5),
    **dict.fromkeys("upper upstairs".split(), 1.0),
    **{word: float(number) for number, word in enumerate(_ORDINALS, 1)},
    **dict.fromkeys("attic loft roof top".split(), inf),
}
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
_HYPHENATED = re.compile(r"(?<=[^\W_])-(?=\d)")


def storeys_of(names: list[str]) -> dict[str, float]:
    """How far up each floor is, for the names that tell: -2 for "B2", 0 for "ground", 1 for "1F"."""
    texts = {name: name.rpartition("/")[2].lower().replace("−", "-").replace(",", ".") for name in names}
    if any(_words(text) == ["a"] for text in texts.values()):
        return {}  # Beside an A, a B is no basement.
    # The hyphen is a minus in "L-1, L0", and is none in "floor-1, floor-2".
    if all(_HYPHENATED.search(text) for text in texts.values() if _NUMBER.search(text)):
        texts = {name: _HYPHENATED.sub(" ", text) for name, text in texts.items()}
    storeys = {name: _storey(text) for name, text in texts.items()}
    return {name: storey for name, storey in storeys.items() if storey is not None}


def from_the_bottom_up(names: list[str]) -> list[str]:
    """Building by building, for names such as "B/2". A name that tells nothing goes above the numbers."""
    storeys = storeys_of(names)

    def rank(name: str) -> tuple[str, float, bool, int, str]:
        return name.rpartition("/")[0], storeys.get(name, inf), name in storeys, len(name), name

    return sorted(names, key=rank)


def _storey(text: str) -> float | None:
    said = [_STOREY_OF_WORD[word] for word in _words(text) if word in _STOREY_OF_WORD]
    if number := _NUMBER.search(text):
        return -abs(float(number[0])) if _STOREY_OF_WORD["basement"] in said else float(number[0])
    if not said:
        return None
    # The last word names the storey, and one before it shifts that a little, as in "lower ground".
    return said[-1] + sum(said[:-1]) / 2


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", text)
