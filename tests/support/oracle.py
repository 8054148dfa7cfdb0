"""Running estimates with no estimator, for tests of what the procedure makes of them."""

from mixid.results.result import Parameter, Parameters, RunningEstimate

VALUES = {"tau_s": 0.2, "t_d": 0.05, "alpha": 0.7, "beta": 0.1, "a": 0.7, "b": 0.1, "c": 0.2}
PRECISE = dict.fromkeys(VALUES, 0.0005)


def estimate(bank, stds=None, sample_time_s=0.02, **values):
    parameters = {
        name: Parameter(value=value, std=(PRECISE | (stds or {}))[name], unit="", determined=True)
        for name, value in (VALUES | values).items()
    }
    return RunningEstimate(
        bank=bank, samples=100, sample_time_s=sample_time_s, parameters=Parameters(**parameters)
    )


class Oracle:
    """Takes the pipeline's place, and always gives the same estimates."""

    running = True

    def __init__(self, *estimates):
        self.estimates = estimates

    def feed(self, batch):
        return []

    def track(self):
        return self.estimates
