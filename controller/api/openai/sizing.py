"""Settling the size that a request is planned with: its prompts' tokens, and its cap.

Counting costs a call to an engine, and some chats cannot be counted at all. So prompts are estimated, and
counted only where that decides something. Only an exact count ever makes a request too long.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence

from controller.api.openai.estimates import PromptEstimate, PromptEstimator
from controller.api.openai.targets import Target
from controller.api.token_counting import TokenCounter
from tpmppo.model.latency import inference_s
from tpmppo.model.memory import KvMemory, fits, open_cap
from tpmppo.model.outcome import Limits
from tpmppo.model.scenario import MAX_TOKENS
from tpmppo.model.shape import shape_of
from tpmppo.protocol.endpoints.base import InferenceRequest, TextOrIds
from tpmppo.protocol.schedule import Reason
from tpmppo.service.errors import ApiError

# Upper bounds on the tokens that a chat template adds: once, and for each message.
_TEMPLATE_TOKENS, _MESSAGE_TOKENS = 256, 16
# A prefill under this share of the deadline cannot be why the deadline is missed.
_NEGLIGIBLE_SHARE = 0.02
# An estimate is seldom further off than this.
_ESTIMATE_MARGIN = 1.25
_KEPT_SHARE = 0.75  # How much of the context a truncated prompt is taken to fill.


class Sizer:
    """`default_cap` is for a request that states no cap. With `always_count`, no estimate is relied on."""

    def __init__(self, counter: TokenCounter, default_cap: int | None, *, always_count: bool) -> None:
        self._counter, self._default_cap, self._always_count = counter, default_cap, always_count
        self._estimators: defaultdict[str, PromptEstimator] = defaultdict(PromptEstimator)

    def estimate(self, body: InferenceRequest, target: Target) -> PromptEstimate:
        return PromptEstimate(body, self._estimators[target.ready[0].status.model])

    def learn(
        self, body: InferenceRequest, target: Target, estimate: PromptEstimate, input_tokens: int
    ) -> None:
        """From the engine's count, unless that is of more than this prompt, or may be of only a part."""
        most_tokens = _ESTIMATE_MARGIN * max(estimate.tokens)
        may_be_cut = any(
            n.status.traits.truncates and n.memory.context_tokens < most_tokens for n in target.ready
        )
        if not (target.history_tokens or may_be_cut) and (body.truncated_to is None or body.embeds):
            estimate.learn(input_tokens)

    def wanted_cap(self, body: InferenceRequest, target: Target) -> int | None:
        """None if it is open. At least 1, since even an echo with no output has a prefill."""
        if body.cap is not None:
            return min(max(body.cap, 1), MAX_TOKENS)
        if self._default_cap:
            return max(self._default_cap, min(body.min_tokens or 0, MAX_TOKENS))
        return None if body.implied_cap and target.has_open_caps else body.implied_cap

    def capped(self, body: InferenceRequest, cap: int) -> InferenceRequest:
        """The body for the engine. It states the settled cap only if that comes from our default."""
        return body.capped(cap if self._default_cap else None)

    async def settle(
        self, body: InferenceRequest, target: Target, estimate: list[int], limits: Limits, uncached: float
    ) -> tuple[tuple[int, ...], int]:
        """The prompt tokens of each sequence, and the cap. Raises ApiError if no node could hold them.

        `uncached` is the share of the prompt that no node has in its prefix cache.
        """
        tokens, exact = estimate, not any(isinstance(prompt, str) for prompt in body.prompts)
        cuts = [node.memory.longest_request_tokens for node in target.ready if node.status.traits.truncates]
        is_loaded = any(not node.status.load_s for node in target.ready)
        may_refuse = is_loaded and len(cuts) < len(target.ready) and not body.embeds
        countable = may_refuse and not (exact or target.history_tokens)
        if countable and self._count_decides(body, target, estimate, limits, uncached):
            try:
                tokens, exact = await self._counter.count(target, body), True
            except ApiError as error:
                # After any other error the estimate stands: the engine may accept what it cannot count.
                if error.code in (Reason.OVERLOADED, "context_length_exceeded"):
                    raise
        if (cut := body.truncated_to) is not None:
            tokens, exact = [min(each, cut) if cut > 0 else each for each in tokens], exact and cut > 0
        sequences = [
            max(each + target.history_tokens, 1) for each in tokens for _ in range(body.sequences_per_prompt)
        ]
        memories = list({node.memory for node in target.ready})
        if cuts and not any(memory.holds(max(sequences) + 1) for memory in memories):
            # An engine that truncates takes it all the same, and drops its oldest part.
            sequences, exact = [min(each, int(_KEPT_SHARE * max(cuts))) for each in sequences], False
        cap = self.wanted_cap(body, target)
        return _fitted(memories, sequences, cap, exact=exact, own_cap=body.cap is not None)

    def _count_decides(
        self, body: InferenceRequest, target: Target, tokens: list[int], limits: Limits, uncached: float
    ) -> bool:
        """Whether an exact count is needed: for media, or if the request may not fit or may be late."""
        if self._always_count or body.has_media:
            return True
        cap, copies = self.wanted_cap(body, target) or 1, body.sequences_per_prompt
        most = [int(_ESTIMATE_MARGIN * each) + _TEMPLATE_TOKENS for each in tokens]
        contexts = {node.memory.longest_request_tokens for node in target.ready}
        # Too low an estimate does harm if the client's cap may not fit, or another node has a longer context.
        # Then the bound must be a sure one.
        if body.cap is not None or len(contexts) > 1:
            template = 2 * len(body.template_inputs) + _TEMPLATE_TOKENS + _MESSAGE_TOKENS * len(body.turns)
            most = [max(_bytes(p), 2 * each) + template for p, each in zip(body.prompts, tokens, strict=True)]
        if body.cap is not None:  # The engine clips it.
            cap = max(min(cap, max(contexts) - max(most)), 1)
        shape = shape_of((each * uncached, cap) for each in tokens * copies)
        for node in target.ready:
            if not fits(node.memory, most * copies, cap):
                return True
            if latency := node.known_latency:
                prefill_s, margin = latency.prefill_s(shape), node.status.margin * _ESTIMATE_MARGIN
                prefill_matters = prefill_s > _NEGLIGIBLE_SHARE * limits.deadline_s
                late = prefill_matters and margin * inference_s(latency, shape) > limits.deadline_s
                if late or margin * prefill_s > limits.ttft_s:
                    return True
        return False


