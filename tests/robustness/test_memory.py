"""Work beyond the memory limit is refused before it begins, and accepted work stays within it."""

import re
import sys
import warnings
from pathlib import Path

import gpytorch
import pytest
import torch
from gpytorch import kernels

import gpytorch_loo as gloo
from gpytorch_loo.memory import _machine_memory
from tests.models import Exact, Prior, Variational, half_t, rbf, trainable
from tests.robustness.support import (
    REFUSAL,
    evidence,
    gaussian,
    in_a_new_process,
    regression,
    sample,
)

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")


class FewRowsOnly(kernels.RBFKernel):
    """It fails the test if it is evaluated at more entries than a check needs, also in tiles."""

    entries = 0

    def forward(self, first, second, diag=False, **options):
        self.entries += 0 if diag else first.shape[-2] * second.shape[-2]
        if self.entries > 500_000:
            pytest.fail("The work began before the request was refused.")
        return super().forward(first, second, diag=diag, **options)


def exact(n, kernel=None):
    return (evidence(regression(*sample(n), kernel)),)


def inducing(n, kernel=None):
    (x, y), likelihood = sample(n), gaussian()
    low_rank = kernels.InducingPointKernel(kernel or rbf(), x[:45].clone(), likelihood)
    return (evidence(Exact(x, y, likelihood, low_rank)),)


def listed(n, kernel=None):
    model = gpytorch.models.IndependentModelList(*(exact(k, kernel)[0].model for k in (20, n)))
    return (gpytorch.mlls.SumMarginalLogLikelihood(model.likelihood, model),)


def variational(n, kernel=None):
    (x, y), likelihood = sample(n), gpytorch.likelihoods.BernoulliLikelihood()
    model = Variational(x[:45].clone(), kernel)
    return gpytorch.mlls.VariationalELBO(likelihood, model, n), x, (y > 0).double()


def laplace(n, kernel=None, method="laplace", features=None, **options):
    (x, y), likelihood = sample(n), gpytorch.likelihoods.BernoulliLikelihood()
    return (trainable(method, x, y > 0, likelihood, kernel, None, features, **options)[1],)


def low_rank_ep(n, kernel=None):
    return laplace(n, kernel, "ep", inducing_points=sample(45)[0])


def on_loo(n, kernel=None):
    (mll,) = laplace(n, kernel)
    return (gloo.LOOObjective(mll.likelihood, mll.model, n),)


def network(n):
    layers = torch.nn.Linear(3, 500), torch.nn.Linear(500, 500), torch.nn.Linear(500, 2)
    return laplace(n, features=torch.nn.Sequential(*layers))


@pytest.mark.parametrize(
    ("build", "n"),
    [
        (exact, 2500),
        (exact, 300_000),
        (listed, 2500),
        (inducing, 100_000),
        (variational, 100_000),
        (laplace, 3000),
        (on_loo, 2100),  # inference alone would fit
        (low_rank_ep, 100_000),  # inference without gradients would fit
    ],
)
def test_fit_is_refused_before_the_kernel_is_evaluated(build, n):
    arguments = build(n, FewRowsOnly())
    with gloo.memory_limit(0.2), pytest.raises(ValueError, match=REFUSAL):
        gloo.fit(*arguments)


@pytest.mark.filterwarnings("ignore::gpytorch_loo.ConvergenceWarning")
@pytest.mark.parametrize(
    ("dense", "remedy", "low_rank"),
    [(exact, "InducingPointKernel", inducing), (laplace, "inducing_points", low_rank_ep)],
)
def test_the_remedy_for_a_refused_fit_is_accepted(dense, remedy, low_rank):
    with gloo.memory_limit(0.05):
        with pytest.raises(ValueError, match=remedy):
            gloo.fit(*dense(1500))
        assert gloo.fit(*low_rank(1500), max_steps=1).steps == 1


@pytest.mark.parametrize(
    "call", [gloo.loo, lambda model: gloo.fit(evidence(model))], ids=["loo", "fit"]
)
def test_a_failed_allocation_is_not_reported_as_bad_input(call):
    def features(x):
        raise RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 GB")

    with pytest.raises((MemoryError, RuntimeError), match="memory") as caught:
        call(regression(*sample(10), None, features))
    assert not isinstance(caught.value, ValueError)


@pytest.mark.filterwarnings("ignore:Picking the best")
@pytest.mark.parametrize("weights", ["stacking", "pseudo-bma+"])
def test_compare_is_refused_when_the_scores_alone_exceed_the_limit(weights):
    results = dict.fromkeys(range(100), gloo.loo(regression(*sample(300))))  # 234 KiB of scores
    with gloo.memory_limit(1e-4), pytest.raises(ValueError, match=REFUSAL):
        gloo.compare(results, weights=weights)


@pytest.mark.parametrize(
    "options",
    [
        {"inference": "laplace", "method": "quadrature", "marginals": "cm2"},
        {"inference": "ep", "groups": torch.arange(2400) % 2},
        {"inference": "mcmc"},
        {"inference": "ep", "hyperparameters": "map"},
        {"inference": "ep", "method": "quadrature"},
    ],
    ids=["global marginals", "wide groups", "mcmc", "hyperparameters", "local marginals"],
)
def test_loo_refuses_the_whole_request_before_inference_that_would_fit(options):
    """Inference takes five matrices, 0.21 GiB, and each request takes over 0.25."""
    (x, y), likelihood = sample(2400), gloo.likelihoods.LogitLikelihood()
    with gloo.memory_limit(0.25), pytest.raises(ValueError, match=REFUSAL):
        gloo.loo(Prior(FewRowsOnly()), likelihood, x, y > 0, **options)


