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
from tpmppo.model.memory import KvMemory, open_cap
from tpmppo.model.outcome import Limits
from tpmppo.model.scenario import MAX_TOKENS, Scenario
from tpmppo.model.shape import shape_of
from tpmppo.protocol.inference import COMPLETION_DEFAULT_CAP, InferenceRequest, Json, TextOrIds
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
# An estimate is seldom further off than this.
_ESTIMATE_MARGIN = 1.25
STATIC_DEFAULT_CAP = 512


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
    return np.array([*by_kind, 1, messages > 0, messages, len(body.template_inputs)], dtype=np.float64)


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
    """`default_cap` is for a request with no cap. Without one, only static batching cuts an answer short."""

    def __init__(self, scenario: Scenario, counter: TokenCounter, default_cap: int | None) -> None:
        self._scenario, self._counter = scenario, counter
        self._default_cap = default_cap or (STATIC_DEFAULT_CAP if scenario.batching == "static" else None)
        self._estimators: defaultdict[str, PromptEstimator] = defaultdict(PromptEstimator)

    def estimate(self, body: InferenceRequest, target: Target) -> PromptEstimate:
        return PromptEstimate(body, self._estimators[target.ready[0].heartbeat.model])

    def wanted_cap(self, body: InferenceRequest) -> int | None:
        """None if it is open. At least 1, since even an echo with no output has a prefill."""
        if body.cap is not None:
            return max(body.cap, 1)
        if self._default_cap:
            return max(self._default_cap, min(body.min_tokens or 0, MAX_TOKENS))
        return COMPLETION_DEFAULT_CAP if body.endpoint == "completions" else None

    def capped(self, body: InferenceRequest, fields: Json, cap: int) -> Json:
        """The fields for the engine, with the default cap if one applies."""
        if body.cap is None:
            return fields | {body.cap_field: cap} if body.cap_field and self._default_cap else fields
        if body.endpoint == "completions" and fields.get("max_tokens") is None:
            return fields | {"max_tokens": fields["max_completion_tokens"]}  # vLLM knows it only in chats.
        return fields

    async def settle(
        self,
        body: InferenceRequest,
        fields: Json,
        target: Target,
        estimate: list[int],
        limits: Limits,
        uncached: float,
    ) -> tuple[list[int], int]:
        """The prompt tokens of each sequence, and the cap. Raises ApiError if no node could hold them."""
        cap, memories = self.wanted_cap(body), list({node.memory for node in target.ready})
        tokens, exact = estimate, not any(isinstance(prompt, str) for prompt in body.prompts)
        countable = not (exact or target.history_tokens)
        if countable and self._count_decides(body, target, estimate, limits, uncached):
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
        if cap is None:
            cap = max(open_cap([_room(memory, sequences) for memory in memories]), 1)
        elif body.cap is None:
            cap = max(min(cap, max(_room(memory, least) for memory in memories)), 1)
        if not fit(least, cap):
            raise _too_long(memories, least, cap)
        if not fit(sequences, cap):
            most = bisect_left(range(1, max(sequences)), True, key=lambda n: not fit([n] * len(least), cap))
            sequences = [min(each, most) for each in sequences]
        return sequences, cap

    def _count_decides(
        self, body: InferenceRequest, target: Target, tokens: list[int], limits: Limits, uncached: float
    ) -> bool:
        """Whether to count exactly: for a static batch, for media, or if it may not fit or be late."""
        if self._scenario.batching == "static" or body.has_media:
            return True
        cap, copies = self.wanted_cap(body) or 1, body.sequences_per_prompt
        most = [int(_ESTIMATE_MARGIN * each) + _TEMPLATE_TOKENS for each in tokens]
        # A low estimate costs little if there is no cap to clip, and no node with a longer context to choose.
        if body.cap is not None or len({node.memory.longest_request_tokens for node in target.ready}) > 1:
            template = 2 * len(body.template_inputs) + _TEMPLATE_TOKENS + _MESSAGE_TOKENS * len(body.turns)
            most = [max(_bytes(p), 2 * each) + template for p, each in zip(body.prompts, tokens, strict=True)]
        shape = shape_of((each * uncached, cap) for each in tokens * copies)
        for node in target.ready:
            if not fits(node.memory, most * copies, cap):
                return True
            if latency := node.heartbeat.latency:
                prefill_s, margin = latency.prefill_s(shape), node.heartbeat.margin * _ESTIMATE_MARGIN
                late = margin * inference_s(latency, shape) > limits.deadline_s
                if margin * prefill_s > limits.ttft_s or (
                    late and prefill_s > _NEGLIGIBLE_SHARE * limits.deadline_s
                ):
                    return True
        return False


def _room(memory: KvMemory, prompt_tokens: Sequence[int]) -> int:
    """The largest cap with which an empty node holds these sequences."""
    caps = range(1, memory.longest_request_tokens - max(prompt_tokens) + 1)
    if len(prompt_tokens) == 1:
        return len(caps)
    return bisect_left(caps, True, key=lambda cap: not fits(memory, prompt_tokens, cap))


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
