"""vllm_liveness.py URL SECONDS: fails if vLLM makes no token in that time. Its /health passes while it hangs.

A full engine queues this request, so a token of any other counts too.
"""

import json
import re
import sys
from urllib.request import Request, urlopen

url, timeout_s = sys.argv[1], float(sys.argv[2])


def tokens():
    page = urlopen(f"{url}/metrics", timeout=10).read().decode()
    return re.findall(r"^vllm:(?:generation|prompt)_tokens_total.*", page, re.MULTILINE)


before = tokens()
body = json.dumps({"prompt": "Hi", "max_tokens": 1}).encode()
try:
    urlopen(
        Request(f"{url}/v1/completions", body, {"Content-Type": "application/json"}), timeout=timeout_s
    ).read()
except TimeoutError:
    if tokens() == before:
        sys.exit(f"vLLM made no token in {timeout_s:g} s.")
