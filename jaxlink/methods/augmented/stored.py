"""What a stored study means by `augmented`, whose defaults have changed twice."""

from jaxlink.inputs import RECORDS, TRUE_LINKS
from jaxlink.methods.augmented.estimator import Augmented
from jaxlink.methods.estimator import Estimator


def always_stated(method: Estimator) -> dict[str, object]:
    """What a record must say, although it may be the default."""
    return {"stands_for": method.stands_for} if isinstance(method, Augmented) else {}


def in_todays_options(options: dict[str, object]) -> dict[str, object]:
    """A record that does not say whom it stands for had weights: by default, the efficient ones."""
    if options["method"] != "augmented" or "stands_for" in options:
        return options
    rest = {name: value for name, value in options.items() if name != "efficient"}
    if options.get("weighted", True) and options.get("efficient", True):
        return rest | {"efficient": True, "stands_for": RECORDS}
    return {"weighted": True} | rest | {"stands_for": TRUE_LINKS}
