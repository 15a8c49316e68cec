import copy
import multiprocessing
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_same_response, random_plain
from threadpoolctl import threadpool_info, threadpool_limits

import control_mor_ext as mor


@pytest.mark.filterwarnings("ignore:the model is stable, but")
def test_threads_leave_the_warning_filters_and_the_pools_alone(tmp_path):
    def work(seed):
        if seed % 10 == 0:
            mor.balred(mor.examples.random_delay(3, 1), 2, solver="lmi")
        mor.load(tmp_path / "model.mat")
        return mor.coprime_balred(random_plain(seed, 12), 3)

    def state():
        return list(warnings.filters), [pool["num_threads"] for pool in threadpool_info()]

    mor.save(tmp_path / "model.mat", mor.examples.yoo())
    work(0)  # a first import may add filters and pools of its own
    with threadpool_limits(2):
        before = state()
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(work, range(40)))
        assert state() == before
    assert_same_response(work(7), results[7])


def test_results_can_be_sent_between_processes():
    reduce = partial(mor.coprime_balred, orders=3, return_info=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        Gr, info = pool.submit(reduce, mor.examples.yang()).result()
    assert type(Gr) is ct.StateSpace
    assert_same_response(reduce(mor.examples.yang())[0], Gr)
    assert_same_response(reduce(mor.examples.yang())[1].factors[1], info.factors[1])


def test_a_copy_of_a_plain_result_has_its_own_equations():
    loop = mor.feedback(ct.ss(-1, 1, 1, 0))
    for other in (copy.deepcopy(loop), pickle.loads(pickle.dumps(loop))):
        other.A[0, 0] = -4
        y = ct.input_output_response(other, np.linspace(0, 5, 6), 1).outputs
        assert_allclose(y[-1], 0.25, rtol=0.01)
