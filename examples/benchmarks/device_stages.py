"""What `examples.benchmarks.device` runs on a GPU, each stage in a process of its own: NAME DEVICE SIZE.

On the CPU it is a rehearsal. The kernels then run in Triton's interpreter, and the models in plain torch.
"""

import faulthandler
import sys
import time
import traceback
import warnings
from contextlib import nullcontext
from functools import partial

import gpytorch
import numpy as np
import pandas as pd
import torch
from torch.testing import assert_close

import gpytorch_vecchia as gv
from examples import common
from examples.benchmarks.device_counts import DeepModel, binary_model, deep_step, loss_and_gradient
from gpytorch_vecchia import backends
from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor

PARTS = 4  # Into which the kinds of model are divided


def on(device):
    return gv.settings.backend("torch") if device.type == "cpu" else nullcontext()


def timed(function, device, repeats=3):
    """The median, after a call that is not timed."""

    def call():
        function()
        if device.type == "cuda":
            torch.cuda.synchronize(device)

    call()
    return common.timed(call, repeats=repeats)[0]


def warm(device, n):
    """Fills the cache of compiled CPU code, which the later stages compare with."""
    for solver in (gv.IterativeSolver("zirc"), gv.CholeskySolver()):
        model = binary_model(min(n, 5000), groups=True, solver=solver)
        yield (
            type(solver).__name__,
            lambda own=model: (loss_and_gradient(own), common.moments(own, own.train_inputs[0][:9]))[0][0],
        )


def primitives(device, n):
    """Each beside plain torch on the CPU. The last name printed is that of any that hangs."""
    from gpytorch_vecchia.backends import gpu, portable
    from gpytorch_vecchia.backends.gpu import check, plan

    def agrees(name, call, reference):
        expected = reference(portable)
        check.compare(f"plain torch's {name}", call(portable), expected)
        check.compare(name, call(gpu), expected)

    size = check.SIZE if device.type == "cuda" else (1, 2, 2)
    for way in (plan.by_tiles, plan.by_levels):
        there, here = (check.cases(check.racing_pattern(each, *size, way)) for each in (device, torch.device("cpu")))
        for (name, call), (_, reference) in zip(there, here, strict=True):
            yield f"{name} {way.__name__}", partial(agrees, name, call, reference)


def self_check(width, device, n):
    from gpytorch_vecchia.backends.gpu.verdicts import verdict

    def passes():
        assert (fault := verdict(device, width)) is None, fault

    yield f"up to {width} neighbours", passes


def waiting(device, n):
    """Solves with far more programs than fit at once, again and again on two streams, while other stages run."""
    from gpytorch_vecchia.backends import compiled, gpu

    model = binary_model(n)
    model.refresh_neighbors()
    (pattern,) = (each.graph.pattern for each in model._vecchia_cache.graphs.values())
    a, d = torch.rand(pattern.neighbors.shape).double() * pattern.mask / 11, 1 + torch.rand(n).double()
    ours, scale = gpu.triangle(pattern.on(device), a.to(device)), d.to(device)
    streams = [torch.cuda.Stream(device) for _ in range(2)] * 20 if device.type == "cuda" else [None]

    def stress(columns):
        x = torch.rand(n, columns).double()
        expected, x, errors = compiled.triangle(pattern, a).gram_solve(d, x).to(device), x.to(device), []
        for stream in streams:
            if stream is not None:
                stream.wait_stream(torch.cuda.current_stream(device))
            with nullcontext() if stream is None else torch.cuda.stream(stream):
                errors.append((ours.gram_solve(scale, x) - expected).abs().max() / expected.abs().max())
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        assert (worst := float(torch.stack(errors).max())) < 1e-10, f"off by {worst:.1e}"

    for columns in (1, 5, 32) if device.type == "cuda" else (1,):
        yield f"{columns} columns", partial(stress, columns)


