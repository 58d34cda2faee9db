"""From logits to a token, in transformers' order: penalties, temperature, top-k, top-p, min-p."""

import math
import random
from collections.abc import Sequence

import torch
from torch import Tensor

from localtri.errors import ModelError
from localtri.options import Sampling

GREEDY_BELOW = 1e-5  # a lower temperature would overflow the logits


class Sampler:
    def __init__(self, settings: Sampling, prompt: Sequence[int]) -> None:
        self.settings = settings
        self.random = random.Random(settings.seed)  # on the host, so a seed draws the same on any device
        self._prompt = prompt
        self._in_prompt: Tensor | None = None

    def distribution(self, logits: Tensor, answer: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The tokens that may follow the answer so far, and their probabilities, which sum to 1."""
        settings = self.settings
        logits = self._penalised(logits, answer)
        if settings.temperature < GREEDY_BELOW:
            best = logits.max(0, keepdim=True)
            return best.indices, (best.values - best.values).exp()  # 1, unless the logits are not finite
        logits = (logits - logits.max()) / settings.temperature
        if settings.top_k or settings.top_p < 1:
            candidates, tokens = logits.topk(self._candidates(logits))
            total = (candidates if settings.top_k else logits).logsumexp(0)
            weights = (candidates - total).exp()
            weights[1:] *= weights.cumsum(0)[:-1] < settings.top_p
        else:
            tokens, weights = torch.arange(len(logits), device=logits.device), logits.exp()
        if settings.min_p:
            weights *= weights >= settings.min_p * weights.max()
        return tokens, weights / weights.sum()

    def draw(self, tokens: Tensor, weights: Tensor) -> int:
        """One of `tokens`, in proportion to `weights`. This is the host's only wait for the device."""
        totals = weights.double().cumsum(0)
        place = (totals <= totals[-1] * self.random.random()).sum(0, keepdim=True).clamp_max(len(tokens) - 1)
        token = int(tokens[place].where(totals[-1] > 0, -1))
        if token < 0:
            raise ModelError(
                "The model's output is not a number. Try --dtype bfloat16, or run localtri doctor."
            )
        return token

    def sample(self, logits: Tensor, answer: Sequence[int]) -> int:
        return self.draw(*self.distribution(logits, answer))

    def _candidates(self, logits: Tensor) -> int:
        """How many tokens to sort. A processor takes as long to sort them all as to compute them."""
        if self.settings.top_k or logits.device.type != "cpu":
            return min(self.settings.top_k or len(logits), len(logits))
        # Tokens this unlikely cannot fill the mass that top-p leaves out, even all together.
        floor = logits.logsumexp(0) + math.log((1 - self.settings.top_p) / len(logits))
        return max(1, int((logits >= floor).sum()))

    def _penalised(self, logits: Tensor, answer: Sequence[int]) -> Tensor:
        presence, repetition = self.settings.presence_penalty, self.settings.repetition_penalty
        if not presence and repetition == 1:
            return logits
        written = _among(answer, logits)
        if repetition != 1:  # as in transformers, the prompt counts; for presence, as at OpenAI, it does not
            if self._in_prompt is None:
                self._in_prompt = _among(self._prompt, logits)
            lowered = torch.where(logits > 0, logits / repetition, logits * repetition)
            logits = torch.where(written | self._in_prompt, lowered, logits)
        return logits - presence * written


def _among(tokens: Sequence[int], logits: Tensor) -> Tensor:
    index = torch.tensor(list(set(tokens)), dtype=torch.int64, device=logits.device)
    return torch.zeros_like(logits, dtype=torch.bool).index_fill_(0, index, True)
