"""Effects for new levels that are the same wherever in a table the level comes."""

import hashlib
import json

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.model import Theta
from torchsmc.data.batch import Batch
from torchsmc.models.multilevel.groups import covariance_factor
from torchsmc.regression.design import Design
from torchsmc.regression.groups.groupings import distinct_places
from torchsmc.regression.terms.groups import Varying
from torchsmc.tables.levels import NEW, OpenLevels


class DrawnEffects:
    """A new level's noise is seeded by its label, so none need be kept between parts of a table."""

    def __init__(self, design: Design) -> None:
        self._design = design
        #: For a reader, so that its codes tell the new levels apart.
        self.levels = [OpenLevels(v.name, v.levels, v.is_text) for v in design.groupings.factors]
        self.has_drawn = False

    @property
    def width(self) -> int:
        """The effects that a row can need."""
        return sum(varying.size for varying in self._design.varying)

    def for_rows(self, theta: Theta, values: np.ndarray, rows: Batch) -> tuple[Theta, Theta]:
        """Draws in which all these rows' levels are known, and what then changes in the batch.

        Args:
            values: `[rows, variables]`, as they were read with `levels`.
            rows: Those values as the model takes them.
        """
        if not self._design.groupings or not (rows["groups"] == NEW).any():
            return theta, {}
        theta, groups, self.has_drawn = dict(theta), rows["groups"].clone(), True
        factors = values[:, -len(self.levels) :].astype(np.int64)
        for varying, codes in zip(self._design.varying, groups.T, strict=True):
            if not (is_new := codes == NEW).any():
                continue
            numbers = self._design.groupings.parts[varying.block.grouping][0]
            own, keys = [self.levels[k] for k in numbers], factors[is_new.cpu().numpy()][:, numbers]
            firsts, places = distinct_places(keys)
            known, renumbered = codes[~is_new].unique(return_inverse=True)
            codes[~is_new] = renumbered.to(codes)
            codes[is_new] = len(known) + torch.from_numpy(places).to(codes)
            labels = [list(map(OpenLevels.label, own, key)) for key in keys[firsts].tolist()]
            effects = theta[varying.key][:, known.long()]
            theta[varying.key] = torch.cat([effects, _draw(theta, varying, labels).to(effects)], 1)
        return theta, {"groups": groups}


def _draw(theta: Theta, varying: Varying, levels: list[list[str]]) -> Tensor:
    """`[draws, levels, effects]`."""
    factor = covariance_factor(theta, varying.key)
    white = np.empty((len(levels), len(factor), varying.size), np.float32)
    for own, labels in zip(white, levels, strict=True):
        digest = hashlib.blake2b(json.dumps([varying.key, labels]).encode(), digest_size=8).digest()
        np.random.default_rng(int.from_bytes(digest)).standard_normal(dtype=np.float32, out=own)
    return torch.from_numpy(white).to(factor).transpose(0, 1) @ factor.mT
