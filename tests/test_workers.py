"""Work that is spread over processes or machines gives what a serial run gives."""

import copy
import os
import threading

import distributed
import joblib
import pytest
import torch

import gpytorch_loo as gloo
from gpytorch_loo.workers import Workers
from tests import oracles
from tests.models import Exact, Prior, close, half_t, rbf
from tests.problems import problem

pytestmark = [
    pytest.mark.filterwarnings("ignore::gpytorch_loo.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::gpytorch_loo.ReliabilityWarning"),
]
SHORT = [gloo.MCMC(sampler, 20, 20, 2) for sampler in ("nuts", "slice")]
# A step in the hyperparameters evaluates the model, so those chains are shorter still.
SHORTER = [gloo.MCMC(sampler, 6, 4, 2) for sampler in ("nuts", "slice")]


def answers(n_jobs):
    """Folds, design points and chains of every kind, on enough rows for threads to matter."""
    x, y, likelihood, _ = problem("probit", 420)
    model, halves = Prior(rbf(1.0, 9.0)), torch.arange(420) % 2
    half_t(model.covar_module, "outputscale", 2, torch.sqrt)
    half_t(model.covar_module.base_kernel, "lengthscale", 2)

    def scores(n, **options):
        options |= {"n_jobs": n_jobs, "groups": halves[:n] if options.pop("halved", 0) else None}
        return gloo.loo(model, likelihood, x[:n], y[:n], **options).pointwise

    return [
        scores(420, inference="laplace", method="exact"),
        scores(420, inference="ep", hyperparameters="ccd", method="cavity"),
        scores(60, inference="laplace", hyperparameters="map", method="exact", halved=True),
        scores(60, inference="laplace", hyperparameters="grid"),
        *(scores(200, inference=chains, method="exact") for chains in SHORT),
        *(scores(40, inference="laplace", hyperparameters=chains) for chains in SHORTER),
        *(
            scores(40, inference="mcmc", hyperparameters=chains, method="psis")
            for chains in SHORTER
        ),
    ]


@pytest.fixture(scope="module")
def serial():
    return answers(1)


def check(actual, expected):
    for ours, theirs in zip(actual, expected, strict=True):
        close(ours, theirs, 1e-7)


@pytest.mark.slow
def test_a_dask_cluster_of_two_processes_gives_the_serial_numbers(serial):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(dashboard_address=None, **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        spread = answers(-1)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(done.values()) > 0
    check(spread, serial)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_so_do_joblibs_own_backends(serial, backend):
    with joblib.parallel_config(backend):
        spread = answers(2)
    check(spread, serial)


class Failing(Exact):
    """Its `forward` raises outside the process that made it, or after so many calls."""

    def fail(self, error, calls=None):
        self.error, self.home, self.turns = error, os.getpid(), iter(range(calls or 0, -1, -1))
        self.patient = calls is None
        return self

    def forward(self, x):
        if os.getpid() != self.home or not (self.patient or next(self.turns)):
            raise self.error
        return super().forward(x)


def failing(*arguments):
    model = oracles.regression()
    model.__class__ = Failing
    return model.fail(*arguments)


@pytest.mark.slow
def test_an_error_in_a_worker_arrives_with_its_cause():
    with pytest.raises(Exception, match="no licence here") as caught:
        gloo.infer(failing(OSError("no licence here")), hyperparameters=SHORT[1], n_jobs=2)
    assert "in forward" in str(caught.value.__cause__)


@pytest.mark.parametrize("inference", [None, "mcmc"])
@pytest.mark.parametrize("calls", [3, 30, 100])
def test_ctrl_c_leaves_the_model_as_it_was(calls, inference):
    model = failing(KeyboardInterrupt(), calls)
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    with pytest.raises(KeyboardInterrupt):
        gloo.loo(model, inference=inference, hyperparameters="nuts")
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
    assert torch.equal(state, torch.get_rng_state())
    assert model.training
    assert torch.is_grad_enabled()
    assert all(p.requires_grad and p.grad is None for p in model.parameters())


def test_a_model_that_cannot_be_sent_says_so():
    model = oracles.regression()
    model.lock = threading.Lock()
    with pytest.raises(ValueError, match=r"cannot be pickled.*n_jobs=1"):
        gloo.infer(model, hyperparameters=SHORT[1], n_jobs=2)


@pytest.mark.parametrize("count", [0, 1.5, "2", True])
def test_a_bad_number_of_workers_is_refused(count):
    with pytest.raises(ValueError, match="n_jobs"):
        Workers(count)
