"""The files that travel, as dataclasses. docs/format.md lists their fields."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from pyspark_dslda._cells.names import listing
from pyspark_dslda._federated import codec
from pyspark_dslda._federated.passes import Query, Result, has_shapes
from pyspark_dslda._federated.upgrade import FORMAT_VERSION, upgrade
from pyspark_dslda._io.storage import Storage
from pyspark_dslda._io.writer import Kind, Output
from pyspark_dslda._messages import Message
from pyspark_dslda._settings.features import Features

CHECK = "pairs"  # names the disclosure check that this release makes
_NOT_SENT = {
    "site_withheld": "Site {site!r} withheld {what}, as the values of a few rows would show. Any "
    "other site's data serve for them.",
    "site_rows_left_out": "Site {site!r} left out {what:,} row(s) that stand alone, in a rare or "
    "wild value or in a sum of columns, and whose values would show.",
    "site_candidates_left_out": "Site {site!r} left {what:,} candidate(s) out of its covariance, "
    "as its rows would show. The other sites' correlations serve for them.",
    "site_withheld_scores": "Site {site!r} withheld {what}, and scored its rows with the average "
    "there.",
    "site_withheld_measures": "Site {site!r} withheld {what}: each would count a few rows, or its "
    "check would have biased it by over a standard error.",
    "site_withheld_odds": "In the odds ratios, site {site!r} withheld {what}, as a few rows stand "
    "alone in each, or in its cross table with another feature. Its rows count for less.",
}
_MOST_NAMED = 200  # in a note; `dslda inspect` lists them all
_MAX_BYTES = 2**30
_FORMATS: dict[str, Any] = {}
_Self = TypeVar("_Self", bound="Document")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Document:
    _kind: ClassVar[str] = "plan or a site's file"

    def __init_subclass__(cls) -> None:
        _FORMATS[f"dslda {cls._kind}"] = cls

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a local file, whole or not at all. Only a file of the same kind is replaced."""
        kind = Kind(self._kind, start=rb'\{\s*"format": ?"dslda %b"' % self._kind.encode())
        Output(Storage(), os.fspath(path), kind, overwrite=True).write(self._to_bytes())

    @classmethod
    def load(cls: type[_Self], path: str | os.PathLike[str]) -> _Self:
        """Read a local file. It is only ever parsed as JSON."""
        return cls._read(Storage(), os.fspath(path))

    @classmethod
    def _read(cls: type[_Self], storage: Storage, path: str) -> _Self:
        """A file of this class, or of any subclass."""
        if storage.size(path) > _MAX_BYTES:
            raise ValueError(
                f"{path} is over {_MAX_BYTES >> 20:,} MB, the limit for a file that sites "
                "exchange. Check that it is the right file, or plan with fewer features."
            )
        return cls._from_bytes(storage.read(path, _MAX_BYTES), path)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Document) and self._to_json() == other._to_json()

    def _to_json(self) -> dict[str, Any]:
        head = {"format": f"dslda {self._kind}", "formatVersion": FORMAT_VERSION}
        return head | codec.to_json(self)

    def _to_bytes(self) -> bytes:
        return codec.dumps(self._to_json())

    @classmethod
    def _from_bytes(cls: type[_Self], content: bytes, source: str) -> _Self:
        kinds = {name: kind for name, kind in _FORMATS.items() if issubclass(kind, cls)}
        fields, source = codec.loads(content, cls._kind, kinds, source)
        try:
            return codec.from_json(kinds[fields["format"]], upgrade(fields))
        except (LookupError, TypeError, ValueError):
            raise ValueError(
                f"{source} was edited: a field is missing or misshapen. Get the file as it was "
                "written."
            ) from None


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SiteRequest(Document):
    """What the sites are to compute next. It comes from `DistributedSparseLDA.nextRequest`."""

    _kind = "site request"
    round: int
    id: str
    sites: list[str]  # that must respond
    rows_left_out: dict[str, int]  # by each site in round 1, where that is known
    num_features: int
    query: Query

    def __repr__(self) -> str:
        return f"SiteRequest(round={self.round}, sites={self.sites})"


