"""A whole fit and a million predictions, in blocks, from mapped files. Each size runs in a new process. Linux only.

The square grows with the rows, so that every size has the same density of points and the same work in each block.
"""

import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import gpytorch
import numpy as np
import torch
from scipy import fft, ndimage, special

from examples import common
from gpytorch_vecchia import fit

DENSITY = 200_000  # Points in a unit square
CELLS_PER_RANGE = 25
NAMES = "x", "y", "x_test", "f_test"


def periodic_field(side, generator):
    """A Matérn 3/2 field of variance one on a fine grid, drawn through its Fourier transform."""
    cells = fft.next_fast_len(math.ceil(CELLS_PER_RANGE * side / common.RANGE))
    lags = fft.fftfreq(cells) * side * math.sqrt(3) / common.RANGE
    distances = np.hypot(lags[:, None], lags)
    spectrum = fft.rfft2((1 + distances) * np.exp(-distances)).real.clip(0)
    return fft.irfft2(np.sqrt(spectrum) * fft.rfft2(generator.standard_normal((cells, cells))), (cells, cells))


def write_data(folder, n, n_test):
    generator, side = np.random.default_rng(0), math.sqrt(n / DENSITY)
    grid, places = periodic_field(side, generator), generator.random((n + n_test, 2))
    field = ndimage.map_coordinates(grid, places.T * len(grid), order=1, mode="grid-wrap")
    labels = generator.random(n) < special.expit(field[:n])
    for name, values in zip(NAMES, (side * places[:n], labels, side * places[n:], field[n:]), strict=True):
        np.save(Path(folder) / name, values)


def mapped_data(folder):
    arrays = {name: np.load(Path(folder) / f"{name}.npy", mmap_mode="c") for name in NAMES}
    return SimpleNamespace(**{name: torch.from_numpy(values) for name, values in arrays.items()})


def unfitted_model(data, block_size):
    return common.binary_model(data, common.matern(), mean=gpytorch.means.ConstantMean(), block_size=block_size)


def load_compiled_code():
    small = common.simulate(10_000, 3000)
    common.cold_loss(model := common.binary_model(small), gradient=True)
    common.moments(model, small.x_test)


def measure(folder, block_size):
    data = mapped_data(folder)
    with common.stopwatch() as fitting:
        result = fit(common.objective(model := unfitted_model(data, block_size)), progress=False)
    peak_of_fit = common.peak_memory()
    with torch.no_grad(), common.stopwatch() as predicting:
        mean, variance = common.moments(model, data.x_test)
    return {
        "fit (s)": fitting.seconds,
        "fit (µs for each row)": 1e6 * fitting.seconds / len(data.y),
        "passes over all the rows": result.evaluations,
        "converged": result.converged,
        "prediction (s)": predicting.seconds,
        "prediction (µs for each training row)": 1e6 * predicting.seconds / len(data.y),
        "peak memory of the fit (GiB)": peak_of_fit / 2**30,
        "peak memory with prediction (GiB)": common.peak_memory() / 2**30,
        "variance": model.covar_module.outputscale.item(),
        "range": model.covar_module.base_kernel.lengthscale.item(),
        "latent RMSE": common.rmse(mean - data.f_test),
        "coverage of 95% intervals": ((mean - data.f_test).abs() < 1.96 * variance.sqrt()).double().mean().item(),
    }


def in_new_process(*case):
    script = "import json; from examples.benchmarks import large; large.load_compiled_code(); "
    script += f"print(json.dumps(large.measure(*{case})))"
    return json.loads(subprocess.check_output([sys.executable, "-c", script]))


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1_000_000, 10_000_000], help="numbers of rows")
    args = parser.parse_args(argv)
    sizes, n_test, block_size = ([4000], 500, 2000) if args.quick else (args.sizes, 1_000_000, 20_000)
    results = []
    for n in sizes:
        with tempfile.TemporaryDirectory() as folder:
            write_data(folder, n, n_test)
            results.append((measure if args.quick else in_new_process)(folder, block_size))
    table = common.Table("rows", *(f"{n:,}" for n in sizes))
    for name in results[0]:
        table.row(name, *(result[name] for result in results))
    return results


if __name__ == "__main__":
    main()