def test_what_quadrature_keeps_of_each_draw_is_refused_before_the_draws_are_solved():
    kernel, (x, y) = kernels.ScaleKernel(FewRowsOnly()), sample(300)
    half_t(kernel, "outputscale", 2.0)
    draws = {"covar_module.outputscale_prior": torch.linspace(1, 2, 100)}
    with gloo.memory_limit(0.05), pytest.raises(ValueError, match=REFUSAL):
        gloo.loo(regression(x, y, kernel), hyperparameters=draws, method="quadrature")


def test_too_many_draws_of_the_hyperparameters_are_refused_before_the_kernel_is_evaluated():
    with gloo.memory_limit(0.2), pytest.raises(ValueError, match="Lower num_samples"):
        gloo.loo(regression(*sample(1000), FewRowsOnly()), hyperparameters="nuts")


@pytest.mark.parametrize(
    ("line", "parent"),
    [
        ("0::/jobs/one", "jobs/memory.max"),
        ("4:memory:/jobs/one", "memory/jobs/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_parent_cgroup_counts(tmp_path, line, parent):
    files = {"proc/self/cgroup": line, "sys/fs/cgroup/jobs/one/memory.max": "max"}
    for name, text in (files | {f"sys/fs/cgroup/{parent}": "123456"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert _machine_memory(tmp_path) == 123456


def test_low_rank_inference_counts_more_for_a_likelihood_that_is_not_gaussian():
    (x, y), options = sample(5000), {"inference": "ep", "inducing_points": sample(10)[0]}
    with gloo.memory_limit(0.006):
        assert gloo.infer(Prior(), gaussian(), x, y, **options).converged
        with pytest.raises(ValueError, match=REFUSAL):
            gloo.infer(Prior(), gloo.likelihoods.LogitLikelihood(), x, y > 0, **options)


def gib(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20


def print_the_refusal_under_ulimit():
    import resource

    model = regression(*sample(13_000), FewRowsOnly())  # even one matrix takes 1.3 GiB
    hard = resource.getrlimit(resource.RLIMIT_AS)[1]
    resource.setrlimit(resource.RLIMIT_AS, (int((gib("VmSize") + 1) * 2**30), hard))
    for call in (gloo.loo, lambda model: gloo.fit(evidence(model))):
        with pytest.raises(ValueError, match=REFUSAL) as caught:
            call(model)
        print(caught.value)


@linux_only
@pytest.mark.slow
def test_the_default_limit_is_within_the_address_space():
    limits = re.findall(r"limit is ([\d.]+) GiB", in_a_new_process(print_the_refusal_under_ulimit))
    assert [float(limit) < 1 for limit in limits] == [True, True]


def fitting(build, n, *more):
    arguments = build(n, *more)
    return lambda: gloo.fit(*arguments, max_steps=2)


def scoring(n, kernel, **options):
    x, y = sample(n, 6)
    return lambda: gloo.loo(Prior(kernel), gaussian(), x, y, inference="laplace", **options)


def matern():
    return kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=3))


#: Each takes a percentage of its full size, so that a small run can load the code first.
WORK = {
    "fit exact": lambda k: fitting(exact, 9 * k, matern()),
    "fit spectral": lambda k: fitting(exact, 4 * k, kernels.SpectralMixtureKernel(3, 3)),
    "fit inducing": lambda k: fitting(inducing, 200 * k),
    "fit variational": lambda k: fitting(variational, 150 * k),
    "fit laplace": lambda k: fitting(laplace, 9 * k, matern() * kernels.RQKernel()),
    "fit low-rank ep": lambda k: fitting(low_rank_ep, 100 * k),
    "fit on loo": lambda k: fitting(on_loo, 9 * k),
    "fit network": lambda k: fitting(network, 2 * k),
    "loo periodic": lambda k: scoring(18 * k, kernels.PeriodicKernel(ard_num_dims=6)),
    "loo spectral": lambda k: scoring(18 * k, kernels.SpectralMixtureKernel(3, 6)),
    "loo low rank": lambda k: scoring(1500 * k, rbf(), inducing_points=sample(60, 6)[0]),
}


def print_the_peak_and_the_least_limit(name):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    WORK[name](20)()
    work, limit = WORK[name](100), 0.01
    Path("/proc/self/clear_refs").write_text("5")  # it resets the peak
    before = gib("VmRSS")
    while True:
        try:
            with gloo.memory_limit(limit):
                work()
            break
        except ValueError as error:
            limit = 1.01 * max(limit, float(re.search(r"about ([\d.]+) GiB", str(error))[1]))
    print(gib("VmHWM") - before, limit)


@linux_only
@pytest.mark.slow
@pytest.mark.parametrize("name", WORK)
def test_work_stays_under_the_least_limit_that_accepts_it(name):
    peak, limit = map(float, in_a_new_process(print_the_peak_and_the_least_limit, name).split())
    assert peak < limit
