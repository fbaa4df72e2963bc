"""What each rank runs for `test_ranks`. Every scenario also runs on one process, for comparison."""

import itertools
import os
import signal
import sys
import time
import warnings
from datetime import timedelta
from pathlib import Path

import gpytorch
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import gpytorch_vecchia as vecchia
from gpytorch_vecchia.analysis.fitting.descent import Descent
from gpytorch_vecchia.model.composite import ranks as _ranks
from gpytorch_vecchia.model.engine import Engine
from tests.model.blocks.helpers import rough_model
from tests.models import evaluate, gradient, moments, objective, rand
from tests.structured import batch, outputs_model, rows


def rank():
    return dist.get_rank() if dist.is_initialized() else 0


def new_model(n=750, **options):
    """Five blocks, so that the ranks' shares differ."""
    torch.manual_seed(0)
    return rough_model(n, **{"block_size": 150, "num_neighbors": 8} | options)


def value_and_gradient(model):
    value = evaluate(model)
    return torch.cat([value.detach()[None], gradient(value, model)]), model.diagnostics.standard_error


def values():
    models = [new_model(), new_model(inference="ep", family="logit"), new_model(100)]  # The last leaves a rank idle.
    models.append(outputs_model("categorical", rows(300), block_size=100, num_neighbors=8))
    models[-1].kernel, models[2].mean_module = batch(0.03), gpytorch.means.ZeroMean()
    return [value_and_gradient(model) for model in models]


def loop():
    model = new_model()
    model.network, model.refresh_schedule = torch.nn.Linear(2, 2).double(), vecchia.RefreshSchedule(2, 1.0)
    with torch.no_grad():
        model.network.weight.copy_(torch.eye(2) + rank())  # The wrapper sends the first rank's to all.
    wrapped = DistributedDataParallel(model) if dist.is_initialized() else model
    mll = vecchia.LaplaceMarginalLogLikelihood(model.likelihood, wrapped)
    optimizer, losses = torch.optim.SGD(wrapped.parameters(), lr=0.3), []
    for _ in range(4):
        optimizer.zero_grad()
        loss = -mll(wrapped(*model.train_inputs), model.train_targets)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses, [p.detach() for p in model.parameters()], moments(model, rand(5, 2))


def choices():
    """The kind that "auto" comes to in blocks, and on mini-batches of which one rank's alone would keep Laplace's."""
    blocked, model = new_model(inference="auto"), new_model(300, inference="auto", block_size=None)
    blocked.set_train_data(targets=torch.poisson(torch.full_like(blocked.train_targets, 0.1)))
    (x,), left = model.train_inputs, model.train_inputs[0][:, 0] < 0.5
    model.set_train_data(targets=torch.poisson(torch.where(left, 500.0, 0.1).double()))
    own = (left == bool(rank())).nonzero()[:100, 0]
    objective(model)(model(x[own], train_rows=own), model.train_targets[own])
    return evaluate(blocked).item(), [each.diagnostics.inference == "ep" for each in (blocked, model)]


def predictions():
    model, x = new_model(), rand(60, 2)
    left_out = vecchia.leave_one_out(model)
    total = vecchia.aggregate(model, x, num_samples=20, seed=0).samples
    few = moments(model, x[:1])
    return moments(model, x), few, left_out.mean, left_out.variance, vecchia.quantile_residuals(model, seed=0), total


def fitted(checkpoint=None):
    model = new_model(fitted=True)
    torch.manual_seed(rank())  # The ranks start from different random weights.
    model.mean_module = gpytorch.means.LinearMean(2).double()
    result = vecchia.fit(objective(model), progress=False, checkpoint=checkpoint)
    return result.converged, result.history, [p.detach() for p in model.parameters()], result.evaluations, model


def fit():
    *results, model = fitted()
    return results, vecchia.standard_errors(objective(model)), vecchia.summary(objective(model)).log_likelihood


def shares():
    """How many blocks this rank evaluates, with the others and alone."""
    model, counts = new_model(), []
    evidence = Engine.evidence
    Engine.evidence = lambda *args: counts.append(0) or evidence(*args)
    try:
        evaluate(model)
        together = len(counts)
        with vecchia.settings.distributed(False):
            if rank() == 0:
                evaluate(model)
    finally:
        Engine.evidence = evidence
    return together, len(counts) - together


def _failure(work):
    try:
        work()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return "no error"


def _faulty(model, after):
    """Its `forward` fails on the last rank, once it has run some number of times."""
    calls = iter(range(after))

    def fail(*_):
        if rank() == 1 and next(calls, None) is None:
            raise MemoryError("the disk is on fire")

    model.network.register_forward_pre_hook(fail)
    return model