@dataclass(frozen=True)
class Origin:
    """The file of an earlier release that a summary was read from."""

    version: int
    checksum: str
    sketch: np.ndarray | None  # S with SᵀS about Σ, which later summaries do not hold


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Response(Document):
    _kind = "site summary or evaluation"
    site: str  # It comes first, so that an error can name it though the file is cut short.
    round: int
    class_names: list[str]
    class_rows: list[int]
    skipped_rows: int
    rows_left_out: int = 0
    check: str  # "none", "columns", "sums" or "pairs": each covers more
    min_rows: int = 1
    checked_together: list[int | None]
    smallest_count: int | None = None

    @property
    def numRows(self) -> int:
        return sum(self.class_rows)

    def __repr__(self) -> str:
        name = type(self).__name__
        return f"{name}(site={self.site!r}, round={self.round}, numRows={self.numRows})"

    def _told(self, **found: int | list[str]) -> list[str]:
        """What both ends are told of what was not sent, by the codes of `_NOT_SENT`."""
        texts = {k: listing(v, _MOST_NAMED) if isinstance(v, list) else v for k, v in found.items()}
        return [
            Message(_NOT_SENT[k], code=k, site=self.site, what=v) for k, v in texts.items() if v
        ]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SiteSummary(Response):
    """One site's statistics for one round. It comes from `DistributedSparseLDA.summarize`."""

    _kind = "site summary"
    request: str
    step: str
    num_features: int
    feature_names: list[str] | str
    fingerprint: list[float]
    withheld_features: list[int]
    columns: list[int] | None = None
    max_candidates: int | None
    plan: str | None = None
    # Of each numeric column of a table, in round 1
    value_counts: list[int | None] | None = None
    value_means: list[float | None] | None = None
    value_spreads: list[float | None] | None = None
    origin: Origin | None = None
    result: Result | None

    @property
    def withheld(self) -> list[str]:
        """The features that the site kept to itself, as too few of its rows stand out in them."""
        return Features(self.feature_names, self.num_features).named(self.withheld_features)

    @cached_property
    def _checksum(self) -> str:
        """By which later requests know it."""
        return self.origin.checksum if self.origin else codec.digest(self._to_json())

    @property
    def _unsent(self) -> int:
        """How many candidates vary at the site, and are left out of its covariance."""
        if self.step != "moments" or not self.result or not self.result.marginals:
            return 0
        return max(int(np.sum(self.result.marginals.variances > 0)) - len(self.result.sent), 0)

    def _check_shapes(self, width: int) -> None:
        if not self.result or not has_shapes(self.result, {"K": len(self.class_rows), "d": width}):
            raise ValueError(
                f"The round {self.round} summary of site {self.site!r} was edited: its statistics "
                "are missing or misshapen. Get the file as it was written."
            )

    def _notes(self) -> list[str]:
        return self._told(
            site_withheld=self.withheld,
            site_rows_left_out=self.rows_left_out,
            site_candidates_left_out=self._unsent,
        )


@dataclass(frozen=True, kw_only=True)
class SiteLikelihood:
    """A site's `Likelihood` of the model's features."""

    point: np.ndarray
    has_own_intercept: bool = False
    class_rows: list[int]
    withheld: list[str]
    weight: float
    gradient: np.ndarray
    hessian: np.ndarray
    squares: np.ndarray | None  # None if every weight is 1


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SiteEvaluation(Response):
    """How a study's model does on one site's rows."""

    _kind = "site evaluation"
    model: str
    withheld: list[str]  # those of the model's features that counted as in the average row
    measures: dict[str, float]
    std_errors: dict[str, float]
    withheld_measures: list[str]
    likelihood: SiteLikelihood | None = None

    def _notes(self, has_odds: bool = True) -> list[str]:
        return self._told(
            site_rows_left_out=self.rows_left_out,
            site_withheld_scores=self.withheld,
            site_withheld_measures=self.withheld_measures,
            site_withheld_odds=self.likelihood.withheld if has_odds and self.likelihood else [],
        )


@dataclass(frozen=True)
class NextEvaluation:
    """In a plan: where the sites are to sum the likelihood of the `model` with this id."""

    model: str
    start: np.ndarray
    round: int
