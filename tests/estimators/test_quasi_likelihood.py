import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.special import softmax


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_the_op_has_the_right_value_and_gradient(mode):
    import pytensor
    import pytensor.tensor as pt

    from bdtr.estimators.missingness import quasi_numba  # noqa: F401  # registers the Op
    from bdtr.estimators.missingness.model import QuasiLikelihood

    inputs = [*pt.dvectors(3), pt.dmatrix(), pt.dvector(), pt.dmatrix(), pt.dvector()]
    compiled = pytensor.function(inputs, QuasiLikelihood()(*inputs), mode=mode)
    rng = np.random.default_rng(0)
    design, functions, target = rng.normal(size=(5, 37)), rng.normal(size=(7, 37)), np.ones(7)
    # So large that its exponential would overflow.
    offset, theta = 800 + rng.normal(size=37), rng.normal(size=6) / 2

    def plain(theta):
        moments = np.exp(theta[0]) * functions @ softmax(offset + theta[1:] @ design) - target
        return -moments @ moments / 2

    for eta_size in (0, 3, 5):
        vectors = np.split(theta, [1, 1 + eta_size])
        value, *gradients = compiled(*vectors, design, offset, functions, target)
        assert value == pytest.approx(plain(theta))
        assert [len(part) for part in gradients] == [len(part) for part in vectors]
        numeric = approx_fprime(theta, plain, 1e-6)
        np.testing.assert_allclose(np.concatenate(gradients), numeric, atol=1e-4)
