"""Peak memory of the image example's model as the images grow in number. Each case runs in a new process. Linux only.

The images are the digits, enlarged to 16 x 16 and repeated with noise. The table leaves out their own 1 KiB each.
"""

import subprocess
import sys
import tempfile

import torch

from examples import common, images

SIDE, BLOCK_SIZE, TEST_IMAGES = 16, 1000, 500
WHOLE = 2**62  # A chunk that holds any number of rows
SETTINGS = {
    "neither": {"chunk_size": WHOLE, "block_size": None},
    "chunks": {"block_size": None},
    "chunks and blocks": {"block_size": BLOCK_SIZE},
}
CASES = [("epoch", "chunks and blocks"), *((work, each) for work in ("gradient", "prediction") for each in SETTINGS)]


def noisy_digits(n):
    """They are made in place, so that making them does not set the peak."""
    originals, labels, _, _ = images.digits()
    x, sources = torch.empty(n, 1, SIDE, SIDE).normal_(std=0.3), torch.arange(n) % len(labels)
    for part, rows in zip(x.split(100), sources.split(100), strict=True):
        part += torch.nn.functional.interpolate(originals[rows], SIDE, mode="bilinear")
    return x, labels[sources]


def save_parameters(path, n):
    """After a short training, so that the features and the lengthscale are like those of real use."""
    torch.manual_seed(0)
    x, y = noisy_digits(n)
    images.train(model := images.ImageGP(x, y), x, y, epochs=2)
    torch.save({name: parameter.detach() for name, parameter in model.named_parameters()}, path)


def measure(work, setting, n, parameters=None):
    """The process's peak resident memory in MiB, less the training images."""
    torch.manual_seed(0)
    x, y = noisy_digits(n)
    model = images.ImageGP(x, y, **SETTINGS[setting])
    for name, value in ({} if parameters is None else torch.load(parameters)).items():
        model.get_parameter(name).detach().copy_(value)
    if work == "epoch":
        images.train(model, x, y, epochs=1, batch_size=BLOCK_SIZE)
    elif work == "gradient":
        model.loss(x, y).backward()
    else:
        images.scores(model, *noisy_digits(TEST_IMAGES))
    return (common.peak_memory() - x.nbytes) / 2**20


def in_new_process(*case):
    script = f"from examples.benchmarks.image_memory import measure; print(measure(*{case}))"
    return float(subprocess.check_output([sys.executable, "-c", script]))


def main(argv=None):
    parser = common.parser_for(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2000, 8000, 32_000], help="numbers of images")
    parser.add_argument("--most-unblocked", type=int, default=8000, help="the most images to try without blocks")
    parser.add_argument("--work", choices=["epoch", "gradient", "prediction"], help="measure only this")
    args = parser.parse_args(argv)
    sizes, results = [200] if args.quick else args.sizes, {}
    table = common.Table("MiB beyond the images", "with", *(f"n = {n:,}" for n in sizes))
    with tempfile.TemporaryDirectory() as folder:
        save_parameters(parameters := f"{folder}/parameters.pt", 200 if args.quick else 1200)
        for case in CASES[:1] if args.quick else [case for case in CASES if args.work in (None, case[0])]:
            allowed = [n for n in sizes if SETTINGS[case[1]]["block_size"] or n <= args.most_unblocked]
            peaks = results[case] = {n: round(in_new_process(*case, n, parameters)) for n in allowed}
            table.row(*case, *(peaks.get(n, "") for n in sizes))
    return results


if __name__ == "__main__":
    main()
