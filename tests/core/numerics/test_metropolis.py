import numpy as np

from ssmppl._src.core.numerics.metropolis import metropolis_test
from ssmppl._src.core.runtime import stream_of
from tests.support.checks import assert_mean

LOG_RATIOS = np.array([np.log(0.3), 0.0, 2.0, np.inf, -np.inf, np.nan])


def test_a_proposal_is_accepted_with_the_lesser_of_1_and_the_ratio(x64):
    accepted, probability = metropolis_test(LOG_RATIOS, stream_of(0).uniform((4000, 1)))
    np.testing.assert_allclose(probability, [0.3, 1, 1, 1, 0, 0])
    assert_mean(accepted, [0.3, 1, 1, 1, 0, 0], resolves=0.05)


def test_a_forced_proposal_is_accepted_whatever_its_ratio(x64):
    accepted, probability = metropolis_test(LOG_RATIOS, np.float64(1 - 2**-53), force=np.True_)
    assert accepted.all() and (probability == 1).all()


def test_a_categorical_draw_follows_its_weights_and_never_takes_a_nan(x64):
    log_weights = np.log(np.array([1.0, 3.0, np.nan, 4.0]))[:, None].repeat(4000, 1)
    drawn = stream_of(0).categorical(log_weights)
    assert_mean(np.eye(4)[np.asarray(drawn)], [0.125, 0.375, 0, 0.5], resolves=0.05)
