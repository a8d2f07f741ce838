"""Anderson's extrapolation from the last few steps, for each member of a batch."""

import numpy as np

from ._types import Codes, Floats, Mask

_MEMORY = 15


class History:
    """Recent changes in the steps and in the images. A row of zeros takes no part."""

    def __init__(self, count: int, size: int) -> None:
        depth = min(_MEMORY, size)
        self._steps, self._images = np.zeros((2, count, depth, size))
        self._last_steps, self._last_images = np.zeros((2, count, size))
        self._gram, self._known = np.zeros((count, depth, depth)), np.zeros(count, dtype=bool)
        self._calls, self._ridge = 0, 1e-13 * np.eye(depth)

    def extrapolate(self, steps: Floats, images: Floats) -> Floats:
        """The blend of recent images whose blend of steps is smallest."""
        slot, used = self._calls % self._gram.shape[1], slice(self._calls + 1)
        change = np.subtract(steps, self._last_steps, out=self._steps[:, slot])
        lengths = np.sqrt(np.vecdot(change, change))
        scale = (self._known / np.where(lengths > 0, lengths, np.inf))[:, None]
        change *= scale
        np.multiply(images - self._last_images, scale, out=self._images[:, slot])
        self._last_steps, self._last_images = steps, images
        self._known[:], self._calls = True, self._calls + 1
        # One pass over the history gives its new inner products and the right-hand side.
        products = np.vecdot(
            self._steps[:, used, None], np.array([change, steps]).swapaxes(0, 1)[:, None]
        )
        self._gram[:, slot, used] = self._gram[:, used, slot] = products[:, :, 0]
        gram = self._gram[:, used, used] + self._ridge[used, used]
        weights = np.linalg.solve(gram, products[:, :, 1:])
        return images - (weights.mT @ self._images[:, used])[:, 0]

    def forget(self, members: Mask) -> None:
        for array in (self._steps, self._images, self._gram, self._known):
            array[members] = 0

    def keep(self, going: Mask) -> Codes:
        """Drop members by moving the last ones into their places; gives the new order."""
        count = int(going.sum())
        order, holes = np.arange(count), np.flatnonzero(~going[:count])
        order[holes] = count + np.flatnonzero(going[count:])
        for name in ("_steps", "_images", "_last_steps", "_last_images", "_gram", "_known"):
            array = getattr(self, name)
            array[holes] = array[order[holes]]
            setattr(self, name, array[:count])
        return order
