"""A request's size: its prompts' tokens, estimated or counted, and its cap.

Counting costs a call to an engine, and some chats cannot be counted at all. So prompts are estimated, and
counted only where that decides something. Only an exact count ever makes a request too long.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from controller.api.openai.targets import Target
from controller.api.token_counting import TokenCounter
from controller.state.requests import fits
from tpmppo.model.latency import inference_s
from tpmppo.model.memory import KvMemory
from tpmppo.model.scenario import MAX_TOKENS, Scenario
from tpmppo.model.shape import shape_of
from tpmppo.protocol.inference import InferenceRequest, Json, TextOrIds
from tpmppo.protocol.schedule import Reason
from tpmppo.service.errors import ApiError

Counts = NDArray[np.float64]

# The kinds of byte in UTF-8 text, and the tokens that each is taken for until answers say otherwise.
_BYTE_KINDS = (
    (bytes([*range(0x41, 0x5B), *range(0x61, 0x7B)]), 0.2),  # letters
    (b"0123456789", 0.5),
    (b" ", 0.2),
    (bytes(range(0x20)), 0.8),  # line ends and tabs
    (b"!\"#$%&'()*+,-./:;<=>?@[\\]^_`{|}~", 0.7),
    (bytes(range(0xC0, 0xE0)), 0.6),  # first bytes of accented letters, Cyrillic, Arabic
    (bytes(range(0xE0, 0xF0)), 1.2),  # of Chinese, Japanese, Korean
    (bytes(range(0xF0, 0x100)), 2.0),  # of emoji
)
_KIND_OF_BYTE = bytes(
    next((n for n, (members, _) in enumerate(_BYTE_KINDS) if byte in members), 255) for byte in range(256)
)
# After those: a prompt's own tokens, a chat's, each message's, and each byte of tools and the like.
_PRIOR = np.array([tokens for _, tokens in _BYTE_KINDS] + [0.5, 3.0, 4.0, 0.3])
# The prior counts as this share of one answer for each kind, and an answer fades over some 200 later ones.
_PRIOR_WEIGHT = 0.02
_MEMORY = 0.995
# A token has at least one byte. This much more covers what a chat template adds.
_TEMPLATE_TOKENS, _MESSAGE_TOKENS = 256, 16
# A prefill under this share of the deadline cannot be why the deadline is missed.
_NEGLIGIBLE_SHARE = 0.02


class PromptEstimator:
    """One model's tokens per kind of character, fitted to its answers by least squares on relative error."""

    def __init__(self) -> None:
        self._tokens_each = _PRIOR
        self._gram, self._moments = np.zeros((len(_PRIOR), len(_PRIOR))), np.zeros(len(_PRIOR))

    def estimate(self, counts: Counts) -> int:
        return max(round(float(counts @ self._tokens_each)), 1)

    def learn(self, counts: Counts, tokens: int) -> None:
        # In units of the prior, and scaled so that no one answer, however odd, outweighs the others.
        scale = max(tokens, float(counts @ _PRIOR))
        row = counts * _PRIOR / scale
        self._gram = _MEMORY * self._gram + np.outer(row, row)
        self._moments = _MEMORY * self._moments + row * tokens / scale
        ridge = _PRIOR_WEIGHT * np.eye(len(_PRIOR))
        factors = np.linalg.solve(self._gram + ridge, self._moments + _PRIOR_WEIGHT)
        self._tokens_each = _PRIOR * np.maximum(factors, 0)


def character_counts(body: InferenceRequest, text: str) -> Counts:
    """What an estimate is made from, in the order of `_PRIOR`."""
    kinds, messages = text.encode(errors="replace").translate(_KIND_OF_BYTE), len(body.turns)
    by_kind = [kinds.count(kind) for kind in range(len(_BYTE_KINDS))]
    return np.array([*by_kind, 1, messages > 0, messages, body.template_bytes], dtype=np.float64)


class PromptEstimate:
    """The estimated tokens of each of a request's prompts."""

    def __init__(self, body: InferenceRequest, estimator: PromptEstimator) -> None:
        self._estimator = estimator
        counts = {p: character_counts(body, p) for p in body.prompts if isinstance(p, str)}
        self.tokens = [estimator.estimate(counts[p]) if isinstance(p, str) else len(p) for p in body.prompts]
        self._texts = [counts[p] for p in body.prompts if isinstance(p, str)]

    def learn(self, input_tokens: int) -> None:
        """`input_tokens` is the engine's count for all of the prompts."""
        if input_tokens and len(self._texts) == len(self.tokens):
            self._estimator.learn(np.sum(self._texts, axis=0), input_tokens)


