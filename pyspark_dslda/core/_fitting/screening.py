"""Choosing the features of wide rows that a fit looks at.

It starts from those whose class means differ. Then it makes a pilot fit, checks all the others
against the constraint of (3.1), and adds those that violate it: features that matter only jointly.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from pyspark_dslda._messages import Message
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._settings.ways import choose_way, may_refine
from pyspark_dslda.core._algorithm.aggregate import UnusableShards
from pyspark_dslda.core._algorithm.inference import discoveries
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._classifier.linear_model import fisher_model
from pyspark_dslda.core._errors import Refusal
from pyspark_dslda.core._fitting.violations import ScreeningPass, ScreeningSums, violations
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._path.settings import PathSettings
from pyspark_dslda.core._path.shortlist import reach, sure_features
from pyspark_dslda.core._scans.sharding import sharding_of
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._ways.first_round import first_round
from pyspark_dslda.core._ways.one_round import fit_one_round, offer_alternatives
from pyspark_dslda.core._ways.result import Fit, Screening

WIDEST_UNSCREENED = 15_000  # A covariance of this width takes 1.8 GB.
_NARROW = 1000  # Up to this width the path is quick whatever the rows are.
_DEFAULT_SIZE, _DEFAULT_START = 3000, 1000  # A first round on these takes a few seconds.
_PILOT_START = 200  # is enough where the path follows, as that takes its own candidates
_LEAST_START = 10  # so that there is a fit to check, even where nothing is significant
_START_RATE = 0.1  # of false discoveries; a fit cannot tell them from true ones afterwards
_CHECK_LEVEL = 0.05  # the chance that a check finds a violation in pure noise
_MAX_FITS = 4  # Each costs two scans, or two rounds between sites,
_WORTHWHILE_GAIN = 0.03  # so it must promise this share more separation.


def screened_above(settings: Settings) -> float:
    """The most features that a fit takes as they are."""
    if settings.screenSize is not None:
        return settings.screenSize or np.inf
    # Penalties refer to all d features, and between sites every scan is a round of files.
    if not RoundSettings.of(settings).adaptive or sharding_of(settings).keeps_rows_home:
        return WIDEST_UNSCREENED
    return _NARROW if choose_way(settings) == "path" or may_refine(settings) else _DEFAULT_SIZE


def width_limit(settings: Settings) -> tuple[int, bool]:
    """The most features to accept, and whether a fit would screen them."""
    is_screened = settings.screenSize != 0
    has_limit = is_screened or settings.given("maxFeatures")
    return settings.maxFeatures if has_limit else WIDEST_UNSCREENED, is_screened


def check_width(d: int, limit: int, is_screened: bool) -> None:
    """Against what `width_limit` gives."""
    if d <= limit:
        return
    text = (
        "There are {d:,} features, and {@maxFeatures} is {limit:,}. Select fewer features first, "
        "or raise {@maxFeatures}."
        if is_screened
        else "There are {d:,} features, and with {@screenSize=0} the limit is {limit:,}: a fit "
        "needs about {gigabytes:,.2f} GB of memory in each Python worker. Unset {@screenSize}, or "
        "raise {@maxFeatures}."
    )
    raise Refusal(Message(text, d=d, limit=limit, gigabytes=2e-8 * d * d))


def screen(
    view: View,
    size: int | None,
    rounds: Sequence[RoundSettings],
    paths: Sequence[PathSettings],
    sums: Sequence[ScreeningSums],
    unscreened: Sequence[int] = (),
) -> tuple[View, Screening]:
    """A view of the features that these fits may use, at most `size` of them in one model.

    `sums` are those of a `ScreeningPass`, if one has been made. Unless `size` is set, a path sees
    all the `unscreened`: a curve may matter where the class means do not differ.
    """
    marginals = (
        reduce(ScreeningSums.add, sums) if sums else _sum(view, ScreeningPass(view.sharding))
    ).marginals
    view.check_classes()
    assert marginals
    if (given := view.terms.screened) is not None:
        _pilot(view := view.narrowed(given), marginals, rounds)
        return view, Screening(given, marginals, given[:0], len(view.scans), False, size)

    screening, view = _search(
        view, marginals, size, rounds, checks_once=bool(paths) and not (size and rounds)
    )
    features = screening.features
    if not size:
        rest = np.setdiff1d(np.array(unscreened, int), screening.violators)
        screening.violators = np.append(screening.violators, rest)
    for path in paths:  # It ranks the features again, so it is shown more than it will use.
        wanted = np.union1d(features, screening.violators)
        features = np.union1d(wanted, reach(screening.marginals, wanted, path))
    return view.narrowed(features), screening


def _search(
    view: View,
    marginals: Marginals,
    size: int | None,
    rounds: Sequence[RoundSettings],
    checks_once: bool,
) -> tuple[Screening, View]:
    kept, scans_before, room = np.zeros(0, dtype=int), len(view.scans) - 1, size or _DEFAULT_SIZE
    # Where the path follows, the check need only find what the class means would not list.
    listed = sure_features(marginals) if checks_once and not size else kept
    start = -(-3 * size // 4) if size else _PILOT_START if checks_once else _DEFAULT_START
    found = violations(ScreeningSums(marginals), None, kept, start)
    rate = _START_RATE * len(found.p_values) / max(found.tested, 1)
    fresh = max(int(discoveries(found.p_values, rate).sum()), _LEAST_START)
    if not len(found.features):  # Nothing varies, as the fit will say.
        found = replace(found, features=np.zeros(1, dtype=int), p_values=np.ones(1))

    for _ in range(_MAX_FITS):
        kept = np.union1d(kept, found.features[:fresh])
        pilot = _pilot(view.narrowed(kept), marginals, rounds)
        rest, most = view.after(pilot.view), max(len(kept), 50)
        view = rest if _stay_out(pilot, rounds) else view.dealt(rest.sharding)
        model = replace(pilot.model, features=pilot.selected)
        centres = pilot.marginals.means[:, pilot.model.features] @ model.coefficients.T
        sums = _sum(rest, ScreeningPass(view.sharding, model, centres, bool(rest.excluded)))
        sums.marginals = trusted = sums.marginals or marginals
        found = violations(sums, model, np.union1d(kept, listed), most)
        fresh = int(np.sum(found.p_values * found.tested <= _CHECK_LEVEL))
        result = Screening(kept, trusted, kept[:0], len(view.scans) - scans_before, not fresh, size)
        if checks_once:  # The path takes them in with no further fit.
            result = replace(result, violators=found.features[:fresh], clean=fresh < most)
            break
        if len(kept) + fresh > room:  # Those that the fit does not use make room.
            kept = model.features
            fresh = min(fresh, room - len(kept))
        if found.gains[:fresh].sum() < _WORTHWHILE_GAIN:
            break
    return result, view


def _stay_out(pilot: Fit, rounds: Sequence[RoundSettings]) -> bool:
    """Of the sites that it left out, if the others could do without them. Shards are dealt anew."""
    made, view = pilot.round, pilot.view
    if not made or not view.sharding.by_site or view.terms.is_old:
        return False
    is_spared = pilot.marginals.rows.sum() < made.shards.total.rows.sum()
    return bool(is_spared) and all(each.robust for each in rounds)


def _pilot(view: View, marginals: Marginals, rounds: Sequence[RoundSettings]) -> Fit:
    """The fit that the other features are checked against."""
    assert view.features is not None
    if rounds:
        # The shards answer for the fits' own settings too, in case this round is the last.
        first_round(view, offer_alternatives, [pilot_of(rounds), *rounds])
        with suppress(UnusableShards):  # If the fit itself needs the shards, it will say so.
            return fit_one_round(view, pilot_of(rounds))
    own = marginals.columns(view.features)  # Fisher's rule without the correlations takes no scan.
    return Fit(view, view.features, own, fisher_model(own.offsets / own.scales() ** 2, own))


def pilot_of(rounds: Sequence[RoundSettings]) -> RoundSettings:
    """The defaults of one round, with what these have in common."""
    first = rounds[0]
    return RoundSettings(
        standardize=first.standardize,
        robust=any(each.robust for each in rounds),
        weighted=True,
        adaptive=first.standardize,
        calibrated=first.standardize,
        solver=first.solver,
        is_pilot=first.is_pilot,
    )


def _sum(view: View, job: ScreeningPass) -> ScreeningSums:
    return reduce(ScreeningSums.add, (sums for _, sums in view.run(job)), ScreeningSums())
