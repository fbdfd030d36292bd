import pickle

import pytest
import torch

from jointpp.model.terms.frame import Frame


@pytest.mark.parametrize("columns", [1, 3])
def test_training_resumes_exactly_after_pickling_with_the_optimiser(columns):
    def step(frame, optimiser):
        optimiser.zero_grad()
        (frame() * target).sum().backward()
        optimiser.step()
        return frame().detach()

    target = torch.linspace(-1, 2, 3 * columns, dtype=torch.float64).view(3, columns) ** 2
    frame = Frame(torch.eye(3, columns, dtype=torch.float64))
    optimiser = torch.optim.Adam(frame.parameters(), lr=0.1)
    before = step(frame, optimiser)
    resumed = step(*pickle.loads(pickle.dumps((frame, optimiser))))
    assert torch.equal(resumed, step(frame, optimiser)) and not torch.allclose(resumed, before)
