"""How soon `tpmppo serve URL` forwards its first request, with no flag and no stored profile.

    python -m benchmarks.overhead.start vllm llama-cpp ollama

Each engine has the real model and its defaults. A client asks from the moment that the process starts, and
again every 50 ms until it gets an answer. The answer's own time on the engine is left out.
"""

import argparse
import subprocess
import sys
import tempfile
import time

from harness.cell import LOOPBACK, Cell, Metrics, clean_environment, wait_until
from harness.engines import KINDS, real_engine

CHAT = {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 1}


def first_request_s(cell, engine_url):
    url, started_s = f"http://{LOOPBACK}:{(port := cell.free_port())}", time.monotonic()
    command = [sys.executable, "-m", "testbed", "serve", engine_url, f"--port={port}"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=clean_environment(), **quiet) as process:
        try:
            wait_until(lambda: cell.client.post(f"{url}/v1/chat/completions", json=CHAT).is_success)
            answered_s, metrics = time.monotonic(), Metrics(cell.client.get(f"{url}/metrics").text)
        finally:
            process.kill()
    return answered_s - started_s - metrics("tpmppo_latency_part_seconds_sum", part="inference")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("engines", nargs="+", choices=KINDS)
    for kind in parser.parse_args().engines:
        with tempfile.TemporaryDirectory() as folder, real_engine(kind, folder) as url, Cell(folder) as cell:
            times_s = [first_request_s(cell, url) for _ in range(10)]
        print(f"{kind}: {min(times_s):.1f} to {max(times_s):.1f} s in ten starts", flush=True)


if __name__ == "__main__":
    main()
