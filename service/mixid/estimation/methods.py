"""The estimators, by name."""

from collections.abc import Callable

from mixid.estimation import adaptive_ekf
from mixid.estimation.estimate import Estimate
from mixid.sampling.samples import Samples
from mixid.settings import Settings
from mixid.settings.engine import Method


def estimate(samples: Samples, settings: Settings) -> Estimate:
    """Run the method that the settings name. Raises TooLittleData."""
    return _estimator(settings.estimator.method)(samples, settings)


def load_kernels(settings: Settings) -> None:
    """Compile or load that method's kernels now, and not at the end of the first run."""
    _estimator(settings.estimator.method)


def _estimator(method: Method) -> Callable[[Samples, Settings], Estimate]:
    """Importing a method compiles its kernels, so only the chosen one is imported."""
    if method == "adaptive-ekf":
        return adaptive_ekf.estimate
    if method == "augmented-ekf":
        from mixid.estimation.published import augmented_ekf

        return augmented_ekf.estimate
    from mixid.estimation.published import two_step

    return two_step.estimate
