"""The paper's data sets and GPstuff's reference values. `data/README.md` describes both."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import ConstantKernel, LinearKernel, RBFKernel, ScaleKernel

import gpytorch_loo as gloo
from tests.models import Prior, Variational, double, half_t

HERE = Path(__file__).parent / "data"
EXTERNAL = ["australian", "leukemia"]
REAL = ["ripley", "ionosphere", "sonar", "boston", *EXTERNAL]
LIKELIHOODS = {
    "probit": gpytorch.likelihoods.BernoulliLikelihood,
    "student_t": gpytorch.likelihoods.StudentTLikelihood,
    "logit": gloo.likelihoods.LogitLikelihood,
    "binomial": gloo.likelihoods.BinomialLikelihood,
    "poisson": gloo.likelihoods.PoissonLikelihood,
    "negative_binomial": gloo.likelihoods.NegativeBinomialLikelihood,
    "log_logistic": gloo.likelihoods.LogLogisticLikelihood,
    "log_normal": gloo.likelihoods.LogNormalLikelihood,
    "weibull": gloo.likelihoods.WeibullLikelihood,
}
GROUPS = ["none", "near", "ten"]
SMALL = [f"small_{name}" for name in LIKELIHOODS]


class MissingDataError(Exception):
    pass


@dataclass
class Case:
    x: torch.Tensor
    y: torch.Tensor
    keywords: dict
    reference: dict

    def infer(self, method, stretch=1.0, inducing=None):
        """The posterior at the reference values, with the length scales multiplied by `stretch`.

        `inducing` is the most random rows that become inducing points. A variational model needs
        some, and takes EP's values.
        """
        kernel, likelihood = self.parts("ep" if method == "variational" else method)
        radial = kernel.kernels[-1].base_kernel
        radial.lengthscale = stretch * radial.lengthscale.detach()
        arguments = likelihood, self.x, self.y
        options = {"likelihood_kwargs": self.keywords, "progress": False}
        rows = np.random.default_rng(0).permutation(len(self.y))[:inducing]
        points = self.x[rows].view(len(rows), -1) if inducing else None
        if method == "variational":
            return gloo.infer(Variational(points, kernel), *arguments, **options)
        options |= {"inference": method, "inducing_points": points}
        return gloo.infer(Prior(kernel), *arguments, **options)

    def with_priors(self, method):
        """The model and likelihood at the reference values, under the reference priors."""
        kernel, likelihood = self.parts(method)
        constant, linear, scaled = kernel.kernels
        short = self.reference.get("data") in ("ripley.csv", "leukemia.csv")
        half_t(scaled.base_kernel, "lengthscale", 2 if short else 10)
        for module, name, scale in (
            (scaled, "outputscale", 5),
            (constant, "constant", 1),
            (linear, "variance", 1),
            *[(likelihood, "noise", 1)] * hasattr(likelihood, "noise"),
        ):
            half_t(module, name, scale, torch.sqrt)
        if hasattr(likelihood, "shape"):
            half_t(likelihood, "shape", 2)
        return Prior(kernel), likelihood

    def integrate(self, method, hyperparameters="ccd", **options):
        return gloo.infer(
            *self.with_priors(method),
            self.x,
            self.y,
            inference=method,
            hyperparameters=hyperparameters,
            likelihood_kwargs=self.keywords,
            progress=False,
            **options,
        )

    def groups(self, kind):
        """Labels: none, ten folds, or the nearest of n / 5 random rows.

        The last gives groups of unequal sizes, whose points are correlated.
        """
        n = len(self.y)
        if kind != "near":
            return {"none": None, "ten": np.arange(n) % 10}[kind]
        x = self.x.view(n, -1)
        return torch.cdist(x, x[np.random.default_rng(0).choice(n, n // 5, replace=False)]).argmin(
            -1
        )

    def parts(self, method=None):
        """The kernel and likelihood: at the method's reference values, or GPyTorch's defaults."""
        dimensions = len(self.reference["ep"]["kernel"]["lengthscale"])
        constant, linear = ConstantKernel(), LinearKernel()
        scaled = ScaleKernel(RBFKernel(ard_num_dims=dimensions if dimensions > 1 else None))
        kernel = (constant + linear + scaled).double()
        likelihood = LIKELIHOODS[self.reference["likelihood"]]().double()
        if method is not None:
            values = self.reference[method]["kernel"]
            constant.constant = double(values["constant"])
            linear.variance = double(values["linear"])
            scaled.outputscale = double(values["outputscale"])
            scaled.base_kernel.lengthscale = double(values["lengthscale"])
            for name, value in self.reference[method]["likelihood_parameters"].items():
                setattr(likelihood, name, double(value))
        return kernel, likelihood


def load(name):
    tables, references = HERE, HERE / "reference"
    if name in EXTERNAL:
        if not os.environ.get("GPYTORCH_LOO_DATA"):
            raise MissingDataError(f"{name} may not be redistributed: set GPYTORCH_LOO_DATA")
        tables = Path(os.environ["GPYTORCH_LOO_DATA"]).resolve()
        references = tables.parent / "reference"
        for path in (tables / f"{name}.csv", references / f"{name}.json"):
            if not path.exists():
                raise MissingDataError(f"{path} does not exist: see GPYTORCH_LOO_DATA in the docs")
    reference = json.loads((references / f"{name}.json").read_text())
    if "data" in reference:
        x, y, keywords = _prepare(name, pd.read_csv(tables / reference["data"]))
    else:
        x, y, keywords = reference["x"], reference["y"], reference.get("likelihood_kwargs", {})
    x, y = (double(np.array(values)) for values in (x, y))
    return Case(x, y, {key: double(np.array(v)) for key, v in keywords.items()}, reference)


def _standardise(values):
    return (values - values.mean()) / values.std()


def _prepare(name, table):
    if name == "leukemia":
        x = _standardise(table[["age", "sex", "wbc", "tpi"]].assign(wbc=np.log10(table.wbc + 0.3)))
        time = table.time / np.exp(np.log(table.time).mean())
        return x.assign(sex=table.sex), time, {"censored": table.event == 0}
    y = _standardise(table.y) if name == "boston" else table.y
    return _standardise(table.drop(columns="y")), y, {}
