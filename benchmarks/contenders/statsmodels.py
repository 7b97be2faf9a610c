"""statsmodels: `loglike` of its Kalman filter, which keeps no history."""

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel


def kalman(job):
    size = len(job["moves"])
    model = MLEModel(np.array(job["y"]), k_states=size, k_posdef=len(job["scales"]))
    model["design"], model["obs_cov"] = np.array([job["loadings"]]), np.array([[job["noise"] ** 2]])
    model["transition"], model["selection"] = np.array(job["moves"]), np.array(job["selection"])
    model["state_cov"] = np.diag(np.square(job["scales"]))
    model.ssm.initialize_known(np.zeros(size), job["first_variance"] * np.eye(size))
    return lambda seed: model.ssm.loglike()
