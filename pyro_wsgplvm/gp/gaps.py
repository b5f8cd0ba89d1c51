"""Missing entries. Channels that are missing in the same rows share their sums over the other rows."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class ChannelBlocks:
    """The M channels in G blocks of equal length, within which all are missing in the same rows."""

    channels: Tensor  # G x length; a short block is padded with M
    place: Tensor  # M, each channel's position in the flattened ``channels``

    @classmethod
    def of(cls, spectra: Tensor) -> "ChannelBlocks | None":
        """Group the channels of n x M spectra by their NaNs. Return None if there is no NaN."""
        if not spectra.sum().isnan():
            return None
        missing = spectra.isnan()
        patterns = np.packbits(missing[missing.any(1)].cpu().numpy(), axis=0)
        groups: dict[bytes, list[int]] = {}
        for channel, pattern in enumerate(patterns.T):
            groups.setdefault(pattern.tobytes(), []).append(channel)
        # Cutting the groups at their mean size at most doubles their number, and leaves little padding.
        count = spectra.shape[1]
        length = -(-count // len(groups))
        blocks = [
            (group[start : start + length] + [count] * length)[:length]
            for group in groups.values()
            for start in range(0, len(group), length)
        ]
        channels = torch.tensor(blocks, device=spectra.device)
        return cls(channels, channels.flatten().argsort()[:count])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ChannelBlocks) and torch.equal(self.channels, other.channels)

    @property
    def sizes(self) -> Tensor:
        """The number of real channels in each block: G."""
        return (self.channels < len(self.place)).sum(1)

    def observed(self, spectra: Tensor) -> Tensor:
        """Return whether each of n rows has each block: n x G."""
        return ~spectra[:, self.channels[:, 0]].isnan()

    def split(self, values: Tensor) -> Tensor:
        """Arrange ... x rows x M as ... x G x rows x length, with zeros for padding."""
        return torch.nn.functional.pad(values, (0, 1))[..., self.channels].transpose(-3, -2)

    def join(self, blocks: Tensor) -> Tensor:
        """Undo ``split``."""
        return blocks.transpose(-3, -2).flatten(-2)[..., self.place]

    def spread(self, values: Tensor) -> Tensor:
        """Give each channel its block's value, from G x rows to rows x M."""
        return values.T[:, self.place // self.channels.shape[1]]


@dataclass(frozen=True)
class GapStatistics:
    """For each block of channels, the sums of ``Statistics`` over the rows in which it is observed."""

    blocks: ChannelBlocks
    gram: Tensor  # G x D x D
    prior_variance: Tensor  # G x C

    def gram_times(self, loadings: Tensor) -> Tensor:
        """Multiply each channel of ... x D x M by its own Gram matrix."""
        return self.blocks.join(self.gram @ self.blocks.split(loadings))
