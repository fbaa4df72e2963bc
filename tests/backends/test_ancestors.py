import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import settings
from gpytorch_vecchia.backends.portable import ancestors
from tests.models import make_factor, rand
from tests.reference import dense_factor


@pytest.mark.parametrize("limit", [2**32, 200_000, 1])
def test_groups_of_rows_shrink_to_the_memory_limit(limit, monkeypatch):
    factor, columns, entries, shapes = make_factor(300, 4), torch.randint(300, (50, 3)).int(), rand(50, 3), []

    class Watched(ancestors.LevelSolver):
        def upward(self, x):
            shapes.append(x.shape)
            return super().upward(x)

    monkeypatch.setattr(ancestors, "LevelSolver", Watched)
    with settings.memory_limit(limit):
        found = ancestors.inverse_quadratics(factor.pattern, factor.values, 1 / factor.scale, columns, entries, True)
    inverse = dense_factor(factor.pattern, factor.values).inverse()
    dense = entries.new_zeros(50, 300).scatter_add(1, columns.long(), entries)
    solved = dense @ (inverse / factor.scale) @ inverse.T
    assert_close(found, ((solved * dense).sum(1), solved.gather(1, columns.long())))
    assert sum(width for _, width in shapes) == 50 and (len(shapes) == 1) == (limit == 2**32)
    assert all(24 * height * width <= limit / 4 or width == 1 for height, width in shapes)
