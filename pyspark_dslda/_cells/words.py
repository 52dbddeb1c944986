"""The words of a text: its runs of letters and digits, in lower case."""

from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

#: Code points, with both ends: digits, the alphabets, and the scripts of East Asia. They are
#: ranges, and no class of Unicode's, so that every database splits a text as Arrow does.
LETTERS = ((0x30, 0x39), (0x41, 0x5A), (0x61, 0x7A), (0xC0, 0x1FFF), (0x3040, 0xD7FF))
_OTHERS = "[^ " + "".join(f"{chr(first)}-{chr(last)}" for first, last in LETTERS) + "]+"


def lowered(texts: pa.Array) -> pa.Array:
    """Greek has two small letters for one capital."""
    return pc.replace_substring(pc.utf8_lower(texts), "ς", "σ")


def composed(word: str) -> str:
    """Only a word with all its accents apart is joined, so SQL has just two spellings to try."""
    return normalize("NFC", word) if word == normalize("NFD", word) else word


def words_in(texts: pa.Array, known: pa.Array | None = None) -> tuple[sparse.csr_matrix, pa.Array]:
    """(texts, words), with 1 where a text has a word; and the words: all, or the `known`."""
    lists = pc.ascii_split_whitespace(lowered(pc.replace_substring_regex(texts, _OTHERS, " ")))
    coded = lists.flatten().dictionary_encode()
    words, is_foreign = coded.dictionary, pc.invert(pc.string_is_ascii(coded.dictionary))
    joined = pa.array(map(composed, words.filter(is_foreign).to_pylist()), words.type)
    words = pc.replace_with_mask(words, is_foreign, joined)
    if known is None:
        known = words.unique()
        known = known.filter(pc.not_equal(known, ""))
    places = pc.index_in(words, value_set=known).fill_null(-1).take(coded.indices).to_numpy()
    starts = np.append(0, np.cumsum(places >= 0))[lists.offsets.to_numpy()]
    parts = np.ones(starts[-1], bool), places[places >= 0], starts
    # By way of its columns, the repeats of a word come together with no sorting.
    matrix = sparse.csr_matrix(parts, (len(texts), len(known))).tocsc()
    matrix.sum_duplicates()
    return matrix.tocsr().astype(float), known