def survey(n):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((n, 3)), columns=["X", "Y", "depth"])
    rows = rows.assign(boat=rng.choice(list("abcdef"), n), year=rng.integers(3, size=n))
    f = np.sin(6 * rows.X) * np.cos(4 * rows.Y) + rows.depth + 0.4 * (rows.boat < "c")
    rows = rows.assign(size=f + 0.3 * rng.normal(size=n), fish=rng.poisson(np.exp(f - 0.5)))
    ranks = rows["size"].rank(pct=True)
    return rows.assign(catch=rows.fish * rng.gamma(2, size=n), few=np.ceil(3 * ranks), many=np.ceil(10 * ranks))


ESTIMATORS = {
    "a smooth and a field": (VecchiaGPRegressor, "size ~ C(year) + s(depth) + field(X, Y)", {}),
    "groups, by EP": (VecchiaGPRegressor, "fish ~ (1 + depth | boat) + field(X, Y)", {"family": "poisson"}),
    "space and time": (VecchiaGPRegressor, "catch ~ depth + field(X, Y, ar1=year, nu=1)", {"family": "tweedie"}),
    "two parts": (VecchiaGPRegressor, "catch ~ depth + field(X, Y, anisotropic=True)", {"family": "hurdle_gamma"}),
    "a nugget": (VecchiaGPRegressor, "fish ~ field(X, Y)", {"family": "poisson", "priors": {"nugget sd": 0.3}}),
    "blocks": (VecchiaGPRegressor, "size ~ depth + field(X, Y)", {"block_size": 300}),
    "a small model": (VecchiaGPRegressor, "fish ~ depth + (1 | boat)", {"family": "poisson"}),
    "a softmax": (VecchiaGPClassifier, "few ~ depth + field(X, Y)", {}),
    "many classes": (VecchiaGPClassifier, "many ~ field(X, Y)", {}),
}


def estimates(name, device, n):
    """Predictions at the starting values, which both devices share, after a short fit and all that follows one."""
    kind, formula, options = ESTIMATORS[name]
    rows, build = survey(min(n, 600)), partial(kind, formula=formula, device=device, **options)
    start, fitted = build(max_iter=0).fit(rows), build(max_iter=1).fit(rows)
    results = [gv.leave_one_out(fitted.model_).variance.cpu(), fitted.summary().to_frame().estimate]
    if name != "many classes":
        results.append(fitted.aggregate(rows[:30], num_samples=16, seed=0, parameter_uncertainty=False).mean.cpu())
    assert all(np.isfinite(np.asarray(each)).all() for each in results)
    return torch.tensor(getattr(start, "predict_proba", start.predict)(rows[:20])).double()


def evaluated(options, device, n):
    model = binary_model(min(n, 5000), **options).to(device)
    loss, gradient = loss_and_gradient(model)
    latent = model.eval()(model.train_inputs[0][:9] + 0.01)
    assert latent.rsample().isfinite().all() and model.likelihood(latent).mean.isfinite().all()
    model.load_state_dict(model.state_dict())
    return torch.cat([gradient.new_tensor([loss]) / 1000, gradient / 100, latent.mean, latent.variance]).detach().cpu()


def deep(device, n):
    """The device orders its graph in layers, so its value is near the CPU's and not equal to it."""
    model = DeepModel(min(n, 5000)).to(device)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    losses = [deep_step(model, optimizer).item() for _ in range(3)]
    return torch.tensor([*losses, model.eval()(model.train_inputs[0][:200]).mean.std().item()]).double()


def models(part, device, n):
    kinds = {name: partial(estimates, name) for name in ESTIMATORS} | {"a deep kernel": deep}
    solvers = {name: gv.IterativeSolver(name) for name in ("auto", "zirc", "vadu", "lrac")} | {
        "exact": gv.CholeskySolver()
    }
    kinds |= {name: partial(evaluated, {"solver": solver}) for name, solver in solvers.items()}
    kinds |= {name: partial(evaluated, {"inference": name}) for name in ("ep", "variational")}

    def agrees(run):
        expected = run(torch.device("cpu"), n)
        with on(device):
            assert_close(run(device, n), expected, rtol=0.03, atol=0.02)

    for name in list(kinds)[part::PARTS]:
        yield name, partial(agrees, kinds[name])


