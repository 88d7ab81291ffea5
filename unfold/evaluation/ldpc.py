"""Sionna's 5G LDPC code on a drop's grid, with a decoder that leaves finished blocks alone."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.errors import UnfoldError
from unfold.evaluation.settings import Coded
from unfold.sionna_state import own_random_state

CHECK_EVERY = 2  # decoder iterations between two parity checks


class Decoded(NamedTuple):
    """For each block: its message, what the code adds to each LLR, and whether it is finished."""

    message: Tensor
    added: Tensor
    finished: Tensor


class Code:
    """Spreads information bits, `[drops, K, k]`, over the symbols of each drop, and back."""

    def __init__(self, settings: Coded, constellation: Constellation, subcarriers: int) -> None:
        with own_random_state():
            from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

        self.grid = (subcarriers, settings.ofdm_symbols, constellation.bits)
        self.n = subcarriers * settings.ofdm_symbols * constellation.bits
        self.k = round(self.n * settings.rate)
        self.iterations = settings.decoder_iterations
        try:
            self.encoder = LDPC5GEncoder(self.k, self.n, device="cpu")
        except ValueError as error:
            raise UnfoldError(
                f"There is no 5G LDPC code with k={self.k} and n={self.n} ({error}); "
                "change coded.ofdm_symbols or coded.rate."
            ) from None
        self.decoder = LDPC5GDecoder(
            self.encoder,
            cn_update="boxplus",  # the sum-product rule, as by default, in its faster form
            hard_out=False,
            return_infobits=False,
            return_state=True,
            v2c_callbacks=[self._note_decisions],
            device="cpu",
        )
        self.order = torch.from_numpy(np.random.default_rng(0).permutation(self.n))
        self._decisions = torch.empty(0)

    def encode(self, message: Tensor) -> Tensor:
        """Return the bits of each symbol, `[drops · subcarriers, V, K, bits]`."""
        return self._on_grid(self.encoder(message)).bool()

    def decode(self, llr: Tensor) -> Tensor:
        """Return the information bits."""
        return self.decoded(llr).message

    def extrinsic(self, llr: Tensor) -> Tensor:
        """Return what the code adds to each LLR."""
        return self.prior(self.decoded(llr))

    def prior(self, decoded: Decoded) -> Tensor:
        """Return what a decoding tells the detector, in the shape of its LLRs."""
        return self._on_grid(decoded.added)

    def decoded(self, llr: Tensor, earlier: Decoded | None = None) -> Decoded:
        """Decode the blocks that an `earlier` pass has not finished.

        A block is finished when it meets all parity checks, and its bits then count as certain.
        The decoder clips its output, which would hide what it adds to a large LLR. Where it has,
        the whole output is passed on.
        """
        given, most = self._by_user(llr), self.decoder.llr_max
        lead = given.shape[:2]
        empty = Decoded(
            given.new_zeros(*lead, self.k), 0 * given, torch.zeros(lead, dtype=torch.bool)
        )
        out = Decoded(*(each.clone() for each in earlier or empty))
        at, state = (~out.finished).nonzero(), None
        for done in range(0, self.iterations, CHECK_EVERY):
            if not len(at):
                break
            blocks, count = tuple(at.T), min(CHECK_EVERY, self.iterations - done)
            after, state = self.decoder(given[blocks], num_iter=count, msg_v2c=state)
            checks = self.decoder.pcm @ self._decisions.numpy().T
            finished = torch.from_numpy(~(checks % 2).any(0)) & after.ne(0).all(1)
            added = torch.where(after.abs() < most, after - given[blocks], after)
            out.added[blocks] = torch.where(finished[:, None], most * after.sign(), added)
            out.message[blocks], out.finished[blocks] = self._decisions[:, : self.k], finished
            at, state = at[~finished], state[~finished]
        return out

    def _note_decisions(self, messages: Tensor, iteration: int, beliefs: Tensor) -> Tensor:
        """Keep the decisions on all bits, punctured ones too. Sionna's inner sign is for 0."""
        self._decisions = (beliefs <= 0).float()
        return messages

    def _on_grid(self, codewords: Tensor) -> Tensor:
        by_user = torch.unflatten(codewords[..., self.order], -1, self.grid)
        return by_user.permute(0, 2, 3, 1, 4).flatten(0, 1)

    def _by_user(self, llr: Tensor) -> Tensor:
        by_drop = torch.unflatten(llr.nan_to_num(0).float(), 0, (-1, self.grid[0]))
        return by_drop.permute(0, 3, 1, 2, 4).flatten(2)[..., self.order.argsort()]
