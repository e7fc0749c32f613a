"""Prints what LiteLLM gets from the base URL and key that it is given. Run it with LiteLLM's Python."""

import json
import sys

import litellm

SCHEMA = {"type": "object", "properties": {"ok": {"type": "boolean"}}, "required": ["ok"]}
TOOLS = [
    {
        "type": "function",
        "function": {"name": "check", "parameters": SCHEMA | {"additionalProperties": False}},
    }
]
HI = [{"role": "user", "content": "Hi"}]


def ask(messages, stream=False, **options):
    usual = {"api_base": sys.argv[1], "api_key": sys.argv[2], "temperature": 0, "max_tokens": 24}
    answer = litellm.completion("hosted_vllm/tiny", messages, stream=stream, **usual | options)
    return (litellm.stream_chunk_builder(list(answer)) if stream else answer).choices[0].message


def round_trip(stream):
    named = {"type": "function", "function": {"name": "check"}}
    calling = ask(HI, stream, tools=TOOLS, tool_choice=named)
    [call] = calling.tool_calls
    result = {"role": "tool", "tool_call_id": call.id, "content": "1"}
    return (
        call.function.name,
        json.loads(call.function.arguments),
        ask([*HI, calling, result], stream).content,
    )


def error_for_a_long_prompt():
    try:
        ask([{"role": "user", "content": "word " * 2500}])
    except litellm.BadRequestError as error:
        return type(error).__name__


if __name__ == "__main__":
    litellm.suppress_debug_info = True
    texts = [ask(HI, stream).content for stream in (False, True)]
    print(json.dumps([texts, [round_trip(stream) for stream in (False, True)], error_for_a_long_prompt()]))
