import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_mor_ext.numerics.simulation.transition import Transition

MATRICES = {
    "integrators": np.eye(3, k=1),
    "resonance": np.array([[0, 40, 0], [-40, -0.1, 0], [1, 0, 2]]),
    "stiff": np.array([[-1e-3, 1, 0], [0, -1, 1], [0, 0, -1e12]]),
}


@pytest.mark.parametrize("name", MATRICES)
def test_against_a_precise_exponential_of_the_whole_matrix(name):
    A, b, length = MATRICES[name], np.array([[0.0], [1], [2]]), 0.7
    whole = np.block([[A, b, np.zeros((3, 3))], [np.zeros((4, 3)), np.diag([1.0, 2, 3], 1)]])
    with mpmath.workdps(60):
        exact = np.array(mpmath.expm(mpmath.matrix(whole) * length).tolist(), float)[:3]
    found = Transition.of(A, b, length, 3)
    assert_allclose(np.eye(3) + found.change, exact[:, :3], rtol=1e-12, atol=1e-15)
    assert_allclose(found.forced[:, :, 0].T, exact[:, 3:], rtol=1e-11)
