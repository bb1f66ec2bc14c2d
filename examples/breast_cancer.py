import gpytorch
import torch
from sklearn.datasets import load_breast_cancer

import gpytorch_loo as gloo


class Classifier(gpytorch.models.ApproximateGP):
    def __init__(self, x, y, likelihood):
        super().__init__(gloo.EPStrategy(self, x, y, likelihood))
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


x, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
x = (x - x.mean(0)) / x.std(0)
likelihood = gpytorch.likelihoods.BernoulliLikelihood()
model = Classifier(x, y, likelihood)
gloo.fit(gloo.EPMarginalLogLikelihood(likelihood, model, num_data=len(y)))
print(gloo.loo(model, hyperparameters="refit"))  # as if fitted without each row
