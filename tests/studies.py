"""The rows and Params behind the studies in saved_models. Changing one orphans them."""

import numpy as np

from tests.oracles import gaussian

#: For each study in studies1: its Params, and the arguments of `study_rows`.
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
#: Those in studies2. A second round asks for fewer features than there are.
MORE_STUDIES = {
    "defaults": ({}, {"d": 20}),
    "paper": ({"regScale": 1, "precisionRegScale": 2}, {"d": 20}),
    "refine": ({"refine": True}, {"d": 90, "n": 300}),
    "ranked": ({"refine": True, "refineSize": 8, "aggregation": "median"}, {"d": 20, "classes": 3}),
    "top": ({"numTopFeatures": 3, "refineSize": 10, "forcedFeatures": [19]}, {"d": 20}),
    "screening": ({"screenSize": 12}, {"d": 40}),
    "everything": ({"screenSize": 12, "featureTransform": "normal", "refine": True}, {"d": 40}),
}
#: Those in studies4.
STUDIES_4 = {
    "defaults": ({}, {"d": 12}),
    "classes": ({}, {"d": 8, "classes": 3}),
    "paper": ({"way": "paper"}, {"d": 12}),
    "paper_classes": ({"way": "paper"}, {"d": 8, "classes": 3}),
    "paper_wide": ({"way": "paper"}, {"d": 40, "n": 120}),
    "paper_given": ({"regScale": 1, "precisionRegScale": 2}, {"d": 12}),
    "refine": ({"refine": True}, {"d": 12}),
    "words": ({"refine": True, "refineSize": 14}, {"d": 20, "rare": True}),
    "median": ({"aggregation": "median"}, {"d": 8}),
    "normal": ({"featureTransform": "normal"}, {"d": 6}),
    "screening": ({"screenSize": 10}, {"d": 24}),
}


def study_rows(d, classes=2, rare=False, n=600, seed=0):
    """Features, labels and three sites. The useful features are not the first.

    With `rare`, most features are words that occur once, so many have the very same means.
    """
    x, y = gaussian(n, d, seed, classes, rho=0.7)
    if rare:
        x[:, 10:] = np.arange(n)[:, None] == np.random.default_rng(seed).integers(0, n, d - 10)
    return np.roll(x, 4, axis=1), y, np.array(list("abc"))[np.arange(n) % 3]
