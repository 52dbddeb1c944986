"""What the text of a cell means: a number, a missing value or a word."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING_WORDS = ("", "?", ".", "na", "n/a", "#n/a", "nan", "null")
TRUTH = {"false": 0.0, "true": 1.0}
PADDING = " \t\r\n\0\u00a0\u202f\u3000\u200b\ufeff"
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?id|unnamed: 0|__index_level_\d+__|row[._ ]?(name|number)s?)|.*[a-z]I[dD]"
)
_ANY_NUMBER = re.compile(r"[+−-]?[\d.,\s]*\d[.,]?([eE][+-]?\d+)?")


@lru_cache(maxsize=2**17)  # The names of a wide table are looked up many times.
def tidy(text: str) -> str:
    """The text as it is shown: composed accents, single spaces, no padding."""
    return " ".join(unicodedata.normalize("NFC", text).strip(PADDING).split())


@lru_cache(maxsize=2**17)
def key(text: str) -> str:
    """What all spellings of one name, label or category share. `1` and `1.0` are one.

    A leading zero makes a code of a number, so `042` and `0042` are two.
    """
    folded = unicodedata.normalize("NFKC", tidy(text)).casefold().replace("−", "-")
    return folded if re.match(r"0\d", folded) else _canonical(folded)


def number_key(text: str) -> str:
    """The key without leading zeros, as a spreadsheet would leave it."""
    return _canonical(key(text))


def _canonical(text: str) -> str:
    if len(text) <= 28 and _PLAIN_NUMBER.fullmatch(text):  # Decimal rounds past 28 digits
        return format(Decimal(text).normalize() + 0, "f")
    return text


def unquoted(text: str) -> str:
    """Without the apostrophes that Weka puts around a cell, and that most readers leave there."""
    return match[1] if (match := re.fullmatch("'(.+)'", tidy(text))) else text


def finder(levels: Sequence[str]) -> Callable[[str], int]:
    """Gives a text's place among `levels`, or -1.

    Leading zeros and quotes may be lost, if that leaves no doubt. Where the levels are just true
    and false, or 1 and 0, either pair stands for the other.
    """
    return _finder(tuple(levels))


@lru_cache(maxsize=256)  # Each batch of rows asks again, and there may be 100,000 levels.
def _finder(levels: tuple[str, ...]) -> Callable[[str], int]:
    spelt = {level: at for at, level in enumerate(levels)}
    # Levels that share a key, as AA and Aa do, are found only as they are spelt.
    exact, loose = _places(map(key, levels)), _places(number_key(unquoted(x)) for x in levels)
    for twins in ({"false": "0", "true": "1"}, {"0": "false", "1": "true"}):
        if exact.keys() <= twins.keys():
            loose |= {twins[name]: at for name, at in exact.items()}

    def find(text: str) -> int:
        at = spelt.get(text, spelt.get(tidy(text)))
        return exact.get(key(text), loose.get(number_key(unquoted(text)), -1)) if at is None else at

    return lru_cache(max(2 * len(levels), 1024))(find)


def _places(names: Iterable[str]) -> dict[str, int]:
    """-1 for a name that comes twice."""
    places: dict[str, int] = {}
    for at, name in enumerate(names):
        places[name] = -1 if name in places else at
    return places


def bare(text: str) -> str:
    """The key without control characters, or the final punctuation that some exports add."""
    shown = "".join(c for c in text if c.isspace() or unicodedata.category(c) not in ("Cc", "Cf"))
    return key(tidy(shown).rstrip(".,;:!"))


def named_like_id(name: str) -> bool:
    return _ID_NAME.fullmatch(tidy(name)) is not None


def looks_numeric(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return _ANY_NUMBER.fullmatch(text.strip(PADDING)) is not None


def in_order(names: Sequence[str]) -> list[str]:
    """Sorted as numbers if all are numbers, else alphabetically."""
    if all(_PLAIN_NUMBER.fullmatch(key(name)) for name in names):
        return sorted(names, key=lambda name: (Decimal(key(name)), name))
    return sorted(names, key=lambda name: (key(name), name))


def trimmed(cells: pa.Array) -> pa.Array:
    return pc.utf8_trim(cells.fill_null(""), PADDING)


def to_mask(flags: pa.Array) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)


def is_missing(
    cells: pa.Array, words: Sequence[str] = MISSING_WORDS, among: np.ndarray | None = None
) -> np.ndarray:
    """Which of the trimmed cells are one of `words`. Only those `among` them are read."""
    known = pa.array([word.strip().lower() for word in words], cells.type)
    found = np.ones(len(cells), dtype=bool) if among is None else among.copy()
    found[found] = to_mask(pc.is_in(pc.utf8_lower(cells.filter(pa.array(found))), value_set=known))
    return found


def missing_numbers(words: Sequence[str]) -> list[float]:
    """The codes, such as -999, among words for a missing value; also as 4-byte floats hold them."""
    codes = [float(word) for word in map(key, words) if _PLAIN_NUMBER.fullmatch(word)]
    return codes + [float(np.float32(code)) for code in codes if abs(code) < 1e38]


def truth_values(cells: pa.Array) -> np.ndarray:
    """The trimmed cells as 1 for true and 0 for false, and NaN for all others."""
    found = pc.index_in(pc.utf8_lower(cells), value_set=pa.array([*TRUTH], cells.type))
    return found.to_numpy(zero_copy_only=False).astype(float)


def parse_numbers(
    cells: pa.Array, decimal: str, replacements: Mapping[str, float] | None = None
) -> np.ndarray:
    """The trimmed cells as floats, with NaN for all that are not finite numbers."""
    mark = re.escape(decimal)
    group = "[" + ("," if decimal == "." else ".") + " '’\u00a0\u202f]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    pattern = rf"^[+−-]?({whole}({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?$"
    valid = pc.match_substring_regex(cells, pattern)
    numbers = cells.filter(valid)
    if decimal == ",":
        numbers = pc.replace_substring(pc.replace_substring(numbers, ".", ""), ",", ".")
    try:
        parsed = numbers.cast(pa.float64())
    except pa.ArrowInvalid:  # Rewriting is slow, and most files have nothing to rewrite.
        numbers = pc.replace_substring_regex(numbers, "[, '’\u00a0\u202f+]", "")
        parsed = pc.replace_substring(numbers, "−", "-").cast(pa.float64())
    values = np.full(len(cells), np.nan)
    values[to_mask(valid)] = parsed.to_numpy()
    values[np.isinf(values)] = np.nan
    for text, number in (replacements or {}).items():
        values[to_mask(pc.equal(cells, text))] = number
    return values