def speed(device, n):
    """Value and gradient from a cold mode, beside two threads of the CPU."""
    torch.set_num_threads(2)

    def row(size, groups):
        model = binary_model(size, groups)
        on_host, expected = timed(partial(loss_and_gradient, model), torch.device("cpu"), 1), loss_and_gradient(model)
        with on(device):
            seconds = timed(partial(loss_and_gradient, model.to(device)), device)
            assert_close(
                loss_and_gradient(model)[0], expected[0], rtol=0, atol=5 * model.diagnostics.standard_error + 1e-6
            )
        name = "with groups" if groups else "one field"
        print(f"| {name} | {size:,} | {seconds:.3g} | {on_host:.3g} on two cores | {on_host / seconds:.3g}× |")

    for size, groups in ((n, False), (n, True), (5 * n, False)):
        yield f"{size:,} rows", partial(row, size, groups)


def deep_speed(device, n):
    """A step on all the rows with its search, beside an epoch of SVGP with 1,024 inducing points."""
    from examples.variational import SVGP

    def row():
        model = DeepModel(n // 4).to(device)
        (x,), y, twin = model.train_inputs, model.train_targets, DeepModel(n // 4).to(device)
        peer = SVGP(twin.network(x[:1024]).detach(), twin.covar_module, twin.mean_module, twin.network).to(device)
        likelihood = gpytorch.likelihoods.BernoulliLikelihood().to(device)
        bound, optimizers = (
            gpytorch.mlls.VariationalELBO(likelihood, peer, len(y)),
            peer.optimizers(likelihood, len(y), 0.01),
        )

        def epoch():
            for rows in torch.randperm(len(y), device=device).split(1024):
                peer.zero_grad()
                (-bound(peer(x[rows]), y[rows])).backward()
                for each in optimizers:
                    each.step()

        with on(device):
            ours = timed(partial(deep_step, model, torch.optim.Adam(model.parameters(), lr=0.01)), device, 5)
        seconds = timed(epoch, device, 1)
        print(f"| a deep kernel's step | {len(y):,} | {ours:.3g} | {seconds:.3g} for SVGP | {seconds / ours:.3g}× |")

    yield "beside SVGP", row


def profile(device, n):
    def report(name, work):
        with on(device):
            print(f"{name}, by {backends.backend_for(torch.zeros(1, device=device)).__name__}")
            work()
            with torch.profiler.profile() as profiler:
                work()
        key = "self_device_time_total" if device.type == "cuda" else "self_cpu_time_total"
        print(profiler.key_averages().table(sort_by=key, row_limit=12, max_name_column_width=40))

    yield "one field", partial(report, "One field", partial(loss_and_gradient, binary_model(n).to(device)))
    model = DeepModel(n // 4).to(device)
    yield (
        "a deep kernel",
        partial(report, "A deep kernel", partial(deep_step, model, torch.optim.Adam(model.parameters()))),
    )


STAGES = {each.__name__: each for each in (warm, primitives, waiting, speed, deep_speed, profile)}
STAGES |= {f"self_check_{width}": partial(self_check, width) for width in (8, 16, 32, 64)}
STAGES |= {f"models_{part}": partial(models, part) for part in range(PARTS)}


def run(name, device, n):
    """Goes on after a failure, and says whether there was none."""
    passed = True
    for title, check in STAGES[name](device, n):
        print(title, end=": ", flush=True) if name not in ("speed", "deep_speed") else None
        start = time.perf_counter()
        try:
            check()
            print(f"ok in {time.perf_counter() - start:.1f} s", flush=True)
        except Exception:
            passed = False
            print(f"FAILED\n{traceback.format_exc(-4)}", flush=True)
    return passed


if __name__ == "__main__":
    faulthandler.enable()
    warnings.filterwarnings("ignore", "fit did not converge|.*the borders cut")
    warnings.filterwarnings("error", ".*failed their self-check")
    sys.exit(not run(sys.argv[1], torch.device(sys.argv[2]), int(sys.argv[3])))
