"""The estimators, by name."""

from mixid.estimation import adaptive_ekf
from mixid.estimation.estimate import Estimate
from mixid.sampling.samples import Samples
from mixid.settings import Settings


def estimate(samples: Samples, settings: Settings) -> Estimate:
    """Run the method that the settings name. Raises TooLittleData."""
    return adaptive_ekf.estimate(samples, settings)
