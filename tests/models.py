"""The options that choose each registered method. The tests cross them with faulty data."""

from pdlfdr.stats.models.registry import METHODS

_BY_NAME = {
    "Isotonic": {},
    "Smooth": {"method": "smooth"},
    "Pooling": {"shrink": True, "by": "group"},
    "WithCovariates": {"covariates": "x"},
    "OfEffects": {"z": "z"},
}
EXAMPLES = {method: _BY_NAME[method.__name__] for method in METHODS}
