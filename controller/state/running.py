"""How far a node's requests have come by now, from when each was last seen. A heartbeat may be 0.25 s old."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from tpmppo.model.channel import Link
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.snapshot import Running
from tpmppo.protocol.internal import RequestProgress


class Sighting(NamedTuple):
    """A request in a heartbeat or an announcement, and its first token if the proxy has passed that on."""

    progress: RequestProgress
    at_s: float
    link: Link
    first_token_at_s: float | None = None


def running_now(sightings: Sequence[Sighting], latency: LatencyProfile, now_s: float) -> tuple[Running, ...]:
    """Prefills go in the given order, and the decoding goes on in the time that they leave."""
    sequences = context_tokens = 0
    stalled_until_s, stalls, prefills_left = -math.inf, [], []
    for progress, at_s, _, first_token_at_s in sightings:
        sequences += len(progress.prompt_tokens)
        context_tokens += sum(progress.prompt_tokens) + progress.generated_tokens * len(
            progress.prompt_tokens
        )
        left = 0.0
        if not progress.generated_tokens:
            whole_s = sum(latency.prompt_s(p, p * progress.cached_share) for p in progress.prompt_tokens)
            start_s, due_s = max(stalled_until_s, at_s), whole_s * progress.prefill_left
            if first_token_at_s is None:
                end_s = start_s + due_s
                left = min(max(end_s - now_s, 0.0) / (whole_s or 1.0), progress.prefill_left)
            else:  # It is over, but no heartbeat has shown what it cost the others.
                start_s, end_s = max(start_s, first_token_at_s - due_s), first_token_at_s
            stalled_until_s = max(stalled_until_s, end_s)
            if start_s < now_s:
                stalls.append((start_s, min(end_s, now_s)))
        prefills_left.append(left)

    step_s, running = latency.steps_s(1.0, context_tokens, sequences) or math.inf, []
    for (p, at_s, link, first_token_at_s), left in zip(sightings, prefills_left, strict=True):
        generated, decoding_s = p.generated_tokens, 0.0
        if generated or first_token_at_s is not None:
            seen_s = at_s if generated or first_token_at_s is None else first_token_at_s
            since_s = now_s - seen_s
            stalls_s = sum(max(end_s - max(start_s, seen_s), 0.0) for start_s, end_s in stalls)
            generated = max(generated, 1) + int(max(since_s - stalls_s, 0.0) / step_s)
            generated, decoding_s = min(generated, max(p.max_output_tokens - 1, 1)), p.decoding_s + since_s
        age_s = now_s - at_s
        ttft_left_s = math.inf if p.ttft_left_s is None else p.ttft_left_s - age_s + decoding_s - p.decoding_s
        limits = p.remaining_s - age_s, link, ttft_left_s, p.tpot_s or math.inf, p.has_deadline, decoding_s
        for prompt in p.prompt_tokens:
            cached = int(prompt * p.cached_share)
            running.append(
                Running(
                    prompt, p.max_output_tokens, generated, *limits, cached, int((prompt - cached) * left)
                )
            )
    return tuple(running)
