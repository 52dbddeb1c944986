"""A pass of the core as a request holds it, and a site's result of it as a summary does.

The fields here, and those of the core's classes among them, are the format of docs/format.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any

import numpy as np

from pyspark_dslda._federated.codec import to_json
from pyspark_dslda.core._algorithm.local import (
    CLOSED_FORMS,
    PROGRAMS,
    Direction,
    LocalEstimate,
    Penalties,
)
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._algorithm.shard_programs import Penalty
from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._fitting.quantiles import QuantilePass
from pyspark_dslda.core._fitting.violations import ScreeningPass
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.core._scans.runner import Pass
from pyspark_dslda.core._scans.sharding import Sharding
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._ways.first_round import EstimatePass
from pyspark_dslda.core._ways.moments_pass import MomentsPass
from pyspark_dslda.core._ways.one_round import offer_alternatives

BY_SITE = Sharding(0, by_site=True, keeps_rows_home=True)
# What a request's id covers of each step. The coordinator's numbers may differ in their last digits
# between its runs, and a response without the alternatives of `chooses` is still of use.
_IDENTIFYING = {
    "estimate": ("standardize", "fits"),
    "screening": ("selected", "excluded"),
    "moments": ("candidates", "excluded"),
    "quantiles": (),
}
# Of a result's arrays: K is the site's classes, d the features, and any other letter any number.
_SHAPES = {
    **dict.fromkeys(("rows", "weights", "inverse_sizes", "gaps"), "K"),
    **dict.fromkeys(("variances", "kurtosis", "precisions"), "d"),
    **dict.fromkeys(("means", "coefficients"), "Kd"),
    **dict.fromkeys(("product", "slice_means", "slice_weights"), "nd"),
    **{"separation": "KK", "products": "nKd"},
}


@dataclass(frozen=True)
class _Penalty:
    value: float
    absolute: bool
    may_rise: bool


@dataclass(frozen=True)
class RequestedFit:
    dantzig: _Penalty
    clime: _Penalty | None
    adaptive: bool
    tested: bool

    @classmethod
    def of(cls, own: RoundSettings) -> "RequestedFit":
        both = own.penalties.dantzig, own.penalties.clime
        sent: list[Any] = [p and _Penalty(p.value, p.absolute, p.may_rise) for p in both]
        return cls(sent[0], sent[1], own.adaptive, own.calibrated)

    @property
    def penalties(self) -> Penalties:
        clime = Penalty(**vars(self.clime)) if self.clime else None
        return Penalties(Penalty(**vars(self.dantzig)), clime)


@dataclass(frozen=True)
class Query:
    """Each `step` uses the first four of the other fields, and its own."""

    step: str
    features: list[int] | None = None
    transform: str = "none"
    knots: np.ndarray | None = None
    scores: np.ndarray | None = None
    standardize: bool = True
    chooses: bool = False
    fits: list[RequestedFit] = field(default_factory=list)
    candidates: list[int] | None = None
    order: list[int] = field(default_factory=list)
    selected: list[int] | None = None
    coefficients: np.ndarray | None = None
    centres: np.ndarray | None = None
    excluded: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, job: Pass, view: View) -> "Query":
        transform = view.transform
        query = cls("", to_json(view.features), transform.kind, transform.knots, transform.scores)
        query = replace(query, excluded=sorted(view.excluded))
        if isinstance(job, QuantilePass):
            return replace(query, step="quantiles")
        if isinstance(job, EstimatePass):
            fits, chooses = [*map(RequestedFit.of, job.grid)], any(s.chooses for s in job.grid)
            query = replace(query, step="estimate", standardize=job.grid[0].standardize)
            return replace(query, fits=fits, chooses=chooses)
        assert isinstance(job, MomentsPass | ScreeningPass)
        query = replace(query, step="screening")
        if isinstance(job, MomentsPass):
            return replace(query, step="moments", candidates=job.columns, order=job.order)
        if not job.model:
            return query
        selected, coefficients = job.model.features.tolist(), job.model.coefficients
        return replace(query, selected=selected, coefficients=coefficients, centres=job.centres)

    def job(self, solver: str) -> Pass:
        if self.step == "estimate":
            return EstimatePass(BY_SITE, offer_alternatives, self._rounds(solver))
        if self.step == "moments":
            return MomentsPass(BY_SITE, self.candidates)
        if self.step == "quantiles":
            return QuantilePass(BY_SITE)
        if self.coefficients is None:
            return ScreeningPass(BY_SITE)
        model = LinearModel(np.array(self.selected, int), self.coefficients, np.zeros(0))
        return ScreeningPass(BY_SITE, model, self.centres, bool(self.excluded))

    def view(self, whole: View) -> View:
        features = None if self.features is None else np.array(self.features, int)
        transform = Transform(self.transform, self.knots, self.scores)
        return replace(whole, features=features, transform=transform)

    def columns(self, width: int) -> np.ndarray:
        """Those of whole rows that its result is of."""
        seen = np.arange(width) if self.features is None else np.array(self.features, int)
        return seen[self.candidates] if self.candidates else seen

    @property
    def identity(self) -> dict[str, Any]:
        names = "step", "features", "transform", *_IDENTIFYING[self.step]
        return {name: to_json(getattr(self, name)) for name in names}

    @property
    def direction_names(self) -> dict[str, Penalties]:
        names = {f"fit {n}": each.penalties for n, each in enumerate(self.fits, 1)}
        for name, penalties in [*names.items()]:
            others = enumerate(penalties.alternatives(), 1)
            names |= {f"{name}, alternative {n}": each for n, each in others}
        ridge, light = CLOSED_FORMS
        return names | {"programs": PROGRAMS, "ridge": ridge, "light ridge": light}

    def _rounds(self, solver: str) -> Sequence[RoundSettings]:
        return [
            RoundSettings(
                fit.penalties,
                standardize=self.standardize,
                solver=solver,
                adaptive=fit.adaptive,
                chooses=self.chooses and not fit.adaptive,
                calibrated=fit.tested,
            )
            for fit in self.fits
        ]


@dataclass(kw_only=True)
class SentDirection(Direction):
    serves: list[str]  # of the query's `direction_names`


@dataclass
class Result:
    """All that a site may send of a pass. Each step fills its own fields."""

    marginals: Marginals | None = None
    kurtosis: np.ndarray | None = None
    directions: list[SentDirection] = field(default_factory=list)
    sent: list[int] = field(default_factory=list)  # places among the candidates
    scatter: list[np.ndarray] = field(default_factory=list)  # of those, the lower triangle
    product: np.ndarray | None = None
    slice_means: np.ndarray | None = None
    slice_weights: np.ndarray | None = None

    @classmethod
    def of_estimate(cls, estimate: LocalEstimate, query: Query) -> "Result":
        sent: dict[int, SentDirection] = {}  # One may serve for several.
        for name, penalties in query.direction_names.items():
            if own := estimate.directions.get(penalties):
                sent.setdefault(id(own), SentDirection(**vars(own), serves=[])).serves.append(name)
        return cls(estimate.marginals, estimate.kurtosis, [*sent.values()])

    def estimate(self, query: Query, known: Any = True) -> LocalEstimate:
        assert self.marginals
        names = query.direction_names
        directions = {names[name]: each for each in self.directions for name in each.serves}
        return LocalEstimate(self.marginals, {**directions}, self.kurtosis, known=known)


def has_shapes(value: Any, sizes: dict[str, int], name: str = "") -> bool:
    """Whether the arrays in a result, or in a part of it, have these `sizes` for K and d."""
    if is_dataclass(value):
        return all(has_shapes(each, sizes, name) for name, each in vars(value).items())
    if isinstance(value, list):
        return all(has_shapes(each, sizes) for each in value)
    if value is None or name not in _SHAPES:
        return True
    expected = zip(_SHAPES[name], [*value.shape, 0, 0, 0], strict=False)
    return value.shape == tuple(sizes.get(letter, size) for letter, size in expected)