def failures():
    """Each is followed by the next, so the ranks are still in step after it."""
    found = {}
    for after in (0, 4, 9):
        found["objective", after] = _failure(lambda n=after: [evaluate(m) for m in [_faulty(new_model(), n)] * 2])
        found["prediction", after] = _failure(lambda n=after: moments(_faulty(new_model(), n), rand(50, 2)))
    for after in (0, 7, 14, 21, 28, 60):
        found["fit", after] = _failure(lambda n=after: vecchia.fit(objective(_faulty(new_model(), n)), progress=False))
    model = new_model()
    found["data"] = _failure(lambda: evaluate(new_model(750 + rank())))
    found["points"] = _failure(lambda: moments(model, rand(5, 2) + rank()))
    found["calls"] = _failure(lambda: moments(model, rand(5, 2)) if rank() else evaluate(model))
    model.mean_module.constant = float(rank())
    found["parameters"] = _failure(lambda: evaluate(model))
    return found


def passing_faults():
    """`fit` goes on from a ValueError at a trial point, but only if every rank has met it."""

    def attempt(call, places):
        model, calls = new_model(300, fitted=True), itertools.count()

        def density(_):
            if next(calls) == call and rank() in places:
                raise ValueError("a passing fault")
            return model.mean_module.constant

        model.mean_module.register_prior("prior", gpytorch.priors.NormalPrior(0, 10), density)
        return _failure(lambda: vecchia.fit(objective(model), progress=False))

    return {"one": [attempt(call, [1]) for call in range(4)], "both": attempt(2, [0, 1])}


def wrappers():
    """What a step says under each option, on all the rows and on a rank's own mini-batch, and its gradient."""

    def step(rows, **options):
        model = new_model(300)
        wrapped, (x,), y = DistributedDataParallel(model, **options), model.train_inputs, model.train_targets
        prior = wrapped(x) if rows is None else wrapped(x[rows], train_rows=rows)
        objective(model)(prior, y if rows is None else y[rows]).backward()
        return torch.cat([p.grad.flatten() for p in model.parameters()])

    def promoted():
        model = new_model(300)
        model.network = torch.nn.Linear(2, 2)
        wrapped = DistributedDataParallel(model)
        model.double()
        wrapped(model.train_inputs[0][own], train_rows=own)

    own = torch.arange(rank(), 300, 2)
    return {
        "promoted": _failure(promoted),
        "unused": [_failure(lambda rows=rows: step(rows, find_unused_parameters=True)) for rows in (None, own)],
        "static": _failure(lambda: step(own, static_graph=True)),
        "gradients": [step(None, static_graph=True), step(None), step(own)],
    }


def differences():
    """What the ranks say when they differ in ways that neither their parameters nor their rows show."""
    names = ("smoothness", "noise", "trials", "attribute", "solver", "far points")
    families = {"noise": "fixed_noise", "trials": "binomial"}
    models = {name: new_model(300, family=families.get(name, "poisson")) for name in names}
    if rank():
        models["smoothness"].covar_module.base_kernel.nu = 2.5
        models["noise"].likelihood.noise_covar.noise += 0.1
        models["trials"].likelihood.trials += 1
        models["attribute"].network.forward = lambda x: 1.1 * x
        models["solver"].solver = vecchia.IterativeSolver(num_probes=7)
    return {name: _failure(lambda m=m: moments(m, 5e6 + rand(50, 2) + rank())) for name, m in models.items()}


class Tallying(torch.nn.Module):
    """Each rank's buffer follows its own blocks."""

    def __init__(self):
        super().__init__()
        self.register_buffer("shift", torch.zeros(2).double())

    def forward(self, x):
        if self.training:
            self.shift.copy_(x.mean(0))
        return x if self.training else x * (1 + self.shift)


def running_statistics():
    model = new_model()
    model.network = Tallying()
    evaluate(model)
    return moments(model, rand(20, 2))


def notices():
    """The warnings of a promotion, and of a rank that is kept waiting."""
    model, patience = new_model(300), _ranks._PATIENCE
    model.network = torch.nn.Linear(2, 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(model.train_inputs[0][:9], train_rows=torch.arange(9))
        _ranks._PATIENCE = 0.01
        _ranks.Ranks().gather("dozing", lambda: time.sleep(2 * rank()))
        _ranks._PATIENCE = patience
    return " ".join(str(each.message) for each in caught)


def whole_fit():
    """Without blocks, both ranks write the one file."""
    return vecchia.fit(objective(new_model(200, block_size=None)), progress=False, checkpoint="whole.pt").converged


def killed():
    advance, calls = Descent.advance, iter(range(3))

    def fatal(self):
        if next(calls, None) is None and rank() == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        return advance(self)

    Descent.advance = fatal
    fitted("fit.pt")


def resumed():
    return fitted("fit.pt")[:-1]


def main(folder, place, *scenarios):
    os.chdir(folder)
    warnings.simplefilter("error")
    torch.set_num_threads(1)
    meeting = (Path(folder) / f"meeting-{scenarios[0]}").as_uri()
    dist.init_process_group("gloo", meeting, timedelta(minutes=10), world_size=2, rank=int(place))
    torch.save({name: globals()[name]() for name in scenarios}, f"rank-{place}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(*sys.argv[1:])
