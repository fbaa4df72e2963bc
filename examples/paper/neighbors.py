"""The paper's study of the number of neighbours: likelihood, prediction and time at the true parameters."""

from torch.distributions import Normal

from examples import common


def prediction_scores(model, data):
    """The latent RMSE, and the latent log score summed over the test points."""
    mean, variance = common.moments(model, data.x_test)
    return common.rmse(mean - data.f_test), -Normal(mean, variance.sqrt()).log_prob(data.f_test).sum().item()


def main(argv=None):
    args = common.parser_for(__doc__).parse_args(argv)
    sizes, counts = ((400,), (5, 20)) if args.quick else ((5000, 50_000), (10, 20, 40, 60))
    table, rows = common.Table("n", "m", "negative log likelihood", "RMSE", "log score", "one evaluation (s)"), []
    with common.figure(args.figures / "neighbors.png", 3) as axes:
        for n in sizes:
            data, rows = common.simulate(n, min(n, 10_000)), []
            for m in counts:
                model = common.binary_model(data, num_neighbors=m)
                common.cold_loss(model)
                seconds, loss = common.timed(common.cold_loss, model)
                rows.append((loss, *prediction_scores(model, data), seconds))
                table.row(f"{n:,}", m, f"{loss:.1f}", f"{rows[-1][1]:.5f}", f"{rows[-1][2]:.1f}", seconds)
            for column, axis in enumerate(axes):
                axis.plot(counts, [row[column] - rows[-1][column] for row in rows], "o-", label=f"n = {n:,}")
        for axis, title in zip(axes, ("negative log likelihood", "RMSE", "log score"), strict=True):
            axis.set(xlabel="m", title=f"{title}, less that at m = {counts[-1]}")
        axes[0].legend()
    return rows


if __name__ == "__main__":
    main()