def _fitted(
    memories: Sequence[KvMemory], sequences: list[int], cap: int | None, *, exact: bool, own_cap: bool
) -> tuple[tuple[int, ...], int]:
    """Sizes that some node holds. A cap shrinks to fit, and so does an estimate of the prompt.

    The client's own cap shrinks only in the plan. The engine gets it as it came, and clips it or refuses it.
    """

    def fit(prompt_tokens: Sequence[int], output_tokens: int) -> bool:
        return any(fits(memory, prompt_tokens, output_tokens) for memory in memories)

    least = sequences if exact else [1] * len(sequences)
    if cap is None:
        cap = max(open_cap([_room(memory, sequences) for memory in memories]), 1)
    elif own_cap:
        cap = max(min(cap, max(memory.longest_request_tokens for memory in memories) - max(sequences)), 1)
    else:
        cap = max(min(cap, max(_room(memory, least) for memory in memories)), 1)
    if fit(sequences, cap):
        return tuple(sequences), cap
    if not fit(least, cap):
        raise _too_long(memories, least, cap)
    most = bisect_left(range(1, max(sequences)), True, key=lambda n: not fit([n] * len(least), cap))
    return tuple(min(each, most) for each in sequences), cap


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
    detail += f"{prompt} input tokens, which leaves no room for output. Shorten the prompt."
    return ApiError(400, "context_length_exceeded", detail)
