"""Events whose design matrices and quadrature rules have been computed, so that a minibatch only picks from them."""

from typing import Any

import torch

from jointpp.engine.rows import Batch, gather
from jointpp.errors import InputError
from jointpp.model.terms.design import Layout


class Prepared:
    """Subjects as one model's likelihood sees them, from `JointModel.prepare`.

    ``prepared[positions]`` has the subjects at those positions of ``events.subjects``, in the order given.
    """

    def __init__(self, batches: list[Batch], layout: Layout) -> None:
        self.batches, self.layout = batches, layout
        self._batch = gather(batches, [torch.full_like(batch.subjects, at) for at, batch in enumerate(batches)])
        self._member = gather(batches, [torch.arange(len(batch.subjects)) for batch in batches])

    def __len__(self) -> int:
        return len(self._batch)

    def __getitem__(self, positions: Any) -> "Prepared":
        numbers, members = self._batch[positions].reshape(-1), self._member[positions].reshape(-1)
        if not len(numbers):
            raise InputError("A minibatch needs at least one subject's position.")
        places = {at: (numbers == at).nonzero()[:, 0] for at in numbers.unique().tolist()}
        return Prepared([self.batches[at].only(members[rows], rows) for at, rows in places.items()], self.layout)
