"""The rows and Params behind the studies in saved_models/studies1. Changing one orphans them."""

import numpy as np

from tests.oracles import gaussian

#: For each study: its Params, and the arguments of `study_rows`.
STUDIES = {
    "defaults": ({}, {"d": 20}),
    "classes": ({"refine": True}, {"d": 12, "classes": 3}),
    "refine": ({"refine": True}, {"d": 56}),
    "ranked": ({"refine": True, "refineSize": 8, "aggregation": "median"}, {"d": 20}),
    "threshold": ({"refine": True, "hardThreshold": 0.15}, {"d": 20}),
    "words": ({"refine": True, "refineSize": 45}, {"d": 60, "rare": True}),
    "screening": ({"screenSize": 12}, {"d": 40}),
    "normal": ({"featureTransform": "normal"}, {"d": 8}),
    "everything": ({"screenSize": 12, "featureTransform": "normal", "refine": True}, {"d": 40}),
}


def study_rows(d, classes=2, rare=False, n=600, seed=0):
    """Features, labels and three sites. The useful features are not the first.

    With `rare`, most features are words that occur once, so many have the very same means.
    """
    x, y = gaussian(n, d, seed, classes, rho=0.7)
    if rare:
        x[:, 10:] = np.arange(n)[:, None] == np.random.default_rng(seed).integers(0, n, d - 10)
    return np.roll(x, 4, axis=1), y, np.array(list("abc"))[np.arange(n) % 3]
