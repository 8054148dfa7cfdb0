"""The estimators, by name."""

from collections.abc import Callable

from mixid.estimation.estimate import Estimate
from mixid.estimation.solution import solve
from mixid.results.profile import Profile
from mixid.sampling.samples import Samples
from mixid.settings import Settings
from mixid.settings.engine import Method


def estimate(samples: Samples, settings: Settings, profile: Profile | None = None) -> Estimate:
    """Run the method and the model that the settings name. Raises TooLittleData."""
    if other := _other_estimator(settings.estimator.method):
        return other(samples, settings)
    return solve(samples, settings, profile).estimate


def load_kernels(settings: Settings) -> None:
    """Compile or load that method's kernels now, and not at the end of the first run."""
    _other_estimator(settings.estimator.method)


def _other_estimator(method: Method) -> Callable[[Samples, Settings], Estimate] | None:
    """Importing a method compiles its kernels, so only the chosen one is imported."""
    if method == "adaptive-ekf":
        return None
    if method == "augmented-ekf":
        from mixid.estimation.other_methods import augmented_ekf

        return augmented_ekf.estimate
    from mixid.estimation.other_methods import two_step

    return two_step.estimate