class Sizer:
    def __init__(self, scenario: Scenario, counter: TokenCounter, default_cap: int) -> None:
        self._scenario, self._counter, self._default_cap = scenario, counter, default_cap
        self._estimators: defaultdict[str, PromptEstimator] = defaultdict(PromptEstimator)

    def estimate(self, body: InferenceRequest, target: Target) -> PromptEstimate:
        return PromptEstimate(body, self._estimators[target.ready[0].heartbeat.model])

    def wanted_cap(self, body: InferenceRequest) -> int:
        """At least 1, since even an echo with no output has a prefill."""
        default = max(self._default_cap, min(body.min_tokens or 0, MAX_TOKENS))
        return default if body.cap is None else max(body.cap, 1)

    async def settle(
        self, body: InferenceRequest, fields: Json, target: Target, estimate: list[int], slo_s: float
    ) -> tuple[list[int], int]:
        """The prompt tokens of each sequence, and the cap. Raises ApiError if no node could hold them."""
        cap, memories = self.wanted_cap(body), list({node.memory for node in target.ready})
        tokens, exact = estimate, not any(isinstance(prompt, str) for prompt in body.prompts)
        if not exact and not target.history_tokens and self._count_decides(body, target, estimate, slo_s):
            try:
                tokens, exact = await self._counter.count(target.ready, body.endpoint, fields), True
            except ApiError as error:
                # After any other error the estimate stands: the engine may accept what it cannot count.
                if error.code in (Reason.OVERLOADED, "context_length_exceeded"):
                    raise
        if (cut := body.truncated_to) is not None:
            tokens, exact = [min(each, cut) if cut > 0 else each for each in tokens], exact and cut > 0
        sequences = [
            max(each + target.history_tokens, 1) for each in tokens for _ in range(body.sequences_per_prompt)
        ]

        def fit(prompt_tokens: Sequence[int], output_tokens: int) -> bool:
            return any(fits(memory, prompt_tokens, output_tokens) for memory in memories)

        # The default cap shrinks to fit, and so does an estimate. A client's own cap is never clipped.
        least = sequences if exact else [1] * len(sequences)
        if body.cap is None and not fit(least, cap):
            cap = max(bisect_left(range(1, cap), True, key=lambda n: not fit(least, n)), 1)
        if not fit(least, cap):
            raise _too_long(memories, least, cap)
        if not fit(sequences, cap):
            most = bisect_left(range(1, max(sequences)), True, key=lambda n: not fit([n] * len(least), cap))
            sequences = [min(each, most) for each in sequences]
        return sequences, cap

    def _count_decides(self, body: InferenceRequest, target: Target, tokens: list[int], slo_s: float) -> bool:
        """Whether to count exactly: for a static batch, for media, or if it may not fit or be late."""
        if self._scenario.batching == "static" or body.has_media:
            return True
        cap, template = self.wanted_cap(body), _TEMPLATE_TOKENS + _MESSAGE_TOKENS * len(body.turns)
        most = [
            max(_bytes(prompt) + 2 * body.template_bytes, 2 * estimate) + template
            for prompt, estimate in zip(body.prompts, tokens, strict=True)
        ]
        shape = shape_of((each, cap) for each in tokens * body.sequences_per_prompt)
        for node in target.ready:
            if not fits(node.memory, most * body.sequences_per_prompt, cap):
                return True
            if latency := node.heartbeat.latency:
                late = node.heartbeat.margin * inference_s(latency, shape) + self._scenario.slot_s > slo_s
                if late and latency.prefill_s(shape) > _NEGLIGIBLE_SHARE * slo_s:
                    return True
        return False


def _bytes(prompt: TextOrIds) -> int:
    return len(prompt.encode(errors="replace")) if isinstance(prompt, str) else len(prompt)


def _too_long(memories: Sequence[KvMemory], prompt_tokens: Sequence[int], cap: int) -> ApiError:
    limit, prompt = max(memory.longest_request_tokens for memory in memories), max(prompt_tokens)
    if prompt + cap <= limit:
        cache = max(memory.capacity_tokens for memory in memories)
        detail = f"These {len(prompt_tokens)} sequences run on one node, and exceed its KV cache of {cache} "
        return ApiError(400, Reason.DOES_NOT_FIT, f"{detail}tokens. Split the request, or lower max_tokens.")
    # It starts in vLLM's and OpenAI's words, by which clients such as LiteLLM know this error.
    detail = f"This model's maximum context length is {limit} tokens. However, your prompt contains at least "
    detail += f"{prompt} input tokens, and you asked for {cap} of output. "
    return ApiError(400, "context_length_exceeded", f"{detail}Shorten the prompt, or lower max_tokens.")
