"""The directions in which a model can move Θ, along which alone its curvature is ever needed.

Θ has an entry for every score in every part's columns, but it is the product of a triangular factor L and a table in
which each part has only a few scores. With many parts, those have far fewer entries than Θ. Changing any one of them
changes Θ by an outer product α ⊗ γ, and a subject's curvature is a sum of products of a term in the α and one in the γ.
So the curvature between two rectangles of directions is one product of matrices, over the subjects.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate, combinations_with_replacement

import torch
from torch import Tensor
from torch.nn.functional import pad

Factors = tuple[Tensor, Tensor]  # two matrices for each subject
Rectangle = tuple[Tensor, slice]  # some rows of the table, and some of its columns
BLOCK = 2**19  # numbers in the largest temporary of a sum over subjects


class Directions:
    """The T changes to Θ that the table's entries in some `rectangles`, and then the entries of L, would make.

    Direction t is left[at_left[t]] ⊗ right[at_right[t]]. The right vectors are the Q columns and then the p `shapes`,
    which are the table's rows for the scores.

    The first `crowded` rectangles are each one column of very many regressors, such as the centres' effects on a level.
    """

    def __init__(
        self, rectangles: Sequence[Rectangle], factor: Tensor, shapes: Tensor, regressors: int, crowded: int = 0
    ) -> None:
        self.crowds, self._rest, self._factor = rectangles[:crowded], rectangles[crowded:], factor
        (p, width), self.shapes, self.regressors = shapes.shape, shapes, regressors
        of_table = torch.block_diag(torch.eye(regressors).to(shapes), factor)
        of_factor = pad(torch.eye(p).to(shapes), (regressors, 0))
        self.left = torch.cat([*(of_table[rows] for rows, _ in rectangles), of_factor])
        heights = [*(len(rows) for rows, _ in rectangles), p]
        columns = [*(span for _, span in rectangles), slice(width, width + p)]
        blocks = zip(accumulate(heights), heights, columns, strict=True)
        self._blocks = [(slice(stop - height, stop), span) for stop, height, span in blocks if height]
        lefts, rights = torch.arange(len(self.left)), torch.arange(width + p)
        pairs = [torch.cartesian_prod(lefts[rows], rights[span]) for rows, span in self._blocks]
        at_left, at_right = torch.cat(pairs).T
        self._kept = (at_right < width) | (at_right - width >= at_left - (len(self.left) - p))  # L is triangular
        self.at_left, self.at_right = at_left[self._kept], at_right[self._kept]
        self.count, self._cells = len(self.at_left), len(self.at_left) - p * (p + 1) // 2
        self._rows = torch.cat([*(rows for rows, _ in rectangles), torch.arange(p)])[self.at_left]

    def without_crowds(self) -> tuple["Directions", Tensor]:
        """Return the other directions, which are the last of these, and the rows of Θ that they are left with."""
        first_and_scores = torch.tensor([0, *range(self.regressors, self.left.shape[1])])
        kept = torch.cat([first_and_scores, *(rows for rows, _ in self._rest)]).unique()
        rectangles = [(torch.searchsorted(kept, rows), columns) for rows, columns in self._rest]
        return Directions(rectangles, self._factor, self.shapes, len(kept) - len(self.shapes)), kept

    def entries(self, table: Tensor, factor: Tensor) -> Tensor:
        """Return the entries of a table and of L that these directions stand for."""
        cells, rest = slice(self._cells), slice(self._cells, None)
        of_factor = factor[self.at_right[rest] - table.shape[1], self._rows[rest]]
        return torch.cat([table[self._rows[cells], self.at_right[cells]], of_factor])

    def of_right(self, values: Tensor) -> Tensor:
        """Return the products of vectors of Q entries, along the last axis, with each right vector."""
        return torch.cat([values, values @ self.shapes.T], dim=-1)

    def pulled(self, gradients: Tensor) -> Tensor:
        """Turn gradients in flattened Θ and any further inputs into those in the directions and those inputs."""
        size = self.left.shape[1] * self.shapes.shape[1]
        matrices = self.of_right(gradients[:, :size].unflatten(1, (-1, self.shapes.shape[1])))
        by_block = [(self.left[rows] @ matrices[..., columns]).flatten(1) for rows, columns in self._blocks]
        return torch.cat([torch.cat(by_block, dim=1)[:, self._kept], gradients[:, size:]], dim=1)

    def of_subjects(self, regressors: Tensor, gradients: Tensor) -> Tensor:
        """Return `pulled` for subjects with these regressors, whose gradients are as `Batch.in_theta` takes them."""
        (p, width), fixed = self.shapes.shape, self.regressors
        matrices = self.of_right(gradients[:, : (1 + p) * width].unflatten(1, (1 + p, width)))
        by_block = []
        for rows, columns in self._blocks:
            of_means = (regressors @ self.left[rows, :fixed].T)[:, :, None] * matrices[:, :1, columns]
            by_block.append((of_means + self.left[rows, fixed:] @ matrices[:, 1:, columns]).flatten(1))
        return torch.cat([torch.cat(by_block, dim=1)[:, self._kept], gradients[:, (1 + p) * width :]], dim=1)

    def changes(self, steps: Tensor) -> Tensor:
        """Return the changes to Θ, (steps, m, Q), that steps along the directions make, (steps, T)."""
        width = self.shapes.shape[1]
        spread = steps.new_zeros(len(steps), len(self.left), width + len(self.shapes))
        spread[:, self.at_left, self.at_right] = steps
        return self.left.T @ (spread[..., :width] + spread[..., width:] @ self.shapes)

    def interaction(self, gradient: Tensor) -> Tensor:
        """Return the mixed derivative of gradient · Θ in the entries of L and of the table, whose product is Θ."""
        cells, rest = slice(self._cells), slice(self._cells, None)
        same_score = self.at_right[rest, None] - self.shapes.shape[1] == self._rows[cells] - self.regressors
        return gradient[self.regressors + self._rows[rest, None], self.at_right[cells]] * same_score

    def blocks_of_subjects(self, subjects: int, numbers: int) -> tuple[Tensor, ...]:
        """Split subjects who each need so many numbers into blocks that are small, but worth a T by T sum each."""
        return torch.arange(subjects).split(max(BLOCK, 2 * self.count**2) // numbers + 1)

    def add_block(self, total: Tensor, curvature: Tensor, columns: slice | Tensor) -> None:
        """Add to a T by T total a curvature in some columns of the first rows of Θ, (rows, columns, rows, columns)."""
        right, rows = self.of_right(torch.eye(self.shapes.shape[1]).to(total)[columns]), len(curvature)
        used = self.left[:, :rows].any(1)[self.at_left] & right.any(0)[self.at_right]
        (moving,) = torch.nonzero(used, as_tuple=True)
        (lefts, at_left), (rights, at_right) = (
            index[moving].unique(return_inverse=True) for index in (self.at_left, self.at_right)
        )
        left, right, at = self.left[lefts, :rows], right[:, rights], at_left * len(rights) + at_right
        for _ in range(2):  # each pass turns the first two axes into directions, and puts those last
            turned = right.T @ (left @ curvature.reshape(rows, -1)).view(len(left), len(right), -1)
            curvature = turned.flatten(0, 1)[at].T
        total[moving[:, None], moving] += curvature

    def products(self, paired: Sequence[Factors], crossed: Sequence[Factors]) -> Tensor:
        """Return the T by T matrix of Σ X[α, α′] Y[γ, γ′] + Σ U[α, γ′] V[α′, γ], summed over the subjects too.

        Each of `paired` has an X and a Y, which are symmetric. Each of `crossed` has a U and a V, whose sum is so too.
        """
        sizes = [(rows.stop - rows.start, columns.stop - columns.start) for rows, columns in self._blocks]
        ends = [0, *accumulate(height * width for height, width in sizes)]
        kept = self._kept[self._cells :].nonzero()[:, 0]  # of the block for L, which is the last if there are scores
        total, of_factor = self.left.new_empty(self.count, self.count), len(sizes) - 1 if len(kept) else None
        for g, h in combinations_with_replacement(range(len(sizes)), 2):
            (a, b), (c, d) = self._blocks[g], self._blocks[h]
            (na, nb), (nc, nd) = sizes[g], sizes[h]
            first = reduce(Tensor.add_, (x[:, a, c].flatten(1).T @ y[:, b, d].flatten(1) for x, y in paired))
            second = reduce(Tensor.add_, (u[:, a, d].flatten(1).T @ v[:, c, b].flatten(1) for u, v in crossed))
            block = first.view(na, nc, nb, nd).transpose(1, 2) + second.view(na, nd, nc, nb).transpose(1, 3)
            block = block.reshape(na * nb, nc * nd)
            block = block[:, kept] if h == of_factor else block
            block = block[kept] if g == of_factor else block
            total[ends[g] : ends[g + 1], ends[h] : ends[h + 1]] = block
            total[ends[h] : ends[h + 1], ends[g] : ends[g + 1]] = block.T
        return total
