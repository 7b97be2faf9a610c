"""What the experiments of chapter 4 share."""

import warnings

import numpy as np

import ssmppl as ssm


def repeated(model, data, method, starts, **options):
    """Independent runs, of which some are meant to fall short. `starts` is their number or their starting values."""
    starts = {"starts": starts} if isinstance(starts, int) else {"start": starts}
    with warnings.catch_warnings(action="ignore", category=ssm.InferenceWarning):
        return ssm.maximize(model, data, method, **starts, **options).runs


def spread(values, digits=3):
    return f"{np.mean(values):.{digits}f} ({np.std(values, ddof=1):.{digits}f})"
