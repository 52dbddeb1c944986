"""Algorithm 1, the worker's half: from a shard's moments to its debiased estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pyspark_dslda.core._moments import Moments
from pyspark_dslda.core._profile import Profile
from pyspark_dslda.core._shard_programs import Options, Penalty, ShardPrograms


@dataclass(frozen=True)
class Setting:
    """The λ of (3.1) and the λ' of (3.3). The baselines do not debias, and have no λ'."""

    dantzig: Penalty
    clime: Penalty | None


@dataclass
class Direction:
    """A shard's answer under one setting, on the features' own scale."""

    coefficients: np.ndarray  # (K, d), a row a class, known up to a shift common to the rows
    precisions: np.ndarray  # (d,), θⱼᵀΣθⱼ
    separation: np.ndarray  # (K, K), β̂ᵀ(μ − μ̄): the Δ² in the standard errors
    lams: tuple[float, float]  # λ and λ'
    raised: bool  # whether either is above what the setting asks for
    relaxed: int  # programs that needed the fallback ridge


@dataclass
class LocalEstimate:
    """What a shard sends to the driver: O(Kd) numbers a setting."""

    profile: Profile
    directions: dict[Setting, Direction] = field(default_factory=dict)  # empty with one class


def local_estimate(
    moments: Moments, settings: Sequence[Setting], options: Options
) -> LocalEstimate:
    """Algorithm 1 on one shard, for a whole grid of settings at once. Uses up `moments`."""
    profile = moments.profile
    if len(profile.classes) < 2:
        return LocalEstimate(profile)
    scales = profile.scales(options.standardize)
    gaps = contrasts(profile) / scales
    sigma = moments.into_standardized() if options.standardize else moments.into_covariance(scales)
    programs = ShardPrograms(sigma, profile, options)
    thetas = programs.clime({s.clime for s in settings if s.clime})  # (3.3)
    betas = programs.dantzig(gaps, {s.dantzig for s in settings})  # (3.1)

    directions = {}
    for setting in settings:
        beta = betas[setting.dantzig]
        theta = thetas[setting.clime] if setting.clime else programs.no_precision()
        shrunken = beta.x.toarray()
        debiased = shrunken - (theta.x @ (programs.fitted(beta) - gaps).T).T  # (3.4)
        directions[setting] = Direction(
            coefficients=by_class(debiased / scales, profile),
            precisions=profile.varies * theta.quadratic / scales**2,
            separation=by_class(shrunken / scales, profile) @ profile.offsets.T,
            lams=(beta.lam, theta.lam),
            raised=programs.raised(setting.dantzig, beta) or programs.raised(setting.clime, theta),
            relaxed=int(np.sum(~beta.solved) + np.sum(~theta.solved)),
        )
    return LocalEstimate(profile, directions)


def contrasts(profile: Profile) -> np.ndarray:
    """The right-hand sides of (3.1): μ₁ − μ₀, or with more classes each mean less the centre."""
    present = profile.means[profile.classes]
    return present[1:] - present[:1] if len(present) == 2 else profile.offsets[profile.classes]


def by_class(solutions: np.ndarray, profile: Profile) -> np.ndarray:
    """Solutions for `contrasts`, as one row a class, centred on the class shares."""
    rows = np.zeros_like(profile.means)
    rows[profile.classes[-len(solutions) :]] = solutions
    rows[profile.classes] -= profile.shares @ rows
    return rows
